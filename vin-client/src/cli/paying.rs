//! The flags that limit what `vin generate` and the proxy may pay.

use anyhow::Context;
use vin_buyer::payment_flags::{TokenFlags, payer};
use vin_x402::{Amount, Chain, PaymentPolicy, Scheme, Token};

use crate::Client;

/// What `vin generate` and the proxy may pay.
#[derive(clap::Args)]
pub(super) struct PaymentFlags {
    /// The most to pay for one call, in USDC or --pay-token
    #[arg(long, value_name = "AMOUNT", default_value = "0.01")]
    max_price: String,
    /// The most to pay in any 24 hours, over all runs that share --state-dir [default: 1 for the proxy, else no limit]
    #[arg(long, value_name = "AMOUNT")]
    pub(super) daily_budget: Option<String>,
    #[command(flatten)]
    pub(super) tokens: TokenFlags,
    /// A JSON-RPC endpoint, which shows what upto's approval needs and what a payment really cost
    #[arg(long, value_name = "URL")]
    pub(super) rpc_url: Option<String>,
}

impl PaymentFlags {
    pub(super) fn policy(&self) -> anyhow::Result<PaymentPolicy> {
        self.tokens.policy(&self.max_price).context("--max-price")
    }

    /// Each allowed token, with the most that one call may cost in it.
    pub(super) fn limits(&self) -> anyhow::Result<Vec<(Token, Amount)>> {
        let limit = |token: Token| {
            let limit = Amount::from_decimal(&self.max_price, token.decimals);
            Ok((token, limit.context("--max-price")?))
        };
        self.tokens.tokens().into_iter().map(limit).collect()
    }

    pub(super) fn chain(&self) -> anyhow::Result<Option<Chain>> {
        self.rpc_url.as_deref().map(Chain::new).transpose().context("--rpc-url")
    }

    /// Lets the client pay within these limits, if there is a key.
    pub(super) fn apply(&self, mut client: Client) -> anyhow::Result<Client> {
        let policy = self.policy()?;
        let budget = self.daily_budget.as_deref().map(|budget| self.tokens.units(budget));
        client.daily_budget = budget.transpose().context("--daily-budget")?;
        client.max_deposit = self.tokens.max_deposit()?;
        client.schemes.clone_from(&self.tokens.pay_scheme);
        if client.schemes.contains(&Scheme::Upto) {
            client.chain = self.chain()?;
        }
        client.payer = payer()?.map(|payer| (payer, policy));
        Ok(client)
    }
}
