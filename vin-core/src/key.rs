//! Signing and strict verification.

use std::cell::Cell;
use std::fmt;
use std::sync::LazyLock;

use curve25519_dalek::constants::EIGHT_TORSION;
use ed25519_dalek::{Signer, SigningKey, Verifier, VerifyingKey};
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
    /// Strict verification: it accepts exactly what `ed25519-dalek`'s `verify_strict` does, and so neither a key nor an
    /// `R` of small order.
    ///
    /// That function spends a seventh of its time on decoding `R` to learn its order. There is no need: `verify` passes
    /// only the canonical spelling of `R`, and just eight points are of small order.
    pub(crate) fn signed(&self, message: &[u8], signature: &Signature) -> bool {
        static SMALL_ORDER: LazyLock<[[u8; 32]; 8]> =
            LazyLock::new(|| EIGHT_TORSION.map(|point| point.compress().0));
        let signature = ed25519_dalek::Signature::from_bytes(signature.as_bytes());
        !SMALL_ORDER.contains(signature.r_bytes())
            && self.strong_point().is_some_and(|key| key.verify(message, &signature).is_ok())
    }

    /// Decoding a key adds a tenth to a verification, and signatures mostly come in runs under one key.
    fn strong_point(&self) -> Option<VerifyingKey> {
        thread_local!(static LAST: Cell<Option<VerifyingKey>> = const { Cell::new(None) });
        let decoded =
            || VerifyingKey::from_bytes(self.as_bytes()).ok().filter(|key| !key.is_weak());
        let known = LAST.get().filter(|key| key.as_bytes() == self.as_bytes());
        known.or_else(|| decoded().inspect(|key| LAST.set(Some(*key))))
    }
}

#[cfg(test)]
mod tests {
    use curve25519_dalek::{EdwardsPoint, Scalar};
    use sha2::{Digest, Sha512};

    use super::*;

    #[test]
    fn the_key_used_last_does_not_stand_in_for_another() {
        let [ours, other] = [[1; 32], [2; 32]].map(|seed| SecretKey::from_seed(&seed));
        let signature = ours.sign(b"text");
        let verdicts = [&ours, &other, &ours].map(|key| key.public().signed(b"text", &signature));
        assert_eq!(verdicts, [true, false, true]);
    }

    /// The key and the `R` each get every small-order part, with and without a part of prime order.
    #[test]
    fn verification_agrees_with_verify_strict_on_every_small_order_part() {
        let points = |secret: u8| {
            let whole = |secret| {
                EIGHT_TORSION
                    .map(|part| (secret, (EdwardsPoint::mul_base(&secret) + part).compress().0))
            };
            [Scalar::ZERO, secret.into()].map(whole).concat()
        };
        for (secret, key) in points(5) {
            let (reference, mut only_lax, mut strict) =
                (VerifyingKey::from_bytes(&key).unwrap(), 0, 0);
            for ((nonce, r), message) in
                points(9).into_iter().flat_map(|r| (0..24).map(move |byte| (r, [byte])))
            {
                let hash = Scalar::from_bytes_mod_order_wide(
                    &Sha512::digest([&r[..], &key, &message].concat()).into(),
                );
                let signature = ed25519_dalek::Signature::from_components(
                    r,
                    (nonce + hash * secret).to_bytes(),
                );
                let ours = NodeKey::from_bytes(key)
                    .signed(&message, &Signature::from_bytes(signature.to_bytes()));
                assert_eq!(ours, reference.verify_strict(&message, &signature).is_ok());
                strict += usize::from(ours);
                only_lax += usize::from(!ours && reference.verify(&message, &signature).is_ok());
            }
            assert!(only_lax > 0 && (strict > 0) == (secret != Scalar::ZERO));
        }
    }

    #[cfg(feature = "aws-lc")]
    #[test]
    fn both_libraries_make_the_same_signature() {
        let key = SecretKey::from_seed(&[3; 32]);
        assert!(key.faster.is_some());
        assert_eq!(*key.sign(b"text").as_bytes(), key.key.sign(b"text").to_bytes());
    }
}
