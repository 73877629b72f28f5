//! The key that buyers encrypt their prompts to.

use vin_core::{SecretKey, Signature};

pub(crate) struct Encryption {
    pub(crate) key: vin_ehbp::SecretKey,
    /// By the node key.
    pub(crate) signature: Signature,
}

/// How long an encryption key lasts.
#[derive(Clone, Copy)]
pub(crate) enum Lifetime {
    /// Only this process ever holds it, so not even whoever can read the node key opens a recorded call.
    Process,
    /// Every replica has the same one, at every start.
    NodeKey,
}

impl Encryption {
    pub(crate) fn new(node_key: &SecretKey, lifetime: Lifetime) -> anyhow::Result<Self> {
        let seed = match lifetime {
            Lifetime::Process => SecretKey::generate()?.encryption_seed(),
            Lifetime::NodeKey => node_key.encryption_seed(),
        };
        let key = vin_ehbp::SecretKey::derive(&seed);
        Ok(Self { signature: node_key.sign_encryption_key(key.public().as_bytes()), key })
    }
}
