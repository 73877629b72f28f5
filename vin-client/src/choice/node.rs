//! A node and its offers, as it lists them. Nothing here is signed.

use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use serde_json::Value;
use vin_core::{ActionRequest, NodeKey, Tariff};
use vin_support::text::excerpt;
use vin_x402::{Address, Amount, Network, Token};

use super::demands::Demands;
use super::rating::Rating;
use crate::NodeUrl;
use crate::quoting::ListedPrice;
use crate::transport::Transport;

const PATIENCE: Duration = Duration::from_secs(5);
const MAX_LIST_BYTES: usize = 1 << 20;
const MAX_MODELS: usize = 200;
const MAX_MODEL_CHARS: usize = 100;

#[derive(Clone)]
pub(crate) struct Node {
    pub(crate) url: NodeUrl,
    /// The key that must sign its replies. Only a node that was never reached may lack one.
    pub(crate) key: Option<NodeKey>,
    pub(crate) origin: Origin,
    pub(crate) transport: Transport,
    /// Why the last look at it failed. Its offers are then those of an earlier one.
    pub(crate) problem: Option<String>,
    pub(crate) offers: Vec<Arc<Offer>>,
}

/// Whose word its URL and key are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    /// The user gave both.
    Pinned,
    /// The user gave the URL, and the node the key.
    Given,
    Scored,
    Discovered,
}

#[derive(Clone)]
pub(crate) struct Offer {
    pub(crate) model: String,
    /// Its entry in `/v1/models`.
    pub(crate) entry: Value,
    pub(crate) terms: Terms,
    pub(super) rating: Option<Rating>,
}

#[derive(Clone)]
pub(crate) enum Terms {
    Free,
    Paid(Price),
    /// Why this buyer cannot pay it.
    Unpayable(String),
}

#[derive(Clone)]
pub(crate) struct Price {
    pub(crate) token: Token,
    pub(crate) tariff: Tariff,
    pub(crate) pay_to: Address,
    pub(crate) schemes: Vec<String>,
    default_max_tokens: u64,
    max_tokens: u64,
}

/// The size of a call, as its ceiling counts it.
#[derive(Clone, Copy)]
pub(crate) struct Need {
    input_tokens: u64,
    max_tokens: Option<u64>,
}

/// The member `price` of an entry.
#[derive(Deserialize)]
struct Listed {
    decimal: String,
    input_price: String,
    output_price: String,
    default_max_tokens: Option<u64>,
    network: Network,
    asset: Address,
    pay_to: Address,
    schemes: Vec<String>,
}

impl Node {
    /// Asks it for its key and its offers. It keeps the offers that it had if that fails.
    pub(super) async fn look(mut self, demands: &Demands) -> Self {
        self.problem = self.ask(demands).await.err();
        self
    }

    async fn ask(&mut self, demands: &Demands) -> Result<(), String> {
        let transport = self.transport.clone().max_reply_bytes(MAX_LIST_BYTES);
        let health = transport.health(&self.url, PATIENCE).await.map_err(|it| it.to_string())?;
        let found = health.node_key;
        if let Some(expected) = self.key.filter(|key| *key != found && self.origin != Origin::Given)
        {
            return Err(format!("its key is {found}, not the expected {expected}"));
        }
        self.key = Some(found);
        let entries = transport.models(&self.url, PATIENCE).await.map_err(|it| it.to_string())?;
        let offers = entries.into_iter().filter_map(|entry| Offer::read(entry, demands));
        let offers: Vec<_> = offers.take(MAX_MODELS).map(Arc::new).collect();
        if offers.is_empty() {
            return Err("it lists no model at /v1/models".to_owned());
        }
        self.offers = offers;
        if demands.trust.is_some() {
            let report = transport.get(&self.url, "/v1/attestation", PATIENCE).await;
            demands.check_report(&report.map_err(|it| it.to_string())?, found)?;
        }
        Ok(())
    }
}

impl Offer {
    fn read(entry: Value, demands: &Demands) -> Option<Self> {
        let model = entry.get("id")?.as_str()?;
        // It is printed as it is.
        if model.is_empty() || excerpt(model, MAX_MODEL_CHARS) != model {
            return None;
        }
        let terms = match entry.get("price").filter(|price| !price.is_null()) {
            Some(price) => {
                Price::read(price, &entry, demands).map_or_else(Terms::Unpayable, Terms::Paid)
            }
            None => Terms::Free,
        };
        Some(Self { model: model.to_owned(), entry, terms, rating: None })
    }

    /// What the challengers' valid scores say of it.
    pub(crate) fn rating(&self, now: u64) -> Option<&Rating> {
        self.rating.as_ref().filter(|rating| now <= rating.valid_until)
    }

    pub(crate) fn price(&self) -> Option<&Price> {
        if let Terms::Paid(price) = &self.terms { Some(price) } else { None }
    }

    /// The most that the call may cost, in whole tokens. It serves only to compare offers.
    pub(crate) fn cost(&self, need: Need) -> f64 {
        let whole =
            |it: &Price| it.ceiling(need).units() as f64 / 10_f64.powi(it.token.decimals.into());
        self.price().map_or(0.0, whole)
    }

    pub(crate) fn listed_price(&self, need: Need) -> ListedPrice {
        self.price().map_or(ListedPrice::Free, |price| ListedPrice::Paid {
            tariff: price.tariff,
            ceiling: price.ceiling(need),
            pay_to: price.pay_to,
            token: (price.token.network, price.token.address),
        })
    }
}

impl Price {
    fn read(price: &Value, entry: &Value, demands: &Demands) -> Result<Self, String> {
        let unreadable = || "its price at /v1/models cannot be read".to_owned();
        let listed = Listed::deserialize(price).map_err(|_| unreadable())?;
        let (token, _) = demands.limit(listed.network, listed.asset).ok_or_else(|| {
            let Listed { asset, network, .. } = &listed;
            format!("it takes the token {asset} on {network}; see --pay-network and --pay-token")
        })?;
        let units = |text| {
            Amount::from_decimal(text, token.decimals).map(Amount::units).map_err(|_| unreadable())
        };
        Ok(Self {
            token: token.clone(),
            tariff: Tariff::new(
                units(&listed.decimal)?,
                units(&listed.input_price)?,
                units(&listed.output_price)?,
            ),
            pay_to: listed.pay_to,
            default_max_tokens: listed.default_max_tokens.unwrap_or_default(),
            max_tokens: entry.get("max_output_tokens").and_then(Value::as_u64).unwrap_or(u64::MAX),
            schemes: listed.schemes,
        })
    }

    pub(crate) fn ceiling(&self, need: Need) -> Amount {
        let written = need.max_tokens.unwrap_or(self.default_max_tokens).min(self.max_tokens);
        Amount::from_units(self.tariff.cost(need.input_tokens, written))
    }
}

impl Need {
    /// A short prompt that names no `max_tokens`.
    pub(crate) const TYPICAL: Self = Self { input_tokens: 100, max_tokens: None };
    /// Whatever rules a node out for this does so for any call.
    pub(crate) const LEAST: Self = Self { input_tokens: 0, max_tokens: Some(1) };

    pub(crate) fn of(request: &ActionRequest) -> Self {
        Self {
            input_tokens: Tariff::input_estimate(request.inputs()),
            max_tokens: request.llm("params").and_then(|params| params.get("max_tokens")?.as_u64()),
        }
    }
}
