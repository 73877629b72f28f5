//! A node and its offers, as it lists them. Nothing here is signed.

use std::sync::Arc;

use serde_json::Value;
use vin_core::{ActionRequest, NodeKey, Tariff};
use vin_support::text::excerpt;
use vin_x402::{Address, Amount, Network, Token};

use super::rating::Rating;
use crate::NodeUrl;
use crate::listed_price::ListedPrice;
use crate::transport::{Transport, TransportError};
use crate::vetting::AttestationError;

#[derive(Clone)]
pub(crate) struct Node {
    pub(crate) url: NodeUrl,
    /// The key that must sign its replies. Only a node that was never reached may lack one.
    pub(crate) key: Option<NodeKey>,
    pub(crate) origin: Origin,
    pub(crate) transport: Transport,
    /// Why the last probe of it failed. Its offers are then those of an earlier one.
    pub(crate) problem: Option<NodeProblem>,
    pub(crate) offers: Vec<Arc<Offer>>,
}

/// Why a node cannot be used for now.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum NodeProblem {
    #[error(transparent)]
    Transport(#[from] TransportError),
    #[error("its key is {found}, not the expected {expected}")]
    WrongKey { expected: NodeKey, found: NodeKey },
    #[error("it lists no model at /v1/models")]
    NoModels,
    #[error("{}", excerpt(&.0.to_string(), 240))]
    Unattested(AttestationError),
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
    Unpayable(Unpayable),
}

/// Why this buyer cannot pay for an offer.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum Unpayable {
    #[error("its price at /v1/models cannot be read")]
    UnreadablePrice,
    #[error("it takes the token {asset} on {network}; see --pay-network and --pay-token")]
    OtherToken { asset: Address, network: Network },
    #[error("it charges, and VIN_PAYER_KEY is not set")]
    NoPayer,
    #[error("it takes {}; see --pay-scheme", excerpt(&.0.join(", "), 60))]
    OtherSchemes(Vec<String>),
    #[error(
        "the call may cost {}, and --max-price is {}{}",
        ceiling.to_decimal(*decimals),
        limit.to_decimal(*decimals),
        if *prices_output { "; a lower max_tokens costs less" } else { "" }
    )]
    TooExpensive { ceiling: Amount, limit: Amount, decimals: u8, prices_output: bool },
}

#[derive(Clone)]
pub(crate) struct Price {
    pub(crate) token: Token,
    pub(crate) tariff: Tariff,
    pub(crate) pay_to: Address,
    pub(crate) schemes: Vec<String>,
    pub(super) default_max_tokens: u64,
    pub(super) max_tokens: u64,
}

/// The size of a call, as its ceiling counts it.
#[derive(Clone, Copy)]
pub(crate) struct CallSize {
    input_tokens: u64,
    max_tokens: Option<u64>,
}

impl Offer {
    /// What the challengers' valid scores say of it.
    pub(crate) fn rating(&self, now: u64) -> Option<&Rating> {
        self.rating.as_ref().filter(|rating| now <= rating.valid_until)
    }

    pub(crate) fn price(&self) -> Option<&Price> {
        if let Terms::Paid(price) = &self.terms { Some(price) } else { None }
    }

    /// The most that the call may cost, in whole tokens. It serves only to compare offers.
    pub(crate) fn cost(&self, size: CallSize) -> f64 {
        let whole =
            |it: &Price| it.ceiling(size).units() as f64 / 10_f64.powi(it.token.decimals.into());
        self.price().map_or(0.0, whole)
    }

    pub(crate) fn listed_price(&self, size: CallSize) -> ListedPrice {
        self.price().map_or(ListedPrice::Free, |price| ListedPrice::Paid {
            tariff: price.tariff,
            ceiling: price.ceiling(size),
            pay_to: price.pay_to,
            token: (price.token.network, price.token.address),
        })
    }
}

impl Price {
    pub(crate) fn ceiling(&self, size: CallSize) -> Amount {
        let written = size.max_tokens.unwrap_or(self.default_max_tokens).min(self.max_tokens);
        Amount::from_units(self.tariff.cost(size.input_tokens, written))
    }
}

impl CallSize {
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
