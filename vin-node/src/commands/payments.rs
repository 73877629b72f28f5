//! `vin-node payments`: the ledger as a table, JSON or CSV.

use std::io::{self, Write};

use anyhow::ensure;
use serde_json::json;
use vin_support::text::excerpt;
use vin_x402::LedgerEntry;

use super::admin::Target;
use super::cells::{Format, amount, cell, csv, pretty, print};
use super::dates::{first_second, last_second};
use super::ledger::{Ledger, Sale, is_unresolved};
use super::summary::{self, Summary};
use super::{unclaimed, write_off};

const COLUMNS: [&str; 17] = [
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
    "scheme",
    "model",
    "input_tokens",
    "output_tokens",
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
    #[arg(long, conflicts_with_all = ["unresolved", "since", "until"])]
    unclaimed: bool,
    /// In place of sales, what was earned on each UTC day with each model
    #[arg(long, conflicts_with_all = ["unresolved", "unclaimed"])]
    summary: bool,
    /// Start at this UTC date, or this long ago: 2026-11-01, 7d
    #[arg(long, value_name = "DATE|TIME", value_parser = first_second)]
    since: Option<u64>,
    /// End with this UTC date, or this long ago
    #[arg(long, value_name = "DATE|TIME", value_parser = last_second)]
    until: Option<u64>,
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
    let period = args.since.unwrap_or(0)..=args.until.unwrap_or(u64::MAX);
    ensure!(!period.is_empty(), "--until is before --since");
    let is_wanted = |entry: &LedgerEntry| {
        period.contains(&entry.created_at) && (!args.unresolved || is_unresolved(entry))
    };
    let owed = ledger.unclaimed().await?;
    if args.unclaimed {
        return Ok(print(|out| match args.format {
            Format::Table => unclaimed::table(&owed, out),
            Format::Json => pretty(&owed, out),
            Format::Csv => csv(&owed, &unclaimed::COLUMNS, out),
        })?);
    }
    if args.summary {
        let mut summary = Summary::default();
        ledger.for_each(is_wanted, |entry| summary.add(entry.into())).await?;
        return Ok(print(|out| match args.format {
            Format::Table => summary.table(out).and_then(|()| unclaimed::totals(&owed, out)),
            Format::Json => pretty(&summary.lines(), out),
            Format::Csv => csv(&summary.lines(), &summary::COLUMNS, out),
        })?);
    }
    let sales: Vec<_> = ledger.entries(is_wanted).await?.into_iter().map(Sale::from).collect();
    Ok(print(|out| match args.format {
        Format::Table => table(&sales, out).and_then(|()| unclaimed::totals(&owed, out)),
        Format::Json => pretty(&sales, out),
        Format::Csv => csv(&sales, &COLUMNS, out),
    })?)
}

fn table(sales: &[Sale], out: &mut impl Write) -> io::Result<()> {
    let model_of = |sale: &Sale| excerpt(sale.model.as_deref().unwrap_or("-"), 48);
    let width = sales.iter().map(|sale| model_of(sale).chars().count()).fold(5, usize::max);
    writeln!(
        out,
        "{:<20}  {:<11}  {:>20}  {:<16}  {:<width$}  {:>13}  {:<42}  {:<66}  REQUEST",
        "TIME", "STATE", "AMOUNT", "SCHEME", "MODEL", "TOKENS IN/OUT", "PAYER", "TRANSACTION"
    )?;
    for sale in sales {
        let entry = &sale.entry;
        let (transfer, json) = (&entry.transfer, json!(entry));
        let amount = amount(transfer.network, transfer.asset, transfer.amount);
        let [time, state, scheme, payer, transaction] =
            ["created_at", "state", "scheme", "payer", "transaction"].map(|name| cell(&json, name));
        let model = model_of(sale);
        let tokens = sale.input_tokens.zip(sale.output_tokens);
        let tokens =
            tokens.map_or_else(|| "-".to_owned(), |(read, written)| format!("{read}/{written}"));
        let transaction = if entry.channel_id.is_some() { "(voucher)" } else { &transaction };
        let reason = entry
            .reason
            .as_ref()
            .map(|reason| format!("  ({})", excerpt(reason, 200)))
            .unwrap_or_default();
        let order = excerpt(&entry.order, 64);
        writeln!(
            out,
            "{time:<20}  {state:<11}  {amount:>20}  {scheme:<16}  {model:<width$}  {tokens:>13}  \
             {payer:<42}  {transaction:<66}  {order}{reason}"
        )?;
    }
    Ok(())
}
