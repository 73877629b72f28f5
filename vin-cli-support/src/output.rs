//! Writing to the terminal. Colour appears only on one, and never under `NO_COLOR`.

use std::io::{self, ErrorKind, IsTerminal, Write};

use anyhow::Context;
use clap::builder::styling::{AnsiColor, Style};
use vin_support::text::{printable, printable_json, with_causes};

/// For what holds.
pub const GOOD: Style = AnsiColor::Green.on_default();
/// For what does not.
pub const BAD: Style = AnsiColor::Red.on_default().bold();
/// For what is not known.
pub const UNSURE: Style = AnsiColor::Yellow.on_default();

/// A line for a person, on standard output. Make any peer's text in it safe first.
pub fn line(text: &str) -> anyhow::Result<()> {
    written(writeln!(anstream::stdout(), "{text}"))
}

/// Text for a program, on standard output, exactly as it is.
pub fn exact(text: &str) -> anyhow::Result<()> {
    written(writeln!(io::stdout(), "{text}"))
}

/// A model's text on standard output, at once and without a line break. On a terminal its escape
/// sequences are disarmed.
pub fn piece(text: &str) -> anyhow::Result<()> {
    let mut out = io::stdout();
    let disarmed = out.is_terminal().then(|| printable(&text.replace("\r\n", "\n")));
    written(
        out.write_all(disarmed.as_deref().unwrap_or(text).as_bytes()).and_then(|()| out.flush()),
    )
}

/// Rows under their headings, on standard output. Make any peer's text in them safe first.
pub fn table<const N: usize>(headings: [&str; N], rows: &[[String; N]]) -> anyhow::Result<()> {
    let headings = headings.map(str::to_owned);
    let all = || std::iter::once(&headings).chain(rows);
    let width = |column| {
        all().filter_map(|row| row.get(column)).map(|cell: &String| cell.chars().count()).max()
    };
    let widths: [usize; N] = std::array::from_fn(|column| width(column).unwrap_or_default());
    all().try_for_each(|row| {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  "));
        line(cells.collect::<String>().trim_end())
    })
}

/// A value as JSON, on standard output.
pub fn json(value: &impl serde::Serialize) -> anyhow::Result<()> {
    exact(&printable_json(&serde_json::to_string_pretty(value)?))
}

/// A line for a person, on standard error. Make any peer's text in it safe first.
pub fn remark(text: &str) {
    let _nowhere_left_to_tell = writeln!(anstream::stderr(), "{text}");
}

/// A warning on standard error, whoever wrote its words.
pub fn warning(text: impl AsRef<str>) {
    remark(&format!("warning: {}", printable(text.as_ref())));
}

/// An error and its causes, on standard error.
pub fn error(error: &dyn std::error::Error) {
    remark(&format!("{BAD}error:{BAD:#} {}", printable(&with_causes(error))));
}

/// A reader that has seen enough, such as `head`, is not an error.
fn written(result: io::Result<()>) -> anyhow::Result<()> {
    match result {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        other => other.context("cannot write to standard output"),
    }
}
