//! A reply, frame by frame, under a key that only the two ends of its request can derive.

use std::fmt;

use aes_gcm::aead::Aead;
use aes_gcm::{Aes256Gcm, KeyInit};
use bytes::{Buf, BytesMut};
use hkdf::Hkdf;
use sha2::Sha256;
use zeroize::Zeroizing;

use crate::http::{RESPONSE_NONCE, header_bytes};
use crate::{Error, frames};

/// A reader holds a whole frame before it can use any of it.
const FRAME_BYTES: usize = 1 << 20;

/// What the two ends of one request share.
pub struct ReplySecret {
    pub(crate) secret: Zeroizing<[u8; 32]>,
    pub(crate) encapsulated_key: [u8; 32],
}

/// The server's end of a reply.
pub struct Sealer(Cipher);

/// The client's end of a reply.
pub struct Opener {
    cipher: Cipher,
    unread: BytesMut,
    max_frame_bytes: usize,
}

struct Cipher {
    key: Box<Aes256Gcm>,
    base_nonce: [u8; 12],
    frames: u64,
}

impl ReplySecret {
    /// The value of the header [`RESPONSE_NONCE`], and the sealer that goes with it.
    ///
    /// The nonce is random, so a request that is replayed gets its reply under another key.
    pub fn sealer(self) -> Result<(String, Sealer), Error> {
        let mut nonce = [0; 32];
        getrandom::fill(&mut nonce).or(Err(Error::Random))?;
        Ok((hex::encode(nonce), Sealer(self.cipher(&nonce)?)))
    }

    /// The opener for a reply with this value in the header [`RESPONSE_NONCE`].
    pub fn opener(self, nonce: &str, max_frame_bytes: usize) -> Result<Opener, Error> {
        let cipher = self.cipher(&header_bytes(RESPONSE_NONCE, nonce)?)?;
        Ok(Opener { cipher, unread: BytesMut::new(), max_frame_bytes })
    }

    fn cipher(&self, nonce: &[u8; 32]) -> Result<Cipher, Error> {
        let key = self.expand::<32>(nonce, b"key")?;
        let base_nonce = *self.expand(nonce, b"nonce")?;
        Ok(Cipher { key: Box::new(Aes256Gcm::new((&*key).into())), base_nonce, frames: 0 })
    }

    fn expand<const N: usize>(
        &self,
        nonce: &[u8; 32],
        label: &[u8],
    ) -> Result<Zeroizing<[u8; N]>, Error> {
        let salt = [self.encapsulated_key, *nonce].concat();
        let mut derived = Zeroizing::new([0; N]);
        Hkdf::<Sha256>::new(Some(&salt), self.secret.as_slice())
            .expand(label, derived.as_mut_slice())
            .or(Err(Error::TooLarge))?;
        Ok(derived)
    }
}

impl fmt::Debug for ReplySecret {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("ReplySecret").finish_non_exhaustive()
    }
}

impl Sealer {
    /// The frames for the next part of the body.
    pub fn seal(&mut self, plain: &[u8]) -> Result<Vec<u8>, Error> {
        let mut sealed = Vec::new();
        for part in plain.chunks(FRAME_BYTES) {
            let nonce = self.0.next_nonce();
            let frame = self.0.key.encrypt(&nonce.into(), part).or(Err(Error::TooLarge))?;
            frames::write(&frame, &mut sealed)?;
        }
        Ok(sealed)
    }
}

impl Opener {
    /// Takes the next bytes of the body, and gives the text of the frames that they complete.
    pub fn open(&mut self, sealed: &[u8]) -> Result<Vec<u8>, Error> {
        self.unread.extend_from_slice(sealed);
        let mut rest = &*self.unread;
        let mut plain = Vec::new();
        while let Some(frame) = frames::take(&mut rest, self.max_frame_bytes)? {
            let nonce = self.cipher.next_nonce();
            plain.extend(self.cipher.key.decrypt(&nonce.into(), frame).or(Err(Error::Altered))?);
        }
        self.unread.advance(self.unread.len() - rest.len());
        Ok(plain)
    }

    /// Fails if the body has ended inside a frame.
    pub fn finish(&self) -> Result<(), Error> {
        if self.unread.is_empty() { Ok(()) } else { Err(Error::Truncated) }
    }
}

impl Cipher {
    fn next_nonce(&mut self) -> [u8; 12] {
        let mut nonce = self.base_nonce;
        let counter = self.frames.to_le_bytes();
        nonce.iter_mut().rev().zip(counter).for_each(|(byte, count)| *byte ^= count);
        self.frames += 1;
        nonce
    }
}

#[cfg(test)]
mod tests {
    use std::path::PathBuf;

    use proptest::prelude::*;
    use serde_json::Value;

    use super::*;

    fn secret() -> ReplySecret {
        ReplySecret { secret: Zeroizing::new([3; 32]), encapsulated_key: [4; 32] }
    }

    /// Each part in frames of its own, and an opener for them.
    fn sealed<const N: usize>(parts: [&[u8]; N]) -> ([Vec<u8>; N], impl Fn() -> Opener) {
        let (nonce, mut sealer) = secret().sealer().unwrap();
        let frames = parts.map(|part| sealer.seal(part).unwrap());
        (frames, move || secret().opener(&nonce, 2 * FRAME_BYTES).unwrap())
    }

    /// The file's secret, and a reader of its fields.
    fn vector(name: &str) -> (ReplySecret, impl Fn(&str) -> Vec<u8>) {
        let beside = || concat!(env!("CARGO_MANIFEST_DIR"), "/../../shared/data").into();
        let vectors: PathBuf = std::env::var_os("VIN_VECTORS").map_or_else(beside, Into::into);
        let json = std::fs::read(vectors.join("ehbp").join(name)).unwrap();
        let json: Value = serde_json::from_slice(&json).unwrap();
        let field = move |key: &str| hex::decode(json.get(key).unwrap().as_str().unwrap()).unwrap();
        let secret = ReplySecret {
            secret: Zeroizing::new(field("exportedSecret").try_into().unwrap()),
            encapsulated_key: field("requestEnc").try_into().unwrap(),
        };
        (secret, field)
    }

    #[test]
    #[ignore = "needs the vectors in $VIN_VECTORS"]
    fn the_key_and_nonce_are_those_of_the_protocols_vector() {
        let (secret, field) = vector("derive.json");
        let nonce = field("responseNonce").try_into().unwrap();
        assert_eq!(secret.expand::<32>(&nonce, b"key").unwrap().to_vec(), field("derivedKey"));
        assert_eq!(secret.cipher(&nonce).unwrap().base_nonce.to_vec(), field("derivedNonceBase"));
    }

    #[test]
    #[ignore = "needs the vectors in $VIN_VECTORS"]
    fn the_protocols_reply_is_opened_and_sealed_byte_for_byte() {
        let (secret, field) = vector("response-decryption.json");
        let nonce = field("responseNonce").try_into().unwrap();
        let sealed = Sealer(secret.cipher(&nonce).unwrap()).seal(&field("plaintext"));
        assert_eq!(sealed, Ok(field("encryptedResponse")));
        let mut opener = secret.opener(&hex::encode(nonce), 100).unwrap();
        assert_eq!(opener.open(&field("encryptedResponse")), Ok(field("plaintext")));
    }

    #[test]
    fn frames_cannot_be_dropped_swapped_or_repeated() {
        let ([one, two], opener) = sealed([b"one", b"two"]);
        for order in [vec![&two], vec![&two, &one], vec![&one, &one]] {
            let body: Vec<u8> = order.into_iter().flatten().copied().collect();
            assert_eq!(opener().open(&body), Err(Error::Altered));
        }
    }

    #[test]
    fn a_body_that_ends_inside_a_frame_is_cut_short() {
        let ([frame], opener) = sealed([b"one"]);
        for end in 1..frame.len() {
            let mut opener = opener();
            assert_eq!(opener.open(frame.split_at(end).0), Ok(Vec::new()));
            assert_eq!(opener.finish(), Err(Error::Truncated));
        }
    }

    #[test]
    fn a_long_body_comes_in_frames_that_a_reader_can_hold() {
        let long = vec![7; 3 * FRAME_BYTES];
        let ([frames], opener) = sealed([&long]);
        assert!(opener().open(&frames) == Ok(long.clone()));
        assert_eq!(opener().open(&[0xff; 4]), Err(Error::TooLarge));
    }

    proptest! {
        #[test]
        fn a_reply_opens_however_it_is_split(one: Vec<u8>, two: Vec<u8>, size in 1_usize..50) {
            let ([first, second], opener) = sealed([&one, &two]);
            let mut opener = opener();
            let body = [first, vec![0; 4], second].concat();
            let plain: Vec<u8> = body.chunks(size).flat_map(|it| opener.open(it).unwrap()).collect();
            prop_assert_eq!(plain, [one.as_slice(), &two].concat());
            prop_assert_eq!(opener.finish(), Ok(()));
        }
    }
}
