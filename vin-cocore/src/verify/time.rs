//! Times, as the checks compare them.

use jiff::{SignedDuration, Timestamp};

/// How far the clocks of two parties may differ.
pub(super) const SKEW: SignedDuration = SignedDuration::from_mins(5);

pub(crate) fn timestamp(at: u64) -> Timestamp {
    i64::try_from(at).ok().and_then(|at| Timestamp::from_second(at).ok()).unwrap_or(Timestamp::MAX)
}
