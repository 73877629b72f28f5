//! A key's word on where it answers. A relay can pass on receipts, but cannot get this for its own URL.
//!
//! The signature is `endpoint_sig` in the `VIN` service of the node's registration file.

use serde_json::json;

use crate::bytes::{NodeKey, Signature};
use crate::json::canonical;
use crate::key::SecretKey;

fn statement(endpoint: &str) -> Vec<u8> {
    canonical(&json!({"schema": "vin.endpoint.v0", "endpoint": endpoint}))
}

impl SecretKey {
    /// Signs that this URL is the node's own.
    ///
    /// The message is the canonical JSON of `{"schema": "vin.endpoint.v0", "endpoint": URL}`.
    pub fn sign_endpoint(&self, endpoint: &str) -> Signature {
        self.sign(&statement(endpoint))
    }
}

impl NodeKey {
    /// Whether this key signed that the URL is its own, with [`SecretKey::sign_endpoint`].
    ///
    /// The URL is not normalised: it must be spelled as it was signed.
    pub fn signed_endpoint(&self, endpoint: &str, signature: &Signature) -> bool {
        self.signed(&statement(endpoint), signature)
    }
}
