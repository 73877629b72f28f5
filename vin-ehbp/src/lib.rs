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
//!
//! This crate is internal to the project and is not a stable interface.

mod error;
mod frames;
mod http;
mod reply;
mod request;

pub use error::Error;
pub use http::{
    ENCAPSULATED_KEY, KEY_SIGNATURE, KEYS_ROUTE, RESPONSE_NONCE, SEALED_OFFERS, WRONG_KEY_PROBLEM,
};
pub use reply::{Opener, ReplySecret, Sealer};
pub use request::{PublicKey, SealedRequest, SecretKey};
