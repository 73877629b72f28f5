//! A receipt's commitments to what only the party that sealed the prompt has seen.

use serde_json::Value;
use sha2::{Digest, Sha256};

use super::records::ReceiptChain;
use crate::appraisal::session_gap;
use crate::report::Notes;
use crate::signature::bytes;
use crate::{Evidence, Session};

pub(super) fn output_cipher(
    ReceiptChain { receipt, .. }: &ReceiptChain,
    evidence: &Evidence,
    notes: &mut Notes,
) {
    match (&receipt.output_cipher_commitment, &evidence.output_cipher) {
        (None, None) => {}
        (None, Some(_)) => notes.skip("the receipt does not commit to the sealed reply"),
        (Some(_), None) => {
            notes.skip("no sealed reply was given; through the chat API only co/core sees it")
        }
        (Some(signed), Some(sealed)) => {
            let holds =
                bytes(&sealed.as_str().into()).is_some_and(|sealed| hashes_to(&sealed, signed));
            let message = "the sealed reply does not hash to the receipt's outputCipherCommitment";
            notes.expect(holds, "output-cipher-mismatch", message);
            notes.done();
        }
    }
}

pub(super) fn session_key(
    ReceiptChain { receipt, attestation, .. }: &ReceiptChain,
    evidence: &Evidence,
    notes: &mut Notes,
) {
    let (signed, key) = match (&receipt.session_key_commitment, &evidence.session_key) {
        (None, None) => return,
        (None, Some(_)) => return notes.skip("the receipt does not commit to a session key"),
        (Some(_), None) => {
            return notes.skip("no session key was given; only its requester has it");
        }
        (Some(signed), Some(key)) => (signed, key),
    };
    let text = |name| key.get(name).and_then(Value::as_str).unwrap_or_default();
    let nonce = receipt.session_nonce.as_deref().unwrap_or(text("nonce"));
    let session = Session {
        key: key.clone(),
        nonce: nonce.to_owned(),
        attestation_cid: attestation.record.cid.to_string(),
    };
    if let Some(code) = session_gap(&attestation.record.value, &session) {
        notes.fail(
            code,
            "the provider did not sign this session key for the receipt's nonce and attestation",
        );
    }
    // The lexicon does not say whether the two are hashed as bytes or as written, and no agent writes the field yet.
    let public_key = text("ephemeralPubKey");
    let keys = [bytes(&public_key.into()), Some(public_key.into())];
    let nonces = [hex::decode(nonce).ok(), Some(nonce.into())];
    let is_committed = |key: &Vec<u8>| {
        nonces.iter().flatten().any(|nonce| hashes_to(&[&key[..], nonce].concat(), signed))
    };
    let message = "the session key and its nonce do not hash to the receipt's sessionKeyCommitment";
    notes.expect(keys.iter().flatten().any(is_committed), "session-key-mismatch", message);
    notes.done();
}

fn hashes_to(bytes: &[u8], commitment: &str) -> bool {
    hex::encode(Sha256::digest(bytes)) == commitment
}
