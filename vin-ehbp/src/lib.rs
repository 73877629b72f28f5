//! The Encrypted HTTP Body Protocol: HPKE (RFC 9180) over a request's body, and a key derived from it for the reply.
//!
//! ```
//! use vin_ehbp::SecretKey;
//!
//! let node = SecretKey::derive(&[7; 32]);
//! let (sealed, buyers_secret) = node.public().seal_request(b"a prompt")?;
//!
//! let (prompt, nodes_secret) = node.open_request(&sealed.encapsulated_key, &sealed.body)?;
//! let (nonce, mut sealer) = nodes_secret.sealer()?;
//! let reply = sealer.seal(b"an answer")?;
//!
//! let mut opener = buyers_secret.opener(&nonce, 1 << 20)?;
//! assert_eq!(prompt, b"a prompt");
//! assert_eq!(opener.open(&reply)?, b"an answer");
//! opener.finish()?;
//! # Ok::<(), vin_ehbp::Error>(())
//! ```
//!
//! A body has no end marker, so one that is cut between two frames opens without an error. Its content must show
//! that it is whole. Headers and the status are neither hidden nor authenticated.

mod frames;
mod reply;
mod request;

pub use reply::{Opener, ReplySecret, Sealer};
pub use request::{PublicKey, SealedRequest, SecretKey};

/// The request's header that holds its encapsulated key, in hex.
pub const ENCAPSULATED_KEY: &str = "ehbp-encapsulated-key";
/// The reply's header that holds its nonce, in hex. A reply without it is not encrypted.
pub const RESPONSE_NONCE: &str = "ehbp-response-nonce";
/// Where a server publishes its key configuration.
pub const KEYS_ROUTE: &str = "/.well-known/hpke-keys";
/// The `type` of the 422 problem by which a server says that a request was sealed to another key.
pub const WRONG_KEY_PROBLEM: &str = "urn:ietf:params:ehbp:error:key-config";
/// VIN's header beside the key configuration: the node key's signature on the key.
pub const KEY_SIGNATURE: &str = "vin-signature";
/// VIN's member of an encrypted 402's body, which repeats the `PAYMENT-REQUIRED` header out of a relay's reach.
pub const SEALED_OFFERS: &str = "payment_required";

/// Why a body could not be sealed or opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// This header is not 32 bytes in hex.
    #[error("the header {0} must be 64 hex digits")]
    Header(&'static str),
    /// The key configuration is cut short, or names another suite.
    #[error("the key is not one for X25519, HKDF-SHA256 and AES-256-GCM")]
    KeyConfig,
    /// The body ends inside a frame, or a request has none.
    #[error("the encrypted body is cut short")]
    Truncated,
    /// A frame is larger than the reader allows, or than its length field can say.
    #[error("a frame of the encrypted body is too large")]
    TooLarge,
    /// A request's first frame does not open. That is how a key that was replaced shows.
    #[error("the request was not encrypted to this key")]
    WrongKey,
    /// Any other frame does not open.
    #[error("the encrypted body was altered on the way")]
    Altered,
    /// The system gave no random bytes.
    #[error("the system gave no random bytes")]
    Random,
}

fn header_bytes(name: &'static str, value: &str) -> Result<[u8; 32], Error> {
    hex::FromHex::from_hex(value).or(Err(Error::Header(name)))
}
