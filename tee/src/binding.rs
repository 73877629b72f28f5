//! What a quote's `report_data` binds: the node key, a caller's nonce, and the key that prompts are encrypted to.

use sha2::{Digest, Sha256};

/// How a nonce begins that asks for the encryption key.
const ASKS_FOR_KEY: &[u8; 16] = b"vin.ehbp.key.v0:";

/// The 64 bytes that bind a node key, and a caller's nonce if there is one, into a quote.
pub fn report_data(node_key: &[u8; 32], nonce: Option<&[u8; 32]>) -> [u8; 64] {
    binding(node_key, None, nonce)
}

/// A nonce for which a node's quote also binds its encryption key, if its code has one.
///
/// The request is part of the nonce, and so of the quote. A party in between could drop a parameter, but cannot get
/// such a node to quote this nonce without the key.
pub fn encryption_nonce(random: &[u8; 16]) -> [u8; 32] {
    let mut nonce = [0; 32];
    let (request, rest) = nonce.split_at_mut(16);
    request.copy_from_slice(ASKS_FOR_KEY);
    rest.copy_from_slice(random);
    nonce
}

pub(crate) fn asks_for_encryption_key(nonce: &[u8; 32]) -> bool {
    nonce.starts_with(ASKS_FOR_KEY)
}

pub(crate) fn binding(
    node_key: &[u8; 32],
    encryption_key: Option<&[u8; 32]>,
    nonce: Option<&[u8; 32]>,
) -> [u8; 64] {
    let keys = match encryption_key {
        None => Sha256::new_with_prefix("vin.attestation.v0").chain_update(node_key),
        Some(key) => {
            Sha256::new_with_prefix("vin.attestation.v1").chain_update(node_key).chain_update(key)
        }
    };
    let mut data = [0; 64];
    let (key_half, nonce_half) = data.split_at_mut(32);
    key_half.copy_from_slice(&keys.finalize());
    nonce_half.copy_from_slice(nonce.unwrap_or(&[0; 32]));
    data
}
