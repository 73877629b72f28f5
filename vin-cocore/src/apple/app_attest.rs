//! App Attest: an attestation's `appAttest` object.

use jiff::Timestamp;
use serde_json::Value;
use sha2::{Digest, Sha256};

use super::{APP_ID, cbor_field, chain};
use crate::codes;
use crate::signature::{Key, bytes};

const NONCE: &str = "1.2.840.113635.100.8.2";
/// `SEQUENCE { [1] { OCTET STRING (32) } }`
const NONCE_HEADER: [u8; 6] = [0x30, 0x24, 0xa1, 0x22, 0x04, 0x20];
const PRODUCTION_AAGUID: &[u8; 16] = b"appattest\0\0\0\0\0\0\0";
const HAS_CREDENTIAL: u8 = 0x40;

/// Checks that Apple attested co/core's agent, and that the agent committed to `key`.
pub(crate) fn verify(
    evidence: &Value,
    key: &Key,
    root: &[u8],
    at: Timestamp,
) -> Result<(), &'static str> {
    let field = |name| evidence.get(name).and_then(bytes).ok_or(codes::SHAPE);
    let object: ciborium::Value =
        ciborium::from_reader(field("object")?.as_slice()).map_err(|_| "cbor")?;
    ensure(
        cbor_field(&object, "fmt").and_then(|fmt| fmt.as_text()) == Some("apple-appattest"),
        "bad-fmt",
    )?;
    let (certificates, auth_data) = statement(&object).ok_or(codes::SHAPE)?;
    let leaf = chain::verify(&certificates, root, at)?;

    let nonce = leaf.extension(NONCE).ok_or("no-nonce-extension")?;
    let nonce = nonce.strip_prefix(&NONCE_HEADER).ok_or("bad-nonce-extension")?;
    ensure(*nonce == *Sha256::digest([auth_data, &key.digest()].concat()), "nonce-mismatch")?;

    let (app, rest) = auth_data.split_first_chunk::<32>().ok_or(codes::SHORT_AUTH_DATA)?;
    let ([flags, _counter @ ..], rest) =
        rest.split_first_chunk::<5>().ok_or(codes::SHORT_AUTH_DATA)?;
    ensure(*app == *Sha256::digest(APP_ID), "app-id-mismatch")?;
    ensure(flags & HAS_CREDENTIAL != 0, "no-attested-credential-data")?;
    let (aaguid, rest) = rest.split_first_chunk::<16>().ok_or(codes::SHORT_AUTH_DATA)?;
    ensure(aaguid == PRODUCTION_AAGUID, "bad-aaguid")?;
    let (length, rest) = rest.split_first_chunk::<2>().ok_or(codes::SHORT_AUTH_DATA)?;
    let credential =
        rest.get(..usize::from(u16::from_be_bytes(*length))).ok_or(codes::SHORT_AUTH_DATA)?;
    ensure(*credential == *Sha256::digest(leaf.key()), "cred-id-mismatch")?;
    ensure(credential == field("keyId")?, "key-id-mismatch")
}

fn statement(object: &ciborium::Value) -> Option<(Vec<Vec<u8>>, &[u8])> {
    let x5c = cbor_field(cbor_field(object, "attStmt")?, "x5c")?.as_array()?;
    let certificates = x5c.iter().map(|der| der.as_bytes().cloned()).collect::<Option<_>>()?;
    Some((certificates, cbor_field(object, "authData")?.as_bytes()?))
}

fn ensure(holds: bool, code: &'static str) -> Result<(), &'static str> {
    if holds { Ok(()) } else { Err(code) }
}
