//! The terms of a paid node, and whether they can work.

use std::sync::Arc;

use anyhow::Context;
use vin_store::Store;
use vin_x402::{Amount, ChainError, Config, Facilitator, FacilitatorError, Gate, Token};

use crate::issuer::{Issuer, Settled};

/// What Coinbase's facilitator is reported to refuse below. No facilitator publishes its own.
const MINIMUM_USDC: Amount = Amount::from_units(1_000);

pub(crate) struct Terms {
    pub(crate) config: Config,
    pub(super) facilitator: Facilitator,
}

impl Terms {
    pub(crate) const WITHOUT_CHAIN: &str = "without --rpc-url the facilitator is believed, and a \
                                            settlement whose answer is lost may stay unresolved";

    /// `config` is these terms' own, with what the rest of the node decides.
    pub(crate) fn gate(&self, config: Config, store: Arc<dyn Store>, issuer: Arc<Issuer>) -> Gate {
        Gate::new(config, self.facilitator.clone(), store, move |draft, settlement| {
            Ok(issuer.issue(Settled::paid(draft, settlement)?).to_bytes())
        })
    }

    /// `USDC`, or the name of another token.
    pub(crate) fn token_name(&self) -> &str {
        let token = &self.config.token;
        if Token::usdc_at(token.network, token.address).is_some() { "USDC" } else { &token.name }
    }

    pub(crate) async fn check_facilitator(&self) -> anyhow::Result<()> {
        let checked = self.facilitator.check(self.config.token.network).await;
        checked.context("check --facilitator-url and --network")
    }

    /// Compares the network and the token with the chain.
    pub(crate) async fn check_chain(&self) -> anyhow::Result<()> {
        let Some(chain) = &self.config.chain else { return Ok(()) };
        chain.check_token(&self.config.token).await.map_err(|error| {
            let flags = match error {
                ChainError::WrongToken(_) => {
                    "check --asset, --asset-name, --asset-version and --asset-decimals"
                }
                _ => "check --rpc-url",
            };
            anyhow::Error::new(error).context(flags)
        })
    }

    pub(crate) fn price_warning(&self) -> Option<String> {
        let Config { token, price, .. } = &self.config;
        Token::usdc_at(token.network, token.address)?;
        let minimum = MINIMUM_USDC.to_decimal(token.decimals);
        (*price < MINIMUM_USDC).then(|| {
            format!(
                "--price is below {minimum} USDC, the minimum of Coinbase's facilitator; if yours \
                 has it too, every sale fails with amount_too_low"
            )
        })
    }

    /// Ask it once [`Self::check_chain`] has passed.
    pub(crate) async fn payee_warning(&self) -> Option<String> {
        let Config { token, pay_to, chain, .. } = &self.config;
        match chain.as_ref()?.blocks(token.address, *pay_to).await {
            Ok(false) => None,
            Ok(true) => Some(format!(
                "the token blocks {pay_to}, so every sale will fail; give another --pay-to"
            )),
            Err(error) => Some(format!("whether the token blocks --pay-to is unchecked: {error}")),
        }
    }

    /// Fails only on what the facilitator or the chain disproves. Buyers are owed their stored
    /// replies, which need neither.
    pub(crate) async fn check_at_start(&self) -> anyhow::Result<()> {
        let (facilitator, chain) = tokio::join!(self.check_facilitator(), self.check_chain());
        if let Err(error) = facilitator {
            let Some(FacilitatorError::NotReached(_) | FacilitatorError::NoAnswer(_)) =
                error.downcast_ref()
            else {
                return Err(error);
            };
            tracing::warn!("nothing is sold until the facilitator answers; {error:#}");
        }
        let doubt = match chain {
            Ok(()) if self.config.chain.is_none() => Some(Self::WITHOUT_CHAIN.to_owned()),
            Ok(()) => self.payee_warning().await,
            Err(error) => match error.downcast_ref() {
                Some(ChainError::Unavailable(_) | ChainError::Unusable(_)) => Some(format!(
                    "the token is unchecked, and failed settlements wait for the chain; {error:#}"
                )),
                _ => return Err(error),
            },
        };
        self.price_warning().into_iter().chain(doubt).for_each(|text| tracing::warn!("{text}"));
        Ok(())
    }
}

impl std::fmt::Display for Terms {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Config { token, price, .. } = &self.config;
        write!(f, "{} {} on {}", price.to_decimal(token.decimals), self.token_name(), token.network)
    }
}
