//! The settings of the metered schemes.

use std::time::Duration;

use anyhow::{Context, ensure};
use vin_x402::{Amount, Batching, Config, Scheme};

use crate::settings::{period, secret};

#[derive(Debug, clap::Args)]
#[group(skip)]
pub(super) struct Options {
    /// The ways to pay: exact, upto, batch-settlement. exact is always offered. batch-settlement
    /// needs --rpc-url and VIN_CLAIM_KEY
    #[arg(long, value_name = "SCHEME", value_delimiter = ',')]
    scheme: Vec<Scheme>,
    /// Stream under exact and upto before the payment has settled. A payer can then read and not pay
    #[arg(long)]
    allow_credit: bool,
    /// The longest that a voucher stays unclaimed
    #[arg(long, value_name = "TIME", default_value = "1h", value_parser = period)]
    claim_every: Duration,
    /// Claim at once when vouchers add up to this much USDC, or of --asset
    #[arg(long, value_name = "DECIMAL", default_value = "1")]
    claim_at: String,
    /// How long a buyer's withdrawal waits, and so how long the node may be down: 15m to 7d
    #[arg(long, value_name = "TIME", default_value = "24h", value_parser = period)]
    withdraw_delay: Duration,
}

impl Options {
    pub(super) fn is_set(&self) -> bool {
        !self.scheme.is_empty() || self.allow_credit
    }

    pub(super) fn apply(&self, config: &mut Config) -> anyhow::Result<()> {
        config.upto = self.scheme.contains(&Scheme::Upto);
        config.allow_credit = self.allow_credit;
        if !self.scheme.contains(&Scheme::BatchSettlement) {
            return Ok(());
        }
        ensure!(
            config.chain.is_some(),
            "batch-settlement needs --rpc-url, to see deposits and withdrawals"
        );
        let key = secret("VIN_CLAIM_KEY")?.context(
            "batch-settlement needs VIN_CLAIM_KEY, which signs claims and needs no gas; make one \
             with `openssl rand -hex 32`, and keep it",
        )?;
        let batching = Batching::new(&key, self.withdraw_delay);
        let mut batching = batching.context("check VIN_CLAIM_KEY and --withdraw-delay")?;
        batching.claim_every = self.claim_every;
        batching.claim_at =
            Amount::from_decimal(&self.claim_at, config.token.decimals).context("--claim-at")?;
        config.batching = Some(batching);
        Ok(())
    }

    /// A call must end, and be claimed, before a withdrawal that began with it can.
    pub(super) fn check_delay(&self, config: &Config) -> anyhow::Result<()> {
        let least = config.work_timeout + Duration::from_secs(300);
        ensure!(
            config.batching.is_none() || self.withdraw_delay >= least,
            "--withdraw-delay must be at least {} s, five minutes more than --backend-timeout",
            least.as_secs() + 1
        );
        Ok(())
    }
}
