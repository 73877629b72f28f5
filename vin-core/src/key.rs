//! Signing and strict verification.

use std::cell::Cell;
use std::fmt;

use ed25519_dalek::{Signer, SigningKey, VerifyingKey};
use zeroize::Zeroizing;

use crate::bytes::{NodeKey, RandomError, Signature, random};

/// The Ed25519 signing key of a node or an orchestrator.
#[derive(Clone)]
pub struct SecretKey(pub(crate) SigningKey);

impl SecretKey {
    /// A fresh key.
    pub fn generate() -> Result<Self, RandomError> {
        Ok(Self::from_seed(&Zeroizing::new(random()?)))
    }

    /// The key with this 32-byte seed.
    pub fn from_seed(seed: &[u8; 32]) -> Self {
        Self(SigningKey::from_bytes(seed))
    }

    /// The key that others verify with.
    pub fn public(&self) -> NodeKey {
        NodeKey::from_bytes(self.0.verifying_key().to_bytes())
    }

    pub(crate) fn sign(&self, message: &[u8]) -> Signature {
        Signature::from_bytes(self.0.sign(message).to_bytes())
    }
}

impl fmt::Debug for SecretKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SecretKey({})", self.public())
    }
}

impl NodeKey {
    /// Strict verification: a small-order key, which would accept any message, accepts none.
    pub(crate) fn signed(&self, message: &[u8], signature: &Signature) -> bool {
        let signature = ed25519_dalek::Signature::from_bytes(signature.as_bytes());
        self.point().is_some_and(|key| key.verify_strict(message, &signature).is_ok())
    }

    /// Decoding a key adds a tenth to a verification, and signatures mostly come in runs under one key.
    fn point(&self) -> Option<VerifyingKey> {
        thread_local!(static LAST: Cell<Option<VerifyingKey>> = const { Cell::new(None) });
        let known = LAST.get().filter(|key| key.as_bytes() == self.as_bytes());
        known.or_else(|| VerifyingKey::from_bytes(self.as_bytes()).ok().inspect(|key| LAST.set(Some(*key))))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_key_used_last_does_not_stand_in_for_another() {
        let [ours, other] = [[1; 32], [2; 32]].map(|seed| SecretKey::from_seed(&seed));
        let signature = ours.sign(b"text");
        let verdicts = [&ours, &other, &ours].map(|key| key.public().signed(b"text", &signature));
        assert_eq!(verdicts, [true, false, true]);
    }

    #[test]
    fn the_identity_point_signs_nothing() {
        let (mut key, mut signature) = ([0; 32], [0; 64]);
        (key[0], signature[0]) = (1, 1);
        assert!(!NodeKey::from_bytes(key).signed(b"anything", &Signature::from_bytes(signature)));
    }
}
