//! The proxy's log, on standard error.

use std::fmt::Display;

use vin_cli_support::output::remark;
use vin_support::text::printable;

/// A line on standard error, with the time.
pub(super) fn log(message: impl Display) {
    remark(&format!("{:.0} {}", jiff::Timestamp::now(), printable(&format!("{message:#}"))));
}

pub(super) fn warn(message: impl Display) {
    log(format_args!("warning: {message:#}"));
}
