//! The link `charge`: the amount that was paid, against the tariff that was signed.

use serde_json::Value;
use vin_core::{Bundle, Failure, Provenance, Verdict, link, reason};

const BY_VOUCHER: &str = "settlement: this call was paid by voucher, and the chain shows only a \
                          channel's totals, never one call";

/// `payment` is the details that the receipt commits to.
pub(crate) fn check(
    bundle: &Bundle,
    payment: &Value,
    provenance: Option<&Provenance>,
    verdict: &mut Verdict,
) {
    if payment.get("voucher").is_some() {
        verdict.note(BY_VOUCHER);
    }
    let Some((provenance, charge)) = provenance.and_then(|it| Some((it, it.charge?))) else {
        return;
    };
    let is_metered = payment.get("scheme").is_some_and(|scheme| scheme != "exact");
    let paid = payment.get("amount").and_then(|amount| amount.as_str()?.parse::<u128>().ok());
    let result = charge.check(&bundle.request, &bundle.output, provenance, is_metered);
    let result = result.and_then(|()| {
        Failure::unless(paid == Some(charge.amount), reason::CHARGE_MISMATCH, || {
            format!("the payment is not the {} units that the tariff gives", charge.amount)
        })
    });
    if verdict.record(link::CHARGE, result).is_some()
        && is_metered
        && !charge.estimate.tariff.is_flat()
    {
        verdict.note(format!(
            "charge: {} tokens read and {} written, by the node's own count",
            charge.input_tokens, charge.output_tokens
        ));
    }
}
