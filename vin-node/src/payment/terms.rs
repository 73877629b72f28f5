//! The terms of a paid node, and whether they can work.

use std::sync::Arc;

use anyhow::Context;
use vin_core::Tariff;
use vin_store::Store;
use vin_x402::{Amount, B256, ChainError, Config, Facilitator, FacilitatorError, Gate, Token};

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
            let settled = Settled::paid(draft, settlement).map_err(|error| error.to_string())?;
            Ok(issuer.issue(settled).to_bytes())
        })
    }

    /// `USDC`, or the name of another token.
    pub(crate) fn token_name(&self) -> &str {
        let token = &self.config.token;
        if Token::usdc_at(token.network, token.address).is_some() { "USDC" } else { &token.name }
    }

    pub(crate) async fn check_facilitator(&self) -> anyhow::Result<()> {
        let checked =
            self.facilitator.check_schemes(self.config.token.network, &self.config.schemes()).await;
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
        })?;
        if self.config.batching.is_some() {
            let read = chain.escrowed(self.config.token.network, B256::ZERO).await;
            read.context("batch-settlement needs its escrow on this chain")?;
        }
        Ok(())
    }

    pub(crate) fn price_warning(&self, tariffs: &[Tariff]) -> Option<String> {
        let token = &self.config.token;
        Token::usdc_at(token.network, token.address)?;
        let minimum = MINIMUM_USDC.to_decimal(token.decimals);
        tariffs.iter().any(|tariff| tariff.price < MINIMUM_USDC.units()).then(|| {
            format!(
                "--price, or a model's, is below {minimum} USDC, the minimum of Coinbase's facilitator; if yours \
                 has it too, a transfer of less fails with amount_too_low"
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
    pub(crate) async fn check_at_start(&self, tariffs: &[Tariff]) -> anyhow::Result<()> {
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
        self.price_warning(tariffs)
            .into_iter()
            .chain(doubt)
            .for_each(|text| tracing::warn!("{text}"));
        Ok(())
    }

    /// The prices in words: once if all models have the same, or else after each model's name.
    pub(crate) fn describe(&self, models: &[(&str, Tariff)]) -> String {
        let is_one =
            models.iter().all(|(_, tariff)| models.first().map(|it| it.1) == Some(*tariff));
        let named = |(id, tariff): &(&str, Tariff)| match is_one {
            true => self.in_words(*tariff),
            false => format!("{id}: {}", self.in_words(*tariff)),
        };
        let shown = models.iter().take(if is_one { 1 } else { models.len() });
        let prices = shown.map(named).collect::<Vec<_>>().join("; ");
        format!("{prices} on {}", self.config.token.network.in_words())
    }

    /// The same, with the payee and any schemes beside `exact`.
    pub(crate) fn summary(&self, models: &[(&str, Tariff)]) -> String {
        let paid = format!("{}, paid to {}", self.describe(models), self.config.pay_to);
        match self.schemes().as_slice() {
            [_] => paid,
            several => format!("{paid} in {}", several.join(", ")),
        }
    }

    pub(crate) fn decimal(&self, units: u128) -> String {
        Amount::from_units(units).to_decimal(self.config.token.decimals)
    }

    /// `exact`, and any others.
    pub(crate) fn schemes(&self) -> Vec<&'static str> {
        self.config.schemes().into_iter().map(|scheme| scheme.as_str()).collect()
    }

    fn in_words(&self, tariff: Tariff) -> String {
        let [price, read, written] =
            [tariff.price, tariff.input_price, tariff.output_price].map(|it| self.decimal(it));
        let name = self.token_name();
        match tariff.is_flat() {
            true => format!("{price} {name}"),
            false => format!(
                "{price} {name} a call + {read} a million tokens read + {written} a million written"
            ),
        }
    }
}
