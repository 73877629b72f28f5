//! What a payer may sign. The names differ from a node's, so that a node's variables in the same
//! shell allow nothing.

use std::time::Duration;

use anyhow::{Context, anyhow};
use vin_x402::{Amount, Network, Payer, PaymentPolicy, Scheme, Token, parse_address};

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
    /// exact pays the quote; upto and batch-settlement pay for the tokens used. Of several, the cheapest is taken
    #[arg(long, value_name = "SCHEME", value_delimiter = ',', default_value = "exact")]
    pub pay_scheme: Vec<Scheme>,
    /// The most that all batch-settlement channels may hold together, in USDC or --pay-token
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

    /// `--max-deposit` in units.
    pub fn max_deposit(&self) -> anyhow::Result<Amount> {
        self.units(&self.max_deposit).context("--max-deposit")
    }

    /// An amount in units. If the tokens' decimals differ, it is the least that the amount can mean.
    pub fn units(&self, whole_tokens: &str) -> anyhow::Result<Amount> {
        let decimals = self.tokens().iter().map(|token| token.decimals).min().unwrap_or_default();
        Ok(Amount::from_decimal(whole_tokens, decimals)?)
    }

    /// Allows each token up to `max_price`, in whole tokens, in the scheme that is cheapest under a tariff.
    pub fn policy(&self, max_price: &str) -> anyhow::Result<PaymentPolicy> {
        let scheme = self.pay_scheme.iter().copied().min_by_key(|it| preference(*it, false));
        self.tokens().into_iter().try_fold(
            PaymentPolicy::default()
                .max_validity(self.pay_validity)
                .scheme(scheme.unwrap_or_default()),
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

/// Among offers with one ceiling, the lowest comes first. A voucher needs no transaction, and
/// `upto` is worth its approval only where it can charge less.
pub fn preference(scheme: Scheme, is_flat: bool) -> u8 {
    match scheme {
        Scheme::BatchSettlement => 0,
        Scheme::Upto if !is_flat => 1,
        Scheme::Exact => 2,
        _ => 3,
    }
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
