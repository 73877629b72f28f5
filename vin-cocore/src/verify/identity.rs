//! The checks that need a key from a DID document.

use serde_json::json;
use vin_atproto::{Did, DidDocument, Record, verify_inclusion};

use super::Chain;
use crate::canonical::{canonical, signed_text};
use crate::report::Notes;
use crate::signature::{Key, bytes};
use crate::{Evidence, Verifier};

pub(super) struct Documents<'a> {
    pub(super) verifier: &'a Verifier,
    pub(super) evidence: &'a Evidence,
}

impl Documents<'_> {
    /// Record signatures name no DID. Only the repository's own signature ties the attestation's key to one.
    pub(super) fn provider(&self, Chain { attestation, .. }: &Chain, notes: &mut Notes) {
        let Some(proof) = &self.evidence.attestation_proof else {
            let message =
                format!("no repository proof ties the signing key to {}", attestation.owner());
            return notes.warn("no-repo-proof", message);
        };
        let check = |document: &DidDocument| {
            let proof =
                bytes(&proof.as_str().into()).ok_or("the repository proof is not base64")?;
            proves(&proof, attestation.record, document)
        };
        if self.shows(attestation.owner(), "repo-proof-invalid", notes, check) {
            notes.done();
        }
    }

    pub(super) fn countersignature(&self, Chain { receipt, .. }: &Chain, notes: &mut Notes) {
        const INVALID: &str = "brokerage-countersignature-invalid";
        let Some(witness) = &receipt.brokerage_countersignature else { return };
        let authority = &witness.authority;
        let trusted = self.verifier.names_brokerage(authority);
        let at_hand = self.verifier.brokerages.is_empty() && self.find(authority).is_some();
        if !trusted && !at_hand {
            return notes.fail(
                INVALID,
                format!("the receipt is countersigned by {authority}, not a trusted brokerage"),
            );
        }
        let signed = json!({
            "attestation": receipt.attestation.uri,
            "authority": authority,
            "jobCid": receipt.job.cid,
            "jobUri": receipt.job.uri,
            "machineId": witness.machine_id,
            "nonce": witness.nonce,
            "requester": receipt.requester,
        });
        let check = |document: &DidDocument| match (canonical(&signed), bytes(&witness.sig)) {
            (Ok(text), Some(sig))
                if Key::all_in(document).any(|key| key.signed_der(text.as_bytes(), &sig)) =>
            {
                Ok(())
            }
            _ => Err(format!("{authority} did not countersign this job")),
        };
        match self.shows(authority, INVALID, notes, check) {
            true if trusted => notes.done(),
            // Knowing a DID's key is not trusting it as a witness: a provider could countersign for itself.
            true => notes.warn(
                "brokerage-not-named",
                format!("{authority} countersigned, but is no trusted brokerage"),
            ),
            false => {}
        }
    }

    pub(super) fn settlement_signature(&self, chain: &Chain, notes: &mut Notes) {
        let Some(settlement) = &chain.settlement else { return };
        let Some(sig) = &settlement.sig else {
            return notes.warn("settlement-unsigned", "the exchange did not sign its settlement");
        };
        let exchange = settlement.owner();
        let check = |document: &DidDocument| match signed_text(&settlement.record.value, &["sig"]) {
            Ok(text) if Key::all_in(document).any(|key| key.signed_es256(&text, sig)) => Ok(()),
            _ => Err(format!("{exchange} did not sign this settlement")),
        };
        if self.shows(exchange, "settlement-signature-invalid", notes, check) {
            notes.done();
        }
    }

    /// Whether `check` holds under a document that the verifier trusts.
    ///
    /// A forger would supply a document with its own key, so one from the evidence can fail a check but not pass it.
    fn shows(
        &self,
        did: &Did,
        code: &str,
        notes: &mut Notes,
        check: impl FnOnce(&DidDocument) -> Result<(), String>,
    ) -> bool {
        let own = |document: &DidDocument| match document.id() == did {
            true => check(document),
            false => Err(format!("the DID document given for {did} is another DID's")),
        };
        match self.find(did).map(own) {
            Some(Ok(())) if self.pinned(did).is_some() => return true,
            Some(Ok(())) => notes.warn(
                "did-document-unpinned",
                format!(
                    "the signature matches the DID document of {did} that came with the records, \
                     but that document is its sender's word, not proof; pin one to check it"
                ),
            ),
            Some(Err(cause)) => notes.fail(code, cause),
            None => notes.warn(
                "did-document-missing",
                format!("there is no DID document of {did} to check against"),
            ),
        }
        false
    }

    fn find(&self, did: &Did) -> Option<&DidDocument> {
        self.pinned(did).or_else(|| self.evidence.did_documents.get(did))
    }

    fn pinned(&self, did: &Did) -> Option<&DidDocument> {
        self.verifier.did_documents.iter().find(|document| document.id() == did)
    }
}

/// Whether `car` shows exactly this record under a commit signed by the document's owner.
pub(crate) fn proves(car: &[u8], record: &Record, owner: &DidDocument) -> Result<(), String> {
    match verify_inclusion(car, &record.uri, owner).map_err(|error| error.to_string())?.record {
        Some(held) if held.cid == record.cid => Ok(()),
        _ => Err(format!("the signed repository of {} does not hold this attestation", owner.id())),
    }
}
