//! Records under the signature of their owner's repository.

use vin_atproto::{AtUri, DidDocument, Record, verify_inclusion};

use super::documents::{Documents, Doubt};
use super::records::Chain;
use crate::Evidence;
use crate::report::Notes;
use crate::signature::bytes;

/// Record signatures name no DID. Only the repository's own signature ties the attestation's key to one.
pub(super) fn provider(
    Chain { attestation, .. }: &Chain,
    evidence: &Evidence,
    documents: &Documents,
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
pub(super) fn holds(record: &Record, proof: &str, documents: &Documents, notes: &mut Notes) {
    let check = |document: &DidDocument| {
        if document.key("atproto").is_err() {
            let owner = document.id();
            return Err(Doubt::NoKey(format!("the DID document of {owner} has no repository key")));
        }
        let car = bytes(&proof.into()).ok_or("the repository proof is not base64".to_owned());
        car.and_then(|car| proves(&car, record, document)).map_err(Doubt::Invalid)
    };
    if let Err(cause) = documents.apply(record.uri.did(), notes, check) {
        notes.fail("repo-proof-invalid", cause);
    }
}

/// Whether `car` shows exactly this record under a commit signed by the document's owner.
pub(crate) fn proves(car: &[u8], record: &Record, owner: &DidDocument) -> Result<(), String> {
    match verify_inclusion(car, &record.uri, owner).map_err(|error| error.to_string())?.record {
        Some(held) if held.cid == record.cid => Ok(()),
        _ => Err(format!("the signed repository of {} does not hold {}", owner.id(), record.uri)),
    }
}

/// Those of the provider's earlier attestations whose addresses its repository proof happens to show.
pub(super) fn earlier_attestations(evidence: &Evidence, documents: &Documents) -> Vec<AtUri> {
    let uri = &evidence.records.attestation.uri;
    let shown = || {
        let car = bytes(&evidence.attestation_proof.as_deref()?.into())?;
        Some(verify_inclusion(&car, uri, documents.find(uri.did())?).ok()?.neighbours)
    };
    shown().into_iter().flatten().filter(|other| other.collection() == uri.collection()).collect()
}
