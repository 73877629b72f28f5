//! What a buyer asks of a node before it sends it a prompt.

use serde_json::Value;
use vin_core::{Check, NodeKey};
use vin_support::now;
use vin_support::text::excerpt;
use vin_tee::{Expected, Trust};
use vin_x402::{Address, Amount, Network, Scheme, Token};

use super::node::{Need, Node, Offer, Origin, Price, Terms};
use crate::vetting::check_report;

pub(crate) struct Demands {
    /// Each allowed token, with the most that one call may cost in it.
    pub(crate) limits: Vec<(Token, Amount)>,
    pub(crate) schemes: Vec<Scheme>,
    pub(crate) can_pay: bool,
    /// Whether a challenger must have matched the model.
    pub(crate) needs_model_check: bool,
    /// Whether the user or a challenger must vouch for the key.
    pub(crate) needs_known_key: bool,
    /// Whether replies must hold a co/core provider's records.
    pub(crate) needs_provider: bool,
    /// Whether replies must hold a payment.
    pub(crate) needs_payment: bool,
    /// If it is given, a node's attestation report must pass under it.
    pub(crate) trust: Option<Trust>,
}

/// Why an offer takes no part in the draw.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum Exclusion {
    #[error("{0}")]
    Problem(String),
    #[error("dropped: {0}")]
    Dropped(String),
    #[error("it does not match a challenger's reference")]
    Mismatch,
    #[error("no challenger has matched its model")]
    ModelUnchecked,
    #[error("its score has expired")]
    Expired,
    #[error("neither you nor a challenger vouches for its key")]
    UnknownKey,
    #[error("its replies cannot pass --require {0}")]
    Unattainable(&'static str),
    #[error("{0}")]
    Money(String),
}

impl Demands {
    pub(super) fn limit(&self, network: Network, asset: Address) -> Option<&(Token, Amount)> {
        self.limits.iter().find(|(token, _)| (token.network, token.address) == (network, asset))
    }

    pub(super) fn check(
        &self,
        node: &Node,
        offer: &Offer,
        need: Need,
        now: u64,
    ) -> Result<(), Exclusion> {
        let rating = offer.rating(now);
        let model_check = rating.map_or(Check::NotChecked, |rating| rating.model_check);
        let is_key_known = node.origin == Origin::Pinned || rating.is_some();
        match (&node.problem, &offer.terms) {
            _ if model_check == Check::Fail => Err(Exclusion::Mismatch),
            (Some(problem), _) => Err(Exclusion::Problem(problem.clone())),
            _ if node.origin == Origin::Scored && rating.is_none() => Err(Exclusion::Expired),
            _ if self.needs_model_check && model_check != Check::Pass => {
                Err(Exclusion::ModelUnchecked)
            }
            _ if self.needs_known_key && !is_key_known => Err(Exclusion::UnknownKey),
            _ if self.needs_provider
                && offer.entry.get("owned_by").is_none_or(|it| it != "cocore") =>
            {
                Err(Exclusion::Unattainable("provider"))
            }
            (_, Terms::Free) if self.needs_payment => Err(Exclusion::Unattainable("payment")),
            (_, Terms::Free) => Ok(()),
            (_, Terms::Unpayable(why)) => Err(Exclusion::Money(why.clone())),
            (_, Terms::Paid(price)) => self.check_price(price, need).map_err(Exclusion::Money),
        }
    }

    fn check_price(&self, price: &Price, need: Need) -> Result<(), String> {
        let Price { token, tariff, schemes, .. } = price;
        if !self.can_pay {
            return Err("it charges, and VIN_PAYER_KEY is not set".to_owned());
        }
        if !self.schemes.iter().any(|scheme| schemes.iter().any(|it| it == scheme.as_str())) {
            return Err(format!("it takes {}; see --pay-scheme", excerpt(&schemes.join(", "), 60)));
        }
        let limit = self.limit(token.network, token.address).map_or(Amount::ZERO, |(_, it)| *it);
        let ceiling = price.ceiling(need);
        if ceiling > limit {
            let [ceiling, limit] = [ceiling, limit].map(|it| it.to_decimal(token.decimals));
            let hint = if tariff.output_price > 0 { "; a lower max_tokens costs less" } else { "" };
            return Err(format!("the call may cost {ceiling}, and --max-price is {limit}{hint}"));
        }
        Ok(())
    }

    /// `reply` is that of `/v1/attestation`. This costs the node no quote; a purchase asks for a fresh one.
    pub(super) fn check_report(&self, reply: &Value, key: NodeKey) -> Result<(), String> {
        let expected = Expected::new(key.as_bytes(), now()).trust(self.trust.as_ref());
        check_report(reply, &expected).map(drop).map_err(|why| excerpt(&why.to_string(), 240))
    }
}
