//! `vin-node payments`: the ledger as a table, JSON or CSV.

use std::io::{self, Write};

use serde_json::{Value, json};
use vin_support::text::excerpt;
use vin_x402::{LedgerEntry, Token};

use super::admin::Target;
use super::ledger::{Ledger, is_unresolved};
use super::write_off;

const COLUMNS: [&str; 13] = [
    "created_at",
    "state",
    "amount",
    "network",
    "asset",
    "payer",
    "pay_to",
    "nonce",
    "transaction",
    "order",
    "updated_at",
    "valid_before",
    "reason",
];

#[derive(Debug, clap::Args)]
#[group(skip)]
#[command(mut_args(share_target))]
pub(super) struct Args {
    #[command(subcommand)]
    command: Option<Command>,
    /// How to print it
    #[arg(long, default_value = "table")]
    format: Format,
    /// Only the sales that have not ended, or whose transaction is not on the chain
    #[arg(long)]
    unresolved: bool,
    #[command(flatten)]
    target: Target,
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    /// End a sale that nothing can resolve. Its draft is deleted, and the ledger keeps the record
    WriteOff {
        /// The sale's request id or its nonce: `order` or `nonce` in `payments --format json`
        id: String,
    },
}

/// Lets the flags that name the node stand before or after the subcommand.
fn share_target(flag: clap::Arg) -> clap::Arg {
    let names_the_node = matches!(flag.get_long(), Some("config" | "data-dir" | "store"));
    flag.global(names_the_node)
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Format {
    Table,
    Json,
    Csv,
}

pub(super) async fn run(args: &Args) -> anyhow::Result<()> {
    let ledger = Ledger::open(&args.target).await?;
    if let Some(Command::WriteOff { id }) = &args.command {
        return write_off::run(&ledger, id).await;
    }
    let entries = ledger.entries(|entry| !args.unresolved || is_unresolved(entry)).await?;
    let mut out = io::BufWriter::new(io::stdout().lock());
    let written = match args.format {
        Format::Table => table(&entries, &mut out),
        Format::Json => serde_json::to_writer_pretty(&mut out, &entries)
            .map_err(io::Error::from)
            .and_then(|()| writeln!(out)),
        Format::Csv => csv(&entries, &mut out),
    };
    match written.and_then(|()| out.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        result => Ok(result?),
    }
}

/// A member of an entry's JSON as text. Its numbers are all times.
fn cell(entry: &Value, column: &str) -> String {
    match entry.get(column) {
        Some(Value::String(text)) => text.clone(),
        Some(Value::Number(seconds)) => {
            let time =
                seconds.as_i64().and_then(|seconds| jiff::Timestamp::from_second(seconds).ok());
            time.map_or_else(|| seconds.to_string(), |time| time.to_string())
        }
        _ => String::new(),
    }
}

fn table(entries: &[LedgerEntry], out: &mut impl Write) -> io::Result<()> {
    writeln!(
        out,
        "{:<20}  {:<11}  {:>14}  {:<42}  {:<66}  REQUEST",
        "TIME", "STATE", "AMOUNT", "PAYER", "TRANSACTION"
    )?;
    for entry in entries {
        let (transfer, json) = (&entry.transfer, json!(entry));
        let amount = match Token::usdc_at(transfer.network, transfer.asset) {
            Some(usdc) => format!("{} USDC", transfer.amount.to_decimal(usdc.decimals)),
            None => format!("{} units", transfer.amount.units()),
        };
        let [time, state, payer, transaction] =
            ["created_at", "state", "payer", "transaction"].map(|name| cell(&json, name));
        let reason = entry
            .reason
            .as_ref()
            .map(|reason| format!("  ({})", excerpt(reason, 200)))
            .unwrap_or_default();
        let order = excerpt(&entry.order, 64);
        writeln!(
            out,
            "{time:<20}  {state:<11}  {amount:>14}  {payer:<42}  {transaction:<66}  {order}{reason}"
        )?;
    }
    Ok(())
}

fn csv(entries: &[LedgerEntry], out: &mut impl Write) -> io::Result<()> {
    // Every cell is quoted, so that a spreadsheet which splits at semicolons cannot start a cell inside one.
    let mut writer =
        csv::WriterBuilder::new().quote_style(csv::QuoteStyle::Always).from_writer(out);
    writer.write_record(COLUMNS)?;
    for entry in entries.iter().map(|entry| json!(entry)) {
        writer.write_record(COLUMNS.map(|column| inert(cell(&entry, column))))?;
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
