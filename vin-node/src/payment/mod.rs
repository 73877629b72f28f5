//! The settings of a paid node.

mod memo;
mod prices;
mod schemes;
mod terms;

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use vin_core::Tariff;
use vin_x402::{Amount, Chain, Config, Credentials, Facilitator, Network, Token, parse_address};

pub(crate) use self::memo::{CocoreWork, Memo};
pub(crate) use self::prices::{Prices, decimal};
pub(crate) use self::terms::Terms;
use crate::settings::{period, secret};

const NOBODY_PAID: &str =
    "payment is configured, but nobody would be paid; add --pay-to, or --free";

#[derive(Debug, clap::Args)]
#[group(skip)]
pub(crate) struct Options {
    /// The address that is paid. Without it the node is free
    // Addresses are parsed later: clap quotes a value that it refuses, and this one may be a private key.
    #[arg(long, value_name = "ADDRESS")]
    pay_to: Option<String>,
    #[command(flatten)]
    prices: Prices,
    #[command(flatten)]
    schemes: schemes::Options,
    /// base, base-sepolia or eip155:CHAIN_ID
    #[arg(long, default_value = "base-sepolia")]
    pub(crate) network: Network,
    /// The x402 facilitator. It gets VIN_FACILITATOR_TOKEN, or a JWT from VIN_CDP_KEY_ID and VIN_CDP_KEY_SECRET
    #[arg(long, value_name = "URL")]
    facilitator_url: Option<String>,
    /// A JSON-RPC endpoint of the chain, to check what the facilitator says
    #[arg(long, value_name = "URL")]
    rpc_url: Option<String>,
    /// Serve for nothing on an address that others can reach
    #[arg(long)]
    free: bool,
    /// An EIP-3009 token to be paid in, in place of USDC
    #[arg(long, value_name = "ADDRESS")]
    asset: Option<String>,
    /// The name in that token's EIP-712 domain
    #[arg(long, value_name = "NAME")]
    asset_name: Option<String>,
    /// The version in that token's EIP-712 domain
    #[arg(long, value_name = "VERSION")]
    asset_version: Option<String>,
    /// That token's decimals
    #[arg(long, value_name = "N")]
    asset_decimals: Option<u8>,
    /// How long a paid reply can be fetched again
    #[arg(long, value_name = "TIME", default_value = "24h", value_parser = period)]
    pub(crate) reply_retention: Duration,
    #[command(flatten)]
    ledger: LedgerOptions,
    /// How many calls of one payer may be unsettled at once
    #[arg(long, value_name = "N", default_value_t = 32, value_parser = clap::value_parser!(u32).range(1..))]
    max_unsettled_per_payer: u32,
    /// The deadline of the facilitator's /verify
    #[arg(long, value_name = "TIME", default_value = "15s", value_parser = period, hide_short_help = true)]
    verify_timeout: Duration,
    /// How long a caller waits for settlement before it is told to come back
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = period, hide_short_help = true)]
    settle_wait: Duration,
    /// The deadline of the facilitator's /settle
    #[arg(long, value_name = "TIME", default_value = "200s", value_parser = period, hide_short_help = true)]
    settle_timeout: Duration,
    /// How long an authorization must outlast --backend-timeout
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = period, hide_short_help = true)]
    settle_margin: Duration,
    /// How long a silent replica keeps its sales
    #[arg(long, value_name = "TIME", default_value = "15s", value_parser = period, hide_short_help = true)]
    lease: Duration,
    /// The pause between passes over unresolved sales
    #[arg(long, value_name = "TIME", default_value = "2s", value_parser = period, hide_short_help = true)]
    reconcile_every: Duration,
}

#[derive(Debug, clap::Args)]
#[group(skip)]
pub(crate) struct LedgerOptions {
    /// How long a finished sale stays in the ledger, without its text
    #[arg(long, value_name = "TIME", default_value = "90d", value_parser = period)]
    pub(crate) ledger_retention: Duration,
}

impl Options {
    /// The terms, or `None` for a free node. Half a payment setup is an error, never a free node.
    pub(crate) fn terms(&self, listen: SocketAddr) -> anyhow::Result<Option<Terms>> {
        let Some(pay_to) = &self.pay_to else {
            let half_set = self.prices.is_set()
                || self.schemes.is_set()
                || self.facilitator_url.is_some()
                || self.asset.is_some();
            ensure!(self.free || !half_set, NOBODY_PAID);
            ensure!(
                self.free || listen.ip().is_loopback(),
                "others can reach {listen}, and would generate for nothing; add --pay-to, or --free if that is intended"
            );
            return Ok(None);
        };
        ensure!(!self.free, "--free and --pay-to contradict each other; give one");
        let (pay_to, token) = (parse_address(pay_to).context("--pay-to")?, self.token()?);
        ensure!(
            pay_to != token.address && known_usdc().all(|usdc| usdc.address != pay_to),
            "--pay-to is a token's contract, where payments would be lost; give the address of your own wallet"
        );
        let tariff = self.prices.tariff(&Prices::default(), token.decimals)?;
        let price = Amount::from_units(tariff.price);
        let url = self.facilitator_url.as_deref().context("--pay-to needs --facilitator-url")?;
        let mut config = Config::new(token, pay_to, price);
        config.chain = self.rpc_url.as_deref().map(Chain::new).transpose()?;
        config.reply_retention = self.reply_retention;
        config.ledger_retention = self.ledger.ledger_retention;
        config.memo = Some(Memo::of_draft);
        config.max_unsettled_per_payer = self.max_unsettled_per_payer;
        config.verify_timeout = self.verify_timeout;
        config.settle_wait = self.settle_wait;
        config.settle_timeout = self.settle_timeout;
        config.settle_margin = self.settle_margin;
        config.lease = self.lease;
        config.reconcile_every = self.reconcile_every;
        self.schemes.apply(&mut config)?;
        Ok(Some(Terms { config, facilitator: Facilitator::new(url, credentials()?)? }))
    }

    /// The tariff of a model with these prices of its own, or `None` on a free node.
    pub(crate) fn tariff(&self, own: &Prices) -> anyhow::Result<Option<Tariff>> {
        if self.pay_to.is_none() {
            ensure!(self.free || !own.is_set(), NOBODY_PAID);
            return Ok(None);
        }
        prices::check_earns(self.prices.tariff(own, self.token()?.decimals)?).map(Some)
    }

    /// For a gate's settings, once they are complete.
    pub(crate) fn check(&self, config: &Config) -> anyhow::Result<()> {
        self.schemes.check_delay(config)
    }

    /// Whether the operator has chosen to serve strangers, for money or not.
    pub(crate) fn is_public(&self) -> bool {
        self.free || self.pay_to.is_some()
    }

    fn token(&self) -> anyhow::Result<Token> {
        let all = "--asset, --asset-name, --asset-version and --asset-decimals";
        match (&self.asset, &self.asset_name, &self.asset_version, self.asset_decimals) {
            (Some(address), Some(name), Some(version), Some(decimals)) => {
                let address = parse_address(address).context("--asset")?;
                let token = Token::new(self.network, address, name, version, decimals);
                // A network of another id may be a fork, with USDC at the same address.
                let usdc = Token::usdc(self.network)
                    .and_then(|_| known_usdc().find(|usdc| usdc.address == address));
                if let Some(Token { network, name, version, decimals, .. }) =
                    usdc.filter(|usdc| *usdc != token)
                {
                    bail!(
                        "--asset is USDC on {network}, with the name {name:?}, version {version:?} and {decimals} \
                         decimals; to be paid in USDC leave out {all}"
                    );
                }
                Ok(token)
            }
            (None, None, None, None) => Token::usdc(self.network)
                .with_context(|| format!("no USDC is known on {}; give {all}", self.network)),
            _ => bail!("a token of your own needs all of {all}"),
        }
    }
}

fn known_usdc() -> impl Iterator<Item = Token> {
    [Network::BASE, Network::BASE_SEPOLIA].into_iter().filter_map(Token::usdc)
}

fn credentials() -> anyhow::Result<Credentials> {
    match (
        secret("VIN_FACILITATOR_TOKEN")?,
        secret("VIN_CDP_KEY_ID")?,
        secret("VIN_CDP_KEY_SECRET")?,
    ) {
        (None, None, None) => Ok(Credentials::default()),
        (Some(token), None, None) => Ok(Credentials::bearer(&token)?),
        (None, Some(id), Some(key)) => Ok(Credentials::cdp(&id, &key)?),
        _ => {
            bail!("set either VIN_FACILITATOR_TOKEN, or both VIN_CDP_KEY_ID and VIN_CDP_KEY_SECRET")
        }
    }
}

#[cfg(test)]
mod tests {
    use clap::{Args, FromArgMatches};

    use super::*;

    #[test]
    fn only_loopback_is_free_unless_the_operator_says_so() {
        let is_free = |flags: &[&str], listen: &str| {
            let command = Options::augment_args(clap::Command::new("node").no_binary_name(true));
            let options = Options::from_arg_matches(&command.get_matches_from(flags)).unwrap();
            matches!(options.terms(listen.parse().unwrap()), Ok(None))
        };
        assert!(is_free(&[], "127.0.0.1:1"));
        assert!(is_free(&["--free"], "0.0.0.0:1"));
        assert!(!is_free(&[], "0.0.0.0:1"));
        assert!(!is_free(&[], "[::]:1"));
    }
}
