//! A brokerage's word that it dispatched the job.
//!
//! The provider does not sign it, and anyone can take it off. So one that does not hold says nothing against the work,
//! and is an error only for a verifier that asked for a brokerage.

use serde_json::json;
use vin_atproto::{AtUri, Did, DidDocument};

use super::documents::DidDocuments;
use super::error::{SignatureError, Unverified};
use super::records::{ReceiptChain, is_intact};
use super::repository;
use crate::Evidence;
use crate::canonical::canonical;
use crate::lexicon::{Countersignature, Receipt};
use crate::report::Notes;
use crate::signature::{Key, bytes, is_self_signed};

const INVALID: &str = "brokerage-countersignature-invalid";

#[derive(Debug, thiserror::Error)]
enum CountersignatureError {
    #[error("the countersignature is not of a known form")]
    UnknownForm,
    #[error("the receipt is countersigned by {0}, not a trusted brokerage")]
    Untrusted(Did),
    #[error(transparent)]
    Signature(#[from] SignatureError),
}

pub(super) fn check(
    chain: &ReceiptChain,
    evidence: &Evidence,
    documents: &DidDocuments,
    notes: &mut Notes,
) {
    if chain.receipt.brokerage_countersignature.is_none() {
        return notes.skip("the receipt has no countersignature");
    }
    let witness = chain.receipt.countersignature();
    let outcome = match &witness {
        Some(witness) => examine(witness, chain, evidence, documents, notes),
        None => Err(CountersignatureError::UnknownForm),
    };
    let authority = witness.as_ref().map(|witness| &witness.authority);
    match outcome {
        Ok(()) => notes.done(),
        Err(cause) if documents.verifier.insists_on_brokerage(authority) => {
            notes.fail(INVALID, cause.to_string())
        }
        Err(cause) => notes.skip_and_warn("countersignature-unverified", cause.to_string()),
    }
}

fn examine(
    witness: &Countersignature,
    chain @ ReceiptChain { receipt, .. }: &ReceiptChain,
    evidence: &Evidence,
    documents: &DidDocuments,
    notes: &mut Notes,
) -> Result<(), CountersignatureError> {
    let authority = &witness.authority;
    let is_trusted = documents.verifier.names_brokerage(authority);
    let document = documents.find(authority);
    if !is_trusted && (document.is_none() || !documents.verifier.brokerages.is_empty()) {
        return Err(CountersignatureError::Untrusted(authority.clone()));
    }
    let names =
        |uri: &AtUri, document: &DidDocument| is_countersigned(receipt, witness, uri, document);
    // The brokerage signs the attestation that the agent registered at its start, and the agent renews its own daily.
    if let Some(document) = document.filter(|document| !names(&receipt.attestation.uri, document))
        && let Some(earlier) =
            earlier(chain, evidence, documents).iter().find(|uri| names(uri, document))
    {
        let reason = format!(
            "{authority} countersigned the job for the provider's earlier attestation {earlier}"
        );
        notes.skip_and_warn("countersignature-earlier-attestation", reason);
        return Ok(());
    }
    documents.apply(authority, notes, |document| {
        let cause = SignatureError::NotCountersigned(authority.clone());
        names(&receipt.attestation.uri, document)
            .then_some(())
            .ok_or_else(|| Unverified::of_signature(document, cause))
    })?;
    if !is_trusted {
        // Knowing a DID's key is not trusting it as a witness: a provider could countersign for itself.
        notes.skip_and_warn("brokerage-not-named", format!("{authority} is no trusted brokerage"));
    }
    Ok(())
}

/// The attestations that the countersignature may name in place of the receipt's.
fn earlier(
    ReceiptChain { attestation, .. }: &ReceiptChain,
    evidence: &Evidence,
    documents: &DidDocuments,
) -> Vec<AtUri> {
    let Some(earlier) = &evidence.countersigned_attestation else {
        return repository::earlier_attestations(evidence, documents);
    };
    let is_same_machine = earlier.uri.did() == attestation.owner()
        && Key::of_attestation(&earlier.value) == Key::of_attestation(&attestation.record.value)
        && is_intact(earlier)
        && is_self_signed(&earlier.value);
    Vec::from_iter(is_same_machine.then(|| earlier.uri.clone()))
}

/// Whether a key of `brokerage` signed that it gave the receipt's job to the machine with this attestation.
pub(crate) fn is_countersigned(
    receipt: &Receipt,
    witness: &Countersignature,
    attestation: &AtUri,
    brokerage: &DidDocument,
) -> bool {
    let signed = json!({
        "attestation": attestation,
        "authority": witness.authority,
        "jobCid": receipt.job.cid,
        "jobUri": receipt.job.uri,
        "machineId": witness.machine_id,
        "nonce": witness.nonce,
        "requester": receipt.requester,
    });
    let (Ok(text), Some(signature)) = (canonical(&signed), bytes(&witness.sig)) else {
        return false;
    };
    Key::all_in(brokerage).any(|key| key.signed_der(text.as_bytes(), &signature))
}
