//! The two curves that AT Protocol signs with.

use std::fmt;
use std::io::ErrorKind;
use std::path::Path;
use std::str::FromStr;

use p256::ecdsa::signature::{Signer, Verifier};
use vin_support::files;
use zeroize::Zeroizing;

use crate::error::{Error, quoted};

/// A curve for ECDSA with SHA-256.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Curve {
    /// NIST P-256.
    P256,
    /// secp256k1.
    K256,
}

impl Curve {
    /// The multicodec prefix of a public key.
    fn public_prefix(self) -> [u8; 2] {
        match self {
            Self::P256 => [0x80, 0x24],
            Self::K256 => [0xe7, 0x01],
        }
    }

    /// The multicodec prefix of a private key.
    fn private_prefix(self) -> [u8; 2] {
        match self {
            Self::P256 => [0x86, 0x26],
            Self::K256 => [0x81, 0x26],
        }
    }

    fn split(bytes: &[u8], prefix: fn(Self) -> [u8; 2]) -> Option<(Self, &[u8])> {
        [Self::P256, Self::K256]
            .into_iter()
            .find_map(|curve| Some((curve, bytes.strip_prefix(&prefix(curve))?)))
    }
}

/// Decodes `z…`. The length is bounded first, since base58 takes quadratic time.
pub(crate) fn from_multibase(text: &str) -> Option<Vec<u8>> {
    bs58::decode(text.strip_prefix('z').filter(|digits| digits.len() <= 128)?).into_vec().ok()
}

/// A public key. As text it is a `did:key`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PublicKey(Public);

#[derive(Debug, Clone, PartialEq, Eq)]
enum Public {
    P256(p256::ecdsa::VerifyingKey),
    K256(k256::ecdsa::VerifyingKey),
}

impl PublicKey {
    pub(crate) fn from_point(curve: Curve, sec1: &[u8]) -> Option<Self> {
        Some(Self(match curve {
            Curve::P256 => Public::P256(p256::ecdsa::VerifyingKey::from_sec1_bytes(sec1).ok()?),
            Curve::K256 => Public::K256(k256::ecdsa::VerifyingKey::from_sec1_bytes(sec1).ok()?),
        }))
    }

    pub(crate) fn from_multikey(text: &str) -> Option<Self> {
        let bytes = from_multibase(text)?;
        let (curve, point) =
            Curve::split(&bytes, Curve::public_prefix).filter(|(_, point)| point.len() == 33)?;
        Self::from_point(curve, point)
    }

    /// The key's curve.
    pub fn curve(&self) -> Curve {
        match self.0 {
            Public::P256(_) => Curve::P256,
            Public::K256(_) => Curve::K256,
        }
    }

    /// The compressed SEC1 point, 33 bytes.
    pub fn to_sec1_bytes(&self) -> Vec<u8> {
        match &self.0 {
            Public::P256(key) => key.to_sec1_point(true).as_bytes().to_vec(),
            Public::K256(key) => key.to_sec1_point(true).as_bytes().to_vec(),
        }
    }

    /// Checks a signature in the one form that AT Protocol allows: 64 bytes, `r` then a low `s`.
    pub(crate) fn verify(&self, message: &[u8], signature: &[u8]) -> Result<(), Error> {
        let malformed = |_| Error::invalid("the signature is not 64 bytes of r and s");
        let (low, holds) = match &self.0 {
            Public::P256(key) => {
                let signature = p256::ecdsa::Signature::from_slice(signature).map_err(malformed)?;
                (signature.normalize_s() == signature, key.verify(message, &signature).is_ok())
            }
            Public::K256(key) => {
                let signature = k256::ecdsa::Signature::from_slice(signature).map_err(malformed)?;
                (signature.normalize_s() == signature, key.verify(message, &signature).is_ok())
            }
        };
        match (low, holds) {
            (false, _) => Err(Error::invalid("the signature is not in low-S form")),
            (_, false) => Err(Error::invalid("the signature does not match")),
            _ => Ok(()),
        }
    }
}

impl FromStr for PublicKey {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let key = text.strip_prefix("did:key:").and_then(Self::from_multikey);
        key.ok_or_else(|| {
            Error::Invalid(format!("{} is not a P-256 or K-256 did:key", quoted(text)))
        })
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let bytes = [self.curve().public_prefix().as_slice(), &self.to_sec1_bytes()].concat();
        write!(out, "did:key:z{}", bs58::encode(bytes).into_string())
    }
}

/// A private key for attestations. Its file is one line: the key as a Multikey, whose prefix names the format.
#[derive(Clone)]
pub struct SigningKey(Private);

#[derive(Clone)]
enum Private {
    P256(p256::ecdsa::SigningKey),
    K256(k256::ecdsa::SigningKey),
}

impl SigningKey {
    /// The key with this 32-byte secret scalar.
    pub fn from_bytes(curve: Curve, secret: &[u8]) -> Result<Self, Error> {
        let key = match curve {
            Curve::P256 => p256::ecdsa::SigningKey::from_slice(secret).map(Private::P256),
            Curve::K256 => k256::ecdsa::SigningKey::from_slice(secret).map(Private::K256),
        };
        key.ok()
            .filter(|_| secret.len() == 32)
            .map(Self)
            .ok_or_else(|| Error::invalid("not a private key on this curve"))
    }

    /// Makes a key and saves it, readable by its owner only. An existing file is never replaced.
    pub fn create(path: &Path, curve: Curve) -> Result<Self, Error> {
        let failed = |cause: &dyn fmt::Display| Error::File(format!("{}: {cause}", path.display()));
        let mut secret = Zeroizing::new([0; 32]);
        let key = loop {
            getrandom::fill(secret.as_mut_slice()).map_err(|error| failed(&error))?;
            if let Ok(key) = Self::from_bytes(curve, secret.as_slice()) {
                break key;
            }
        };
        let bytes = Zeroizing::new([curve.private_prefix().as_slice(), secret.as_slice()].concat());
        let digits = Zeroizing::new(bs58::encode(bytes.as_slice()).into_string());
        match files::create(path, Zeroizing::new(["z", &digits, "\n"].concat()).as_bytes()) {
            Ok(()) => Ok(key),
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                Err(failed(&"exists already, and is left as it is"))
            }
            Err(error) => {
                Err(failed(&format_args!("cannot write the key or make its folder: {error}")))
            }
        }
    }

    /// Reads a key file.
    pub fn load(path: &Path) -> Result<Self, Error> {
        let text =
            Zeroizing::new(files::read_text(path).map_err(|error| Error::File(error.to_string()))?);
        let text = text.trim();
        let bytes = Zeroizing::new(
            from_multibase(text.strip_prefix("did:key:").unwrap_or(text)).unwrap_or_default(),
        );
        let key = Curve::split(&bytes, Curve::private_prefix)
            .and_then(|(curve, secret)| Self::from_bytes(curve, secret).ok());
        key.ok_or_else(|| {
            let name = files::display_name(path);
            Error::File(format!("{name}: not a private P-256 or K-256 Multikey (z…); restore the file or name another"))
        })
    }

    /// Reads a key file, making a P-256 key first if there is no file.
    pub fn load_or_create(path: &Path) -> Result<Self, Error> {
        if path.symlink_metadata().is_ok() {
            return Self::load(path);
        }
        // Another process may make the file at the same moment; then its key is the one to use.
        Self::create(path, Curve::P256).or_else(|error| Self::load(path).or(Err(error)))
    }

    /// The public half.
    pub fn public_key(&self) -> PublicKey {
        PublicKey(match &self.0 {
            Private::P256(key) => Public::P256(*key.verifying_key()),
            Private::K256(key) => Public::K256(*key.verifying_key()),
        })
    }

    /// A deterministic (RFC 6979) low-S signature.
    pub(crate) fn sign(&self, message: &[u8]) -> Vec<u8> {
        match &self.0 {
            Private::P256(key) => {
                Signer::<p256::ecdsa::Signature>::sign(key, message).normalize_s().to_vec()
            }
            Private::K256(key) => {
                Signer::<k256::ecdsa::Signature>::sign(key, message).normalize_s().to_vec()
            }
        }
    }
}

impl fmt::Debug for SigningKey {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "SigningKey({})", self.public_key())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_curves_sign_and_their_did_key_verifies() {
        for curve in [Curve::P256, Curve::K256] {
            let key = SigningKey::from_bytes(curve, &[7; 32]).unwrap();
            let public: PublicKey = key.public_key().to_string().parse().unwrap();
            for message in 0..16 {
                assert_eq!(public.verify(&[message], &key.sign(&[message])), Ok(()));
            }
            assert!(public.verify(b"other", &key.sign(b"this")).is_err());
        }
    }

    #[test]
    fn the_high_s_twin_of_a_good_signature_is_refused() {
        let key = SigningKey::from_bytes(Curve::P256, &[7; 32]).unwrap();
        let (r, s) =
            p256::ecdsa::Signature::from_slice(&key.sign(b"text")).unwrap().split_scalars();
        let twin = p256::ecdsa::Signature::from_scalars(r, -s).unwrap().to_vec();
        assert!(key.public_key().verify(b"text", &twin).unwrap_err().to_string().contains("low-S"));
    }

    #[test]
    fn a_key_file_is_made_once_and_never_replaced() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("keys/attestation.key");
        let first = SigningKey::load_or_create(&path).unwrap().public_key();
        assert!(SigningKey::create(&path, Curve::K256).is_err());
        assert_eq!(SigningKey::load_or_create(&path).unwrap().public_key(), first);
        for damaged in [String::new(), first.to_string()] {
            std::fs::write(&path, &damaged).unwrap();
            assert!(SigningKey::load_or_create(&path).is_err());
            assert_eq!(std::fs::read_to_string(&path).unwrap(), damaged);
        }
    }
}
