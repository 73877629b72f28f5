//! The node key's word on the key that prompts are encrypted to.
//!
//! It has no expiry: an encryption key is either derived from the node key, or lost when its process ends.

use serde_json::json;
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use crate::bytes::{NodeKey, Signature};
use crate::json::canonical;
use crate::key::SecretKey;

fn statement(key: &[u8; 32]) -> Vec<u8> {
    canonical(&json!({"schema": "vin.encryption_key.v0", "key": const_hex::encode(key)}))
}

impl SecretKey {
    /// The seed of an encryption key that every holder of this key arrives at.
    ///
    /// It is the SHA-256 of `vin.encryption_seed.v0` and this key's seed. It is a secret: whoever
    /// has it can read the prompts that are sent to the node.
    pub fn encryption_seed(&self) -> Zeroizing<[u8; 32]> {
        let hash = Sha256::new_with_prefix("vin.encryption_seed.v0");
        Zeroizing::new(hash.chain_update(self.key.as_bytes()).finalize().into())
    }

    /// Signs that this X25519 key is the node's own.
    ///
    /// The message is the canonical JSON of `{"schema": "vin.encryption_key.v0", "key": HEX}`, with
    /// the key in lower-case hex. It has no expiry.
    pub fn sign_encryption_key(&self, key: &[u8; 32]) -> Signature {
        self.sign(&statement(key))
    }
}

impl NodeKey {
    /// Whether this key signed that the X25519 key is its own, with [`SecretKey::sign_encryption_key`].
    pub fn signed_encryption_key(&self, key: &[u8; 32], signature: &Signature) -> bool {
        self.signed(&statement(key), signature)
    }
}
