//! Records under the signature of their owner's repository.

use vin_atproto::{AtUri, DidDocument, Record, verify_inclusion};

use super::documents::DidDocuments;
use super::error::{MissingKey, ProofError, Unverified};
use super::records::ReceiptChain;
use crate::Evidence;
use crate::report::Notes;
use crate::signature::bytes;

/// Record signatures name no DID. Only the repository's own signature ties the attestation's key to one.
pub(super) fn provider(
    ReceiptChain { attestation, .. }: &ReceiptChain,
    evidence: &Evidence,
    documents: &DidDocuments,
    notes: &mut Notes,
) {
    let Some(proof) = &evidence.attestation_proof else {
        let reason = format!("no repository proof ties the signing key to {}", attestation.owner());
        return notes.skip_and_warn("no-repo-proof", reason);
    };
    holds(attestation.record, proof, documents, notes);
    notes.done();
}

/// Checks a proof, in base64, that its owner's repository holds `record`.
pub(super) fn holds(record: &Record, proof: &str, documents: &DidDocuments, notes: &mut Notes) {
    let check = |document: &DidDocument| {
        if document.key("atproto").is_err() {
            return Err(Unverified::NoKey(MissingKey::Repository(document.id().clone())));
        }
        let car = bytes(&proof.into()).ok_or(ProofError::NotBase64);
        let proved = car.and_then(|car| proves(&car, record, document));
        proved.map_err(|cause| Unverified::Invalid(cause.into()))
    };
    if let Err(cause) = documents.apply(record.uri.did(), notes, check) {
        notes.fail("repo-proof-invalid", cause.to_string());
    }
}

/// Whether `car` shows exactly this record under a commit signed by the document's owner.
pub(crate) fn proves(car: &[u8], record: &Record, owner: &DidDocument) -> Result<(), ProofError> {
    match verify_inclusion(car, &record.uri, owner)?.record {
        Some(held) if held.cid == record.cid => Ok(()),
        _ => Err(ProofError::NotHeld { owner: owner.id().clone(), uri: record.uri.clone().into() }),
    }
}

/// Those of the provider's earlier attestations whose addresses its repository proof happens to show.
pub(super) fn earlier_attestations(evidence: &Evidence, documents: &DidDocuments) -> Vec<AtUri> {
    let uri = &evidence.records.attestation.uri;
    let shown = || {
        let car = bytes(&evidence.attestation_proof.as_deref()?.into())?;
        Some(verify_inclusion(&car, uri, documents.find(uri.did())?).ok()?.neighbours)
    };
    shown().into_iter().flatten().filter(|other| other.collection() == uri.collection()).collect()
}
