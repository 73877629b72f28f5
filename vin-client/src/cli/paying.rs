//! What a payer may sign. The names differ from a node's, so that a node's variables in the same shell allow nothing.

use std::time::Duration;

use anyhow::{Context, anyhow};
use vin_x402::{Amount, Network, Payer, Policy, Scheme, Token, parse_address};

/// The `--pay-` flags and `--max-deposit`. Flatten it into a command.
#[derive(Clone, Debug, clap::Args)]
pub struct TokenFlags {
    /// Pay in USDC only on this network: base or base-sepolia [default: both, unless --pay-token is given]
    #[arg(long, value_name = "NETWORK", value_delimiter = ',', value_parser = usdc)]
    pay_network: Vec<Token>,
    /// Pay in this EIP-3009 token; NAME and VERSION are those of its EIP-712 domain
    #[arg(long, value_name = "NETWORK,ADDRESS,NAME,VERSION,DECIMALS", value_delimiter = ';', value_parser = token)]
    pay_token: Vec<Token>,
    /// The longest that a signed authorization may stay good
    #[arg(long, value_name = "TIME", default_value = "10m", value_parser = vin_support::cli::duration)]
    pay_validity: Duration,
    /// exact pays the quote; upto and batch-settlement pay for the tokens used
    #[arg(long, value_name = "SCHEME", default_value = "exact")]
    pub pay_scheme: Scheme,
    /// The most that all batch-settlement channels may hold together, in whole tokens
    #[arg(long, value_name = "AMOUNT", default_value = "1")]
    max_deposit: String,
}

impl TokenFlags {
    /// The allowed tokens, the preferred one first.
    pub fn tokens(&self) -> Vec<Token> {
        match [self.pay_network.as_slice(), &self.pay_token].concat() {
            none if none.is_empty() => {
                [Network::BASE_SEPOLIA, Network::BASE].into_iter().filter_map(Token::usdc).collect()
            }
            tokens => tokens,
        }
    }

    /// `--max-deposit` in units. If the tokens' decimals differ, it is the least that it can mean.
    pub fn max_deposit(&self) -> anyhow::Result<Amount> {
        let decimals = self.tokens().iter().map(|token| token.decimals).min().unwrap_or_default();
        Amount::from_decimal(&self.max_deposit, decimals).context("--max-deposit")
    }

    /// Allows each token up to `max_price`, in whole tokens.
    pub fn policy(&self, max_price: &str) -> anyhow::Result<Policy> {
        self.tokens().into_iter().try_fold(
            Policy::default().max_validity(self.pay_validity).scheme(self.pay_scheme),
            |policy, token| {
                let limit = Amount::from_decimal(max_price, token.decimals)?;
                Ok(policy.allow(token, limit))
            },
        )
    }
}

/// The key in `VIN_PAYER_KEY`, or in the file that `VIN_PAYER_KEY_FILE` names.
pub fn payer() -> anyhow::Result<Option<Payer>> {
    let key = vin_support::secrets::read("VIN_PAYER_KEY").context("VIN_PAYER_KEY_FILE")?;
    key.map(|key| Payer::from_hex(&key).context("VIN_PAYER_KEY")).transpose()
}

fn usdc(network: &str) -> anyhow::Result<Token> {
    Token::usdc(network.trim().parse()?)
        .context("no USDC is known there; name the token with --pay-token")
}

fn token(text: &str) -> anyhow::Result<Token> {
    let parts: Vec<&str> = text.split(',').map(str::trim).collect();
    let [network, address, name, version, decimals] = parts.as_slice() else {
        return Err(anyhow!(
            "write five parts with commas between them, such as eip155:10,0x…,USD Coin,2,6"
        ));
    };
    let decimals =
        decimals.parse().map_err(|_| anyhow!("DECIMALS is a small whole number, such as 6"))?;
    Ok(Token::new(network.parse()?, parse_address(address)?, name, version, decimals))
}
