//! `vin-node audit-cocore`: what co/core charged, against what the node sold.

mod margin;
mod matching;
mod render;

use std::collections::BTreeSet;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, ensure};
use vin_atproto::Did;
use vin_cocore::Fetcher;
use vin_support::now;
use vin_x402::Amount;

use self::matching::{Audit, SETTLEMENT_LAG, Sales};
use super::admin::Target;
use super::cells::{Format, complain, print};
use super::dates::past_second;
use super::ledger::Ledger;
use crate::backend::RecordOptions;
use crate::payment::LedgerOptions;

#[derive(Debug, clap::Args)]
#[group(skip)]
pub(super) struct Args {
    /// The co/core account that is charged [default: those of the ledger's sales]
    #[arg(long, value_name = "DID", value_delimiter = ',')]
    account: Vec<Did>,
    /// Start at this UTC date, or this long ago: 2026-11-01, 7d [default: as far back as the ledger is kept]
    #[arg(long, value_name = "DATE|TIME", value_parser = past_second)]
    since: Option<u64>,
    /// What a million CC are worth to you, in USDC. With it the margin is one figure
    #[arg(long, value_name = "DECIMAL", value_parser = credit_price)]
    credit_price: Option<Amount>,
    /// How to print it
    #[arg(long, default_value = "table")]
    format: Format,
    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    ledger: LedgerOptions,
    #[command(flatten)]
    records: RecordOptions,
}

/// Exits with 1 for a discrepancy, and with 2 if the audit could not be finished.
pub(super) async fn run(args: &Args) -> ExitCode {
    let printed = audit(args).await.and_then(|audit| {
        print(|out| render::write(&audit, args.format, out))?;
        Ok(audit.discrepancies())
    });
    match printed {
        Ok(discrepancies) => ExitCode::from(u8::from(discrepancies > 0)),
        Err(error) => {
            complain(format_args!("error: {error:#}"));
            ExitCode::from(2)
        }
    }
}

async fn audit(args: &Args) -> anyhow::Result<Audit> {
    let kept_since = kept_since(args.ledger.ledger_retention);
    let since = args.since.unwrap_or(kept_since);
    let sales = read_sales(&args.target).await?;
    let accounts: BTreeSet<Did> = if args.account.is_empty() {
        sales.accounts()
    } else {
        args.account.iter().cloned().collect()
    };
    ensure!(
        !accounts.is_empty(),
        "no sale in the ledger names a co/core account; give yours as --account DID"
    );

    let fetcher = Fetcher::new(args.records.network()?);
    let mut statements = Vec::new();
    for account in &accounts {
        let statement = fetcher.statement(account, &sales.dealings(account, since), since).await;
        statements
            .push(statement.with_context(|| format!("the audit of {account} is not complete"))?);
    }
    // Read again, since a running node has sold more meanwhile, and co/core has charged for it.
    let sales = read_sales(&args.target).await?;
    Ok(Audit::new(accounts, statements, &sales, since, kept_since, args.credit_price))
}

/// The store is closed again at once, so that a stopped node can start during an audit.
async fn read_sales(target: &Target) -> anyhow::Result<Sales> {
    Ok(Sales::new(Ledger::open(target).await?.entries(|_| true).await?))
}

/// From when on every charge's sale is still in the ledger.
fn kept_since(retention: Duration) -> u64 {
    let retention = retention.as_secs();
    now().saturating_sub(retention - SETTLEMENT_LAG.min(retention / 2))
}

fn credit_price(text: &str) -> Result<Amount, vin_x402::InvalidValue> {
    Amount::from_decimal(text, margin::USDC_DECIMALS)
}
