//! `vin-node payments`: the ledger as a table, JSON or CSV.

use std::io::{self, Write};

use serde_json::json;
use vin_support::text::excerpt;
use vin_x402::LedgerEntry;

use super::admin::Target;
use super::cells::{Format, amount, cell, csv, pretty, print};
use super::ledger::{Ledger, is_unresolved};
use super::{unclaimed, write_off};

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
    /// In place of sales, the channels whose vouchers are not claimed yet
    #[arg(long, conflicts_with = "unresolved")]
    unclaimed: bool,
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

pub(super) async fn run(args: &Args) -> anyhow::Result<()> {
    let ledger = Ledger::open(&args.target).await?;
    if let Some(Command::WriteOff { id }) = &args.command {
        return write_off::run(&ledger, id).await;
    }
    let owed = ledger.unclaimed().await?;
    let entries = match args.unclaimed {
        true => Vec::new(),
        false => ledger.entries(|entry| !args.unresolved || is_unresolved(entry)).await?,
    };
    Ok(print(|out| match (args.format, args.unclaimed) {
        (Format::Table, false) => table(&entries, out).and_then(|()| unclaimed::totals(&owed, out)),
        (Format::Table, true) => unclaimed::table(&owed, out),
        (Format::Json, false) => pretty(&entries, out),
        (Format::Json, true) => pretty(&owed, out),
        (Format::Csv, false) => csv(&entries, &COLUMNS, out),
        (Format::Csv, true) => csv(&owed, &unclaimed::COLUMNS, out),
    })?)
}

fn table(entries: &[LedgerEntry], out: &mut impl Write) -> io::Result<()> {
    writeln!(
        out,
        "{:<20}  {:<11}  {:>14}  {:<42}  {:<66}  REQUEST",
        "TIME", "STATE", "AMOUNT", "PAYER", "TRANSACTION"
    )?;
    for entry in entries {
        let (transfer, json) = (&entry.transfer, json!(entry));
        let amount = amount(transfer.network, transfer.asset, transfer.amount);
        let [time, state, payer, transaction] =
            ["created_at", "state", "payer", "transaction"].map(|name| cell(&json, name));
        let transaction = if entry.channel_id.is_some() { "(voucher)" } else { &transaction };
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
