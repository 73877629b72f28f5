//! Signing and strict verification.

use std::fmt;

use ed25519_dalek::{Signer, SigningKey, VerifyingKey};
use zeroize::Zeroizing;

use crate::bytes::{NodeKey, RandomError, Signature, random};

/// The Ed25519 signing key of a node or an orchestrator.
#[derive(Clone)]
pub struct SecretKey {
    pub(crate) key: SigningKey,
    /// The same key in a library that makes the same signatures in half the time.
    #[cfg(feature = "aws-lc")]
    faster: Option<std::sync::Arc<aws_lc_rs::signature::Ed25519KeyPair>>,
}

impl SecretKey {
    /// A fresh key.
    pub fn generate() -> Result<Self, RandomError> {
        Ok(Self::from_seed(&Zeroizing::new(random()?)))
    }

    /// The key with this 32-byte seed.
    pub fn from_seed(seed: &[u8; 32]) -> Self {
        Self {
            key: SigningKey::from_bytes(seed),
            #[cfg(feature = "aws-lc")]
            faster: aws_lc_rs::signature::Ed25519KeyPair::from_seed_unchecked(seed)
                .ok()
                .map(Into::into),
        }
    }

    /// The key that others verify with.
    pub fn public(&self) -> NodeKey {
        NodeKey::from_bytes(self.key.verifying_key().to_bytes())
    }

    pub(crate) fn sign(&self, message: &[u8]) -> Signature {
        #[cfg(feature = "aws-lc")]
        if let Some(bytes) = self
            .faster
            .as_ref()
            .and_then(|key| key.try_sign(message).ok()?.as_ref().try_into().ok())
        {
            return Signature::from_bytes(bytes);
        }
        Signature::from_bytes(self.key.sign(message).to_bytes())
    }
}

impl fmt::Debug for SecretKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SecretKey({})", self.public())
    }
}

impl NodeKey {
    /// Strict verification, which accepts neither a key nor an `R` of small order.
    pub(crate) fn signed(&self, message: &[u8], signature: &Signature) -> bool {
        let signature = ed25519_dalek::Signature::from_bytes(signature.as_bytes());
        VerifyingKey::from_bytes(self.as_bytes())
            .and_then(|key| key.verify_strict(message, &signature))
            .is_ok()
    }
}

#[cfg(test)]
mod tests {
    use ed25519_dalek::Verifier;

    use super::*;

    /// With the neutral point as the key and as `R`, and zero as `s`, the equation holds for any text.
    #[test]
    fn a_signature_that_anyone_can_make_is_refused() {
        let mut neutral = [0; 32];
        neutral[0] = 1;
        let forged = ed25519_dalek::Signature::from_components(neutral, [0; 32]);
        let lax = VerifyingKey::from_bytes(&neutral).unwrap().verify(b"text", &forged);
        assert!(lax.is_ok());

        let forged = Signature::from_bytes(forged.to_bytes());
        assert!(!NodeKey::from_bytes(neutral).signed(b"text", &forged));
    }

    #[cfg(feature = "aws-lc")]
    #[test]
    fn both_libraries_make_the_same_signature() {
        let key = SecretKey::from_seed(&[3; 32]);
        assert!(key.faster.is_some());
        assert_eq!(*key.sign(b"text").as_bytes(), key.key.sign(b"text").to_bytes());
    }
}
