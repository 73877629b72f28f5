//! Fixed-size byte strings, each with exactly one spelling on the wire.

use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use sha2::{Digest as _, Sha256};

/// Text that does not spell the value expected.
#[derive(Clone, Debug, thiserror::Error)]
#[error("expected {0}")]
pub struct EncodingError(&'static str);

/// The operating system gave no random bytes.
#[derive(Clone, Debug, thiserror::Error)]
#[error("the system's random number generator failed: {0}")]
pub struct RandomError(getrandom::Error);

pub(crate) fn random<const N: usize>() -> Result<[u8; N], RandomError> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map_err(RandomError)?;
    Ok(bytes)
}

fn from_hex<const N: usize>(text: &str) -> Option<[u8; N]> {
    // The library also takes capitals, and `0x` before the digits.
    let has_capital = text.bytes().fold(false, |found, byte| found | byte.is_ascii_uppercase());
    const_hex::decode_to_array(text).ok().filter(|_| text.len() == 2 * N && !has_capital)
}

fn to_base64(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

fn from_base64<const N: usize>(text: &str) -> Option<[u8; N]> {
    let mut bytes = [0; N];
    (URL_SAFE_NO_PAD.decode_slice(text, &mut bytes) == Ok(N)).then_some(bytes)
}

macro_rules! byte_string {
    ($(#[$doc:meta])* $name:ident[$size:literal], $encode:path, $decode:path, $spelling:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
        pub struct $name([u8; $size]);

        impl $name {
            /// Wraps raw bytes.
            pub const fn from_bytes(bytes: [u8; $size]) -> Self {
                Self(bytes)
            }

            /// The raw bytes.
            pub const fn as_bytes(&self) -> &[u8; $size] {
                &self.0
            }
        }

        impl FromStr for $name {
            type Err = EncodingError;

            fn from_str(text: &str) -> Result<Self, EncodingError> {
                $decode(text).map(Self).ok_or(EncodingError($spelling))
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&$encode(self.0))
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }

        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.serialize_str(&$encode(self.0))
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
            }
        }

        impl From<$name> for serde_json::Value {
            fn from(value: $name) -> Self {
                Self::String($encode(value.0))
            }
        }
    };
}

byte_string! {
    /// A SHA-256 hash, in lower-case hex.
    Digest[32], const_hex::encode, from_hex, "a SHA-256 hash: 64 lower-case hex digits"
}
byte_string! {
    /// The Ed25519 public key of a node or an orchestrator, in unpadded base64url.
    NodeKey[32], to_base64, from_base64, "an Ed25519 public key: 43 base64url characters"
}
byte_string! {
    /// The 16 random bytes that make a receipt unique, in unpadded base64url.
    Nonce[16], to_base64, from_base64, "a nonce: 22 base64url characters"
}
byte_string! {
    /// An Ed25519 signature, in unpadded base64url.
    Signature[64], to_base64, from_base64, "an Ed25519 signature: 86 base64url characters"
}

impl Digest {
    /// The hash of some bytes, or of a text's UTF-8.
    pub fn of(bytes: impl AsRef<[u8]>) -> Self {
        Self(Sha256::digest(bytes).into())
    }

    /// The hash of a value's canonical JSON: what the protocol calls a commitment.
    pub fn of_json(value: &serde_json::Value) -> Self {
        Self::of(crate::json::canonical(value))
    }
}

impl Nonce {
    /// A fresh nonce.
    pub fn random() -> Result<Self, RandomError> {
        random().map(Self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_has_one_spelling() {
        assert!("AAAAAAAAAAAAAAAAAAAAAA".parse::<Nonce>().is_ok());
        // These decode to the same bytes elsewhere, and would slip past a replay window keyed by text.
        assert!("AAAAAAAAAAAAAAAAAAAAAB".parse::<Nonce>().is_err());
        assert!("AAAAAAAAAAAAAAAAAAAAAA==".parse::<Nonce>().is_err());
        assert!("ab".repeat(32).parse::<Digest>().is_ok());
        assert!("AB".repeat(32).parse::<Digest>().is_err());
        for digits in [31, 32] {
            assert!(format!("0x{}", "ab".repeat(digits)).parse::<Digest>().is_err());
        }
        assert!(["A".repeat(20), "A".repeat(24)].iter().all(|text| text.parse::<Nonce>().is_err()));
    }
}
