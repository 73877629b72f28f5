//! The provider's side: its signature, its attestation and its listing.

use serde_json::Value;

use super::records::ReceiptChain;
use crate::apple::OUT_OF_DATE;
use crate::appraisal::{ExaminedAttestation, UNKNOWABLE};
use crate::canonical::signed_text;
use crate::report::Notes;
use crate::signature::{Key, bytes, is_blank, signed_by};
use crate::{Appraisal, Tier, TrustLevel};

pub(super) fn receipt_signature(
    ReceiptChain { receipt, attestation, .. }: &ReceiptChain,
    notes: &mut Notes,
) {
    let signature = receipt.record.value.get("enclaveSignature");
    match signed_text(&receipt.record.value, &["enclaveSignature", "brokerageCountersignature"]) {
        Err(cause) => {
            notes.fail("canonical-fail", format!("the receipt has no canonical form: {cause}"))
        }
        Ok(_) if is_blank(signature) => notes.fail("no-signature", "the receipt is not signed"),
        Ok(text) if signed_by(&attestation.record.value, &text, signature) => notes.done(),
        Ok(_) => {
            notes.fail("signature-invalid", "the receipt is not signed by the attestation's key")
        }
    }
}

pub(super) fn attestation(
    ReceiptChain { receipt, attestation, .. }: &ReceiptChain,
    examined: &ExaminedAttestation,
    notes: &mut Notes,
) {
    if is_blank(attestation.record.value.get("selfSignature")) {
        notes.fail("attestation-unsigned", "the attestation is not signed");
    } else if !examined.self_signed {
        notes.fail("attestation-selfsig-invalid", "the attestation is not signed by its own key");
    }
    let owner = attestation.owner();
    for provider in std::iter::once(receipt.owner()).chain(&receipt.provider) {
        let message = format!("the attestation is {owner}'s, and the receipt is {provider}'s");
        notes.expect(owner == provider, "attestation-owner-mismatch", message);
    }
    let (from, to, completed) =
        (attestation.attested_at, attestation.expires_at, receipt.completed_at);
    let message =
        format!("the work ended at {completed}, and the attestation holds from {from} to {to}");
    // Some agents store an attestation's time with a fraction, and a receipt's without.
    let holds = from.as_second() <= completed.as_second() && completed <= to;
    notes.expect(holds, "attestation-stale", message);
    notes.done();
}

/// No evidence leaves the check open, as does genuine evidence that is out of date. Any other must hold.
pub(super) fn hardware(
    ReceiptChain { attestation, .. }: &ReceiptChain,
    examined: &ExaminedAttestation,
    appraisal: &Appraisal,
    notes: &mut Notes,
) {
    match (&examined.device, examined.binding) {
        (None, _) => {}
        (Some(Err(OUT_OF_DATE)), _) => notes.warn("mda-not-valid", "the MDA chain was out of date"),
        (Some(Err(code)), _) => {
            notes.fail(
                &format!("mda-{code}"),
                format!("the MDA chain does not hold under Apple's root ({code})"),
            );
        }
        (Some(Ok(_)), Err(_)) => {
            notes.fail("mda-not-bound", "the MDA chain is not about the signing key")
        }
        (Some(Ok(device)), Ok(())) => {
            let hash = attestation.record.value.get("serialNumberHash").and_then(Value::as_str);
            match hash.and_then(|hash| device.has_serial_hash(hash, attestation.owner())) {
                Some(holds) => notes.expect(
                    holds,
                    "serial-mismatch",
                    "serialNumberHash is not of the device that Apple attested",
                ),
                None => {
                    notes.warn("serial-unattested", "no serial number can be compared with Apple's")
                }
            }
        }
    }
    match examined.app_attest {
        Some(Err(OUT_OF_DATE)) => {
            notes.warn("appattest-not-valid", "the App Attest object was out of date")
        }
        Some(Err(code)) => notes.fail(
            "appattest-not-bound",
            format!("the App Attest object does not vouch for the signing key ({code})"),
        ),
        Some(Ok(())) | None => {}
    }
    match appraisal.trust_level {
        TrustLevel::HardwareAttested => notes.done(),
        TrustLevel::SelfAttested => {
            notes.skip("the attestation has no evidence from Apple that was in force")
        }
    }
}

/// The lexicon calls an attestation's tier advisory. A receipt's is a signed statement about this job.
pub(super) fn tier_claims(
    ReceiptChain { receipt, attestation, .. }: &ReceiptChain,
    appraisal: &Appraisal,
    notes: &mut Notes,
) {
    let claims = |tier: &Option<String>| tier.as_deref() == Some("attested-confidential");
    if appraisal.tier == Tier::AttestedConfidential {
        return;
    }
    let gaps = &appraisal.tier_gaps;
    let message = |record| {
        format!(
            "the {record} claims attested-confidential; the evidence lacks: {}",
            gaps.join(", ")
        )
    };
    if claims(&receipt.tier) && gaps.iter().any(|gap| !UNKNOWABLE.contains(gap)) {
        notes.fail("tier-claim-unsupported", message("receipt"));
    } else if claims(&receipt.tier) || claims(&attestation.tier) {
        notes.warn("tier-claim-unverified", message("provider"));
    }
}

/// The listing is mutable, so it may have moved on since the receipt: a difference is only a warning.
pub(super) fn listing(
    ReceiptChain { receipt, attestation, provider, .. }: &ReceiptChain,
    notes: &mut Notes,
) {
    let Some(provider) = provider else { return notes.skip("the evidence has no provider record") };
    let message = format!(
        "the provider record is {}'s, and the receipt is {}'s",
        provider.owner(),
        receipt.owner()
    );
    notes.expect(provider.owner() == receipt.owner(), "provider-owner-mismatch", message);
    let rate = provider.rate_of(&receipt.model);
    if rate.is_some_and(|rate| rate.currency == receipt.price.currency && !rate.covers(receipt)) {
        notes.warn(
            "price-over-list",
            format!("{} is more than the provider's price list asks", receipt.price),
        );
    }
    let listed = bytes(&provider.attestation_pub_key).and_then(|key| Key::from_coordinates(&key));
    if listed.is_some() && listed == Key::of_attestation(&attestation.record.value) {
        notes.done();
    } else {
        notes.skip_and_warn(
            "provider-key-differs",
            "the provider record shows another key, as it would after a rotation",
        );
    }
}
