//! What a buyer asks of a node before it sends it a prompt.

use vin_core::{Check, link};
use vin_tee::Trust;
use vin_x402::{Address, Amount, Network, Scheme, Token};

use super::node::{CallSize, Node, NodeProblem, Offer, Origin, Price, Terms, Unpayable};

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
    #[error(transparent)]
    Problem(NodeProblem),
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
    #[error(transparent)]
    Money(Unpayable),
}

impl Demands {
    pub(super) fn limit(&self, network: Network, asset: Address) -> Option<&(Token, Amount)> {
        self.limits.iter().find(|(token, _)| (token.network, token.address) == (network, asset))
    }

    pub(super) fn check(
        &self,
        node: &Node,
        offer: &Offer,
        size: CallSize,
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
                Err(Exclusion::Unattainable(link::PROVIDER))
            }
            (_, Terms::Free) if self.needs_payment => Err(Exclusion::Unattainable(link::PAYMENT)),
            (_, Terms::Free) => Ok(()),
            (_, Terms::Unpayable(why)) => Err(Exclusion::Money(why.clone())),
            (_, Terms::Paid(price)) => self.check_price(price, size).map_err(Exclusion::Money),
        }
    }

    fn check_price(&self, price: &Price, size: CallSize) -> Result<(), Unpayable> {
        let Price { token, tariff, schemes, .. } = price;
        if !self.can_pay {
            return Err(Unpayable::NoPayer);
        }
        if !self.schemes.iter().any(|scheme| schemes.iter().any(|it| it == scheme.as_str())) {
            return Err(Unpayable::OtherSchemes(schemes.clone()));
        }
        let limit = self.limit(token.network, token.address).map_or(Amount::ZERO, |(_, it)| *it);
        let ceiling = price.ceiling(size);
        if ceiling > limit {
            let prices_output = tariff.output_price > 0;
            return Err(Unpayable::TooExpensive {
                ceiling,
                limit,
                decimals: token.decimals,
                prices_output,
            });
        }
        Ok(())
    }
}
