//! The invisible manifest: a node's signature on a text, carried in the text.
//!
//! It travels in a C2PA text wrapper (U+FEFF, then one variation selector a byte) at the end of the text. The payload
//! is ours and not a C2PA manifest: version 1, the node key, the receipt's nonce, and an Ed25519 signature over
//! `vin.manifest.v0`, those 49 bytes and the SHA-256 of the visible text. The receipt covers the text with its
//! manifest, so the manifest cannot name the receipt's hash; key and nonce identify the receipt instead.

pub use crate::wrapper::strip;
use crate::wrapper::wrappers;
use crate::{Digest, NodeKey, Nonce, Output, SecretKey, Signature};

const VERSION: u8 = 1;
const DOMAIN: &[u8] = b"vin.manifest.v0";

/// A manifest found in a text. Finding one proves nothing until [`Manifest::signs`] says so.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Manifest {
    /// The key that it names as its signer.
    pub node_key: NodeKey,
    /// The nonce of the receipt that it belongs to.
    pub nonce: Nonce,
    signature: Signature,
}

impl Manifest {
    /// Every VIN manifest in a text. Wrappers with other payloads are passed over.
    pub fn find(text: &str) -> Vec<Self> {
        wrappers(text).filter_map(|(_, payload)| Self::decode(&payload)).collect()
    }

    /// Whether its signature covers exactly this visible text.
    pub fn signs(&self, clean_text: &str) -> bool {
        self.node_key
            .signed(&message(&header(&self.node_key, &self.nonce), clean_text), &self.signature)
    }

    fn decode(payload: &[u8]) -> Option<Self> {
        let (key, rest) = payload.strip_prefix(&[VERSION])?.split_first_chunk()?;
        let (nonce, signature) = rest.split_first_chunk()?;
        let signature = Signature::from_bytes(signature.try_into().ok()?);
        Some(Self {
            node_key: NodeKey::from_bytes(*key),
            nonce: Nonce::from_bytes(*nonce),
            signature,
        })
    }
}

/// An output whose `text` is `clean_text` followed by a manifest. `clean_text` comes from [`crate::clean_text`].
pub fn attach(clean_text: String, nonce: &Nonce, key: &SecretKey) -> Output {
    let mut payload = header(&key.public(), nonce);
    payload.extend(key.sign(&message(&payload, &clean_text)).as_bytes());
    let mut output = Output::plain(clean_text);
    output.text += &c2pa_text::encode_wrapper(&payload);
    output
}

fn header(key: &NodeKey, nonce: &Nonce) -> Vec<u8> {
    [&[VERSION][..], key.as_bytes(), nonce.as_bytes()].concat()
}

fn message(header: &[u8], clean_text: &str) -> Vec<u8> {
    [DOMAIN, header, Digest::of(clean_text).as_bytes()].concat()
}
