//! What a challenge of format 1 keeps of its price, to tell a tariff from a dodge.

use serde::Deserialize;
use serde_json::Value;
use vin_core::{ActionRequest, Bundle, Estimate, Provenance, Tariff};
use vin_verify::Verifier;
use vin_x402::Amount;

/// What a tariff would go by, for a challenge that was priced.
#[derive(Clone, Debug)]
pub(crate) struct Pricing {
    pub(super) model: Option<Value>,
    pub(super) input_estimate: u64,
    pub(super) max_tokens: u64,
    /// The tariff that its reply signs, if the price asked and the charge both follow from it.
    pub(super) signed: Option<Estimate>,
}

impl Pricing {
    /// Without a limit of its own, a request may be quoted for its policy's.
    pub(crate) fn of(request: &ActionRequest, verifier: &Verifier) -> Self {
        let asked = request.llm("params").and_then(|params| params.get("max_tokens")?.as_u64());
        let policy = verifier.policies().get(request.policy_id());
        let limit = asked.or(policy.map(|policy| policy.limits().max_tokens.into()));
        Self {
            model: request.llm("model_id").cloned(),
            input_estimate: Tariff::input_estimate(request.inputs()),
            max_tokens: limit.unwrap_or(u32::MAX.into()),
            signed: None,
        }
    }

    /// For a bundle whose `charge` holds, and is of the payment that was sent.
    pub(crate) fn read_tariff(&mut self, bundle: &Bundle, price: Option<Amount>) {
        let stated = bundle.proof("provenance");
        let charge = stated.and_then(|it| Provenance::deserialize(it).ok()?.charge);
        let is_quoted = |it: &Estimate| price == Some(Amount::from_units(it.ceiling));
        self.signed = charge.map(|it| it.estimate).filter(is_quoted);
    }
}
