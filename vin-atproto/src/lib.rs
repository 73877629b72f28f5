//! AT Protocol record attestations, DIDs, repository proofs and a PDS client.
//!
//! ```
//! use vin_atproto::{Curve, Evidence, Metadata, SigningKey, sign};
//!
//! # fn main() -> Result<(), vin_atproto::Error> {
//! let key = SigningKey::from_bytes(Curve::P256, &[7; 32])?;
//! let repository = "did:web:author.example".parse()?;
//! let record = serde_json::json!({"$type": "com.example.note", "text": "hello"});
//! let signed = sign(&record, &repository, &Metadata::new(&"com.example.signature".parse()?), &key, None)?;
//!
//! assert!(Evidence::new(repository, signed.clone()).verify().is_valid());
//! assert!(!Evidence::new("did:web:copier.example".parse()?, signed).verify().is_valid());
//! # Ok(())
//! # }
//! ```
//!
//! [`Network::gather`] fetches the [`Evidence`] for an `at://` URI, and [`Publisher`] writes scores, receipts and
//! endorsements. Verification itself never uses the network.

mod attestation;
mod data;
mod document;
mod error;
mod evidence;
mod gather;
mod keys;
mod lexicon;
mod network;
mod published;
mod publisher;
mod repo;
mod report;
mod session;
mod syntax;
#[cfg(test)]
mod tests;
mod verify;
mod xrpc;

pub use attestation::{Metadata, attach, attest, sign};
pub use data::{Cid, Encoding, Record};
pub use document::DidDocument;
pub use error::Error;
pub use evidence::Evidence;
pub use keys::{Curve, PublicKey, SigningKey};
pub use lexicon::Authority;
pub use network::{Network, NetworkOptions, NetworkReader, Page};
pub use published::{Signed, endorsed_subject, endorsement_uri, receipt_uri};
pub use publisher::{Publisher, Signer};
pub use repo::{Inclusion, verify_inclusion};
pub use report::{Attestation, Failure, Report};
pub use session::{Login, Session};
pub use syntax::{AtUri, Did, Nsid, RecordKey};
