//! Wire types, canonical JSON, keys, receipts and scores of the VIN protocol. No network, no async, no clock.
//!
//! ```
//! use serde_json::json;
//! use vin_core::{ActionRequest, Nonce, Output, ReceiptDraft, SecretKey};
//!
//! let key = SecretKey::generate()?;
//! let request = ActionRequest::new("G0_GENERIC_V1", "generic", json!({"prompt": "Name a tide."}))?;
//! let output = Output::plain("Neap.");
//! let receipt = ReceiptDraft::new(&request, &output, Nonce::random()?).sign(&key, 1_790_000_000, 1_790_000_600);
//!
//! assert!(receipt.check_signature().is_ok());
//! assert!(receipt.check_request(&request).is_ok());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Each check here is one link. The `vin-verify` crate runs the whole chain.

mod bundle;
mod bytes;
mod charge;
mod charge_check;
mod encryption_key;
mod endpoint;
pub mod json;
mod key;
mod keyfile;
pub mod link;
pub mod manifest;
mod output;
pub mod posw;
mod provenance;
mod receipt;
mod request;
mod schema;
mod signed;
mod usage;
mod verdict;
mod wrapper;

pub use bundle::Bundle;
pub use bytes::{Digest, EncodingError, NodeKey, Nonce, RandomError, Signature};
pub use charge::{Charge, Estimate, Tariff};
pub use key::SecretKey;
pub use keyfile::KeyFileError;
pub use output::{Output, clean_text};
pub use provenance::Provenance;
pub use receipt::{PROTOCOL_VERSION, Receipt, ReceiptDraft};
pub use request::ActionRequest;
pub use schema::SchemaError;
pub use usage::Usage;
pub use verdict::{Check, Failure, Verdict, reason};
