//! What the commands list, as cells of a table or of a spreadsheet, or as JSON.

use std::fmt;
use std::io::{self, BufWriter, StdoutLock, Write};

use serde::Serialize;
use serde_json::{Value, json};
use vin_x402::{Address, Amount, Network, Token};

const COUNTS: [&str; 3] = ["sales", "input_tokens", "output_tokens"];

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub(super) enum Format {
    Table,
    Json,
    Csv,
}

/// Writes to standard output. A reader that has seen enough and left is no error.
pub(super) fn print(
    write: impl FnOnce(&mut BufWriter<StdoutLock>) -> io::Result<()>,
) -> io::Result<()> {
    let mut out = BufWriter::new(io::stdout().lock());
    match write(&mut out).and_then(|()| out.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        result => result,
    }
}

/// Writes a line. Unlike `println!`, it does not panic when the reader has left.
pub(super) fn say(line: fmt::Arguments<'_>) {
    let _nobody_reads = writeln!(io::stdout(), "{line}");
}

/// The same on standard error.
pub(super) fn complain(line: fmt::Arguments<'_>) {
    let _nobody_reads = writeln!(io::stderr(), "{line}");
}

pub(super) fn pretty(entries: &impl Serialize, out: &mut impl Write) -> io::Result<()> {
    serde_json::to_writer_pretty(&mut *out, entries)?;
    writeln!(out)
}

/// A member of an entry's JSON as text. Its numbers are counts or else times, and a time of zero is none.
pub(super) fn cell(entry: &Value, column: &str) -> String {
    match entry.get(column) {
        Some(Value::String(text)) => text.clone(),
        Some(Value::Number(count)) if COUNTS.contains(&column) => count.to_string(),
        Some(Value::Number(seconds)) if seconds.as_u64() != Some(0) => {
            let time =
                seconds.as_i64().and_then(|seconds| jiff::Timestamp::from_second(seconds).ok());
            time.map_or_else(|| seconds.to_string(), |time| time.to_string())
        }
        _ => String::new(),
    }
}

pub(super) fn amount(network: Network, asset: Address, amount: Amount) -> String {
    let mark = if network == Network::BASE_SEPOLIA { " (test)" } else { "" };
    match Token::usdc_at(network, asset) {
        Some(usdc) => format!("{} USDC{mark}", amount.to_decimal(usdc.decimals)),
        None => format!("{amount} units{mark}"),
    }
}

pub(super) fn csv(
    entries: &[impl Serialize],
    columns: &[&str],
    out: &mut impl Write,
) -> io::Result<()> {
    // Every cell is quoted, so that a spreadsheet which splits at semicolons cannot start a cell inside one.
    let mut writer =
        csv::WriterBuilder::new().quote_style(csv::QuoteStyle::Always).from_writer(out);
    // The crate's own conversion hides what kind of error it was.
    let unwrapped = |error: csv::Error| match error.kind() {
        csv::ErrorKind::Io(cause) => io::Error::new(cause.kind(), error),
        _ => error.into(),
    };
    writer.write_record(columns).map_err(unwrapped)?;
    for entry in entries.iter().map(|entry| json!(entry)) {
        writer
            .write_record(columns.iter().map(|column| inert(cell(&entry, column))))
            .map_err(unwrapped)?;
    }
    writer.flush()
}

/// Buyers choose the request id, and a spreadsheet would run one that looks like a formula.
fn inert(cell: String) -> String {
    if cell.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']) {
        format!("'{cell}")
    } else {
        cell
    }
}
