//! A server's key, and the requests that are sealed to it.

use std::fmt;

use hpke::aead::AesGcm256;
use hpke::kdf::HkdfSha256;
use hpke::kem::X25519HkdfSha256 as X25519;
use hpke::{Deserializable, HpkeError, Kem, OpModeR, OpModeS, Serializable};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::http::{ENCAPSULATED_KEY, header_bytes};
use crate::{Error, ReplySecret, frames};

const INFO: &[u8] = b"ehbp request";
const EXPORT_LABEL: &[u8] = b"ehbp response";
/// In a key configuration (RFC 9458, section 3): the id of X25519.
const KEM_ID: [u8; 2] = [0, 0x20];
/// The length of the list of suites, and the ids of HKDF-SHA256 and AES-256-GCM.
const SUITES: [u8; 6] = [0, 4, 0, 1, 0, 2];

/// A server's X25519 key. It prints and serialises as hex.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PublicKey(#[serde(with = "hex")] [u8; 32]);

/// The key that opens requests.
pub struct SecretKey {
    key: <X25519 as Kem>::PrivateKey,
    public: PublicKey,
}

/// A request as it is sent.
#[derive(Debug)]
#[non_exhaustive]
pub struct SealedRequest {
    /// The value of the header [`ENCAPSULATED_KEY`].
    pub encapsulated_key: String,
    /// The body.
    pub body: Vec<u8>,
}

impl PublicKey {
    /// The key with these bytes.
    pub fn from_bytes(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }

    /// Its bytes.
    pub fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }

    /// Reads what [`Self::to_config`] writes, with any key id. It fails on another suite.
    pub fn from_config(config: &[u8]) -> Result<Self, Error> {
        let key = config.get(1..).and_then(|it| it.strip_prefix(&KEM_ID)?.strip_suffix(&SUITES));
        key.and_then(|key| key.try_into().ok()).map(Self).ok_or(Error::KeyConfig)
    }

    /// What [`KEYS_ROUTE`](crate::KEYS_ROUTE) serves, as `application/ohttp-keys`.
    pub fn to_config(&self) -> Vec<u8> {
        [[0].as_slice(), &KEM_ID, &self.0, &SUITES].concat()
    }

    /// Seals a body under a new ephemeral key. It fails for a key of small order, which would hide nothing.
    pub fn seal_request(&self, body: &[u8]) -> Result<(SealedRequest, ReplySecret), Error> {
        let key = Deserializable::from_bytes(&self.0).or(Err(Error::KeyConfig))?;
        let (encapsulated, mut context) =
            hpke::setup_sender::<AesGcm256, HkdfSha256, X25519>(&OpModeS::Base, &key, INFO)
                .or(Err(Error::KeyConfig))?;
        let encapsulated: [u8; 32] = encapsulated.to_bytes().into();
        let mut sealed = Vec::new();
        frames::write(&context.seal(body, &[]).or(Err(Error::TooLarge))?, &mut sealed)?;
        let secret = exported(encapsulated, |secret| context.export(EXPORT_LABEL, secret))?;
        Ok((SealedRequest { encapsulated_key: hex::encode(encapsulated), body: sealed }, secret))
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&hex::encode(self.0))
    }
}

impl SecretKey {
    /// The key that this secret seed always gives.
    pub fn derive(seed: &[u8; 32]) -> Self {
        let (key, public) = X25519::derive_keypair(seed);
        Self { key, public: PublicKey(public.to_bytes().into()) }
    }

    /// The key that clients seal to.
    pub fn public(&self) -> PublicKey {
        self.public
    }

    /// Opens a whole body. `encapsulated_key` is the value of the header [`ENCAPSULATED_KEY`].
    pub fn open_request(
        &self,
        encapsulated_key: &str,
        mut body: &[u8],
    ) -> Result<(Vec<u8>, ReplySecret), Error> {
        let encapsulated = header_bytes(ENCAPSULATED_KEY, encapsulated_key)?;
        let parsed = Deserializable::from_bytes(&encapsulated).or(Err(Error::WrongKey))?;
        let mut context = hpke::setup_receiver::<AesGcm256, HkdfSha256, X25519>(
            &OpModeR::Base,
            &self.key,
            &parsed,
            INFO,
        )
        .or(Err(Error::WrongKey))?;
        let first = frames::take(&mut body, usize::MAX)?.ok_or(Error::Truncated)?;
        let mut plain = context.open(first, &[]).or(Err(Error::WrongKey))?;
        while let Some(frame) = frames::take(&mut body, usize::MAX)? {
            plain.extend(context.open(frame, &[]).or(Err(Error::Altered))?);
        }
        if !body.is_empty() {
            return Err(Error::Truncated);
        }
        Ok((plain, exported(encapsulated, |secret| context.export(EXPORT_LABEL, secret))?))
    }
}

impl fmt::Debug for SecretKey {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "SecretKey({})", self.public)
    }
}

fn exported(
    encapsulated_key: [u8; 32],
    export: impl FnOnce(&mut [u8]) -> Result<(), HpkeError>,
) -> Result<ReplySecret, Error> {
    let mut secret = Zeroizing::new([0; 32]);
    export(secret.as_mut_slice()).or(Err(Error::TooLarge))?;
    Ok(ReplySecret { secret, encapsulated_key })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn node() -> SecretKey {
        SecretKey::derive(&[1; 32])
    }

    /// As a client that streams its request sends it.
    fn in_frames(parts: &[&[u8]]) -> (String, Vec<u8>) {
        let key = Deserializable::from_bytes(node().public().as_bytes()).unwrap();
        let (encapsulated, mut context) =
            hpke::setup_sender::<AesGcm256, HkdfSha256, X25519>(&OpModeS::Base, &key, INFO)
                .unwrap();
        let mut body = Vec::new();
        for part in parts {
            frames::write(&[], &mut body).unwrap();
            frames::write(&context.seal(part, &[]).unwrap(), &mut body).unwrap();
        }
        (hex::encode(encapsulated.to_bytes()), body)
    }

    #[test]
    fn a_request_opens_from_several_frames_and_empty_ones() {
        let (header, body) = in_frames(&[b"one ", b"two"]);
        assert_eq!(node().open_request(&header, &body).unwrap().0, b"one two");
    }

    #[test]
    fn each_fault_of_a_request_has_its_own_error() {
        let (header, body) = in_frames(&[b"one ", b"two"]);
        let error = |header: &str, body: &[u8]| node().open_request(header, body).unwrap_err();
        let (last, start) = body.split_last().unwrap();
        assert_eq!(error("abc", &body), Error::Header(ENCAPSULATED_KEY));
        assert_eq!(error(&"00".repeat(32), &body), Error::WrongKey);
        assert_eq!(error(&header, b""), Error::Truncated);
        assert_eq!(error(&header, start), Error::Truncated);
        assert_eq!(error(&header, &[start, &[!last]].concat()), Error::Altered);
        let other = SecretKey::derive(&[2; 32]);
        assert_eq!(other.open_request(&header, &body).unwrap_err(), Error::WrongKey);
    }

    #[test]
    fn nothing_is_sealed_to_a_key_of_small_order() {
        let refused = PublicKey::from_bytes([0; 32]).seal_request(b"a prompt");
        assert_eq!(refused.unwrap_err(), Error::KeyConfig);
    }

    #[test]
    fn a_configuration_gives_its_key_back_unless_it_names_another_suite() {
        let mut config = node().public().to_config();
        assert_eq!(PublicKey::from_config(&config), Ok(node().public()));
        *config.last_mut().unwrap() = 3;
        assert_eq!(PublicKey::from_config(&config), Err(Error::KeyConfig));
    }

    proptest! {
        #[test]
        fn no_stranger_s_bytes_open(header: [u8; 32], length in 0_u32..80, rest: Vec<u8>) {
            let body = [length.to_be_bytes().as_slice(), &rest].concat();
            prop_assert!(node().open_request(&hex::encode(header), &body).is_err());
            prop_assert!(PublicKey::from_config(&body).is_err());
        }
    }
}
