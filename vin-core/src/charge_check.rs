//! Checking a signed charge against the request, the output and the provenance that holds it.

use crate::json::whole;
use crate::{ActionRequest, Charge, Estimate, Failure, Output, Provenance, reason};

impl Charge {
    /// Does the sum again, from the request and the signed token counts.
    ///
    /// # Errors
    /// `charge_mismatch`, with a detail that says which figure does not follow.
    pub fn check(
        &self,
        request: &ActionRequest,
        output: &Output,
        provenance: &Provenance,
        is_metered: bool,
    ) -> Result<(), Failure> {
        let Self { estimate, input_tokens, output_tokens, amount } = *self;
        let unless = |holds: bool, detail: &dyn Fn() -> String| {
            Failure::unless(holds, reason::CHARGE_MISMATCH, detail)
        };
        let Estimate { tariff, max_tokens, ceiling, .. } = estimate;
        let asked = request.llm("params").and_then(|params| params.get("max_tokens"));
        let sent = ["max_tokens", "max_completion_tokens"].map(|name| provenance.params.get(name));
        let limits = sent.into_iter().chain([asked]).filter_map(|limit| whole::of(limit?));
        unless(limits.min().is_none_or(|limit| max_tokens <= limit), &|| {
            format!("the ceiling counts {max_tokens} tokens, more than the answer was allowed")
        })?;
        let due = tariff.estimate(request.inputs(), max_tokens);
        unless(estimate == due, &|| {
            format!(
                "the ceiling is {ceiling} units for a prompt of {} tokens, and the tariff gives {} \
                 for this request's {}",
                estimate.input_estimate, due.ceiling, due.input_estimate
            )
        })?;
        // A manifest makes a text longer after it has been counted.
        let most = estimate.charge(provenance.usage, &output.text, is_metered);
        unless(input_tokens <= most.input_tokens && output_tokens <= most.output_tokens, &|| {
            "more tokens are billed than the provenance counts".to_owned()
        })?;
        let due = estimate.amount(input_tokens, output_tokens, is_metered);
        unless(amount == due, &|| format!("{amount} units are charged, and the tariff gives {due}"))
    }
}
