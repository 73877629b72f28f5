//! The one verifier of VIN bundles and scores, used by the node, the client and the orchestrator.
//!
//! It uses no network and no clock. Each link is reported as passed, failed or not checked.
//!
//! ```no_run
//! use vin_verify::{At, Verifier};
//!
//! let saved = vin_core::json::parse(&std::fs::read("bundle.json")?)?;
//! let node_key = "Hve07lyAptIMC8LDcFWwh2F1qK2IctjU6CHTxhhx1RE".parse()?;
//! let verdict = Verifier::new()?.verify(saved, Some(node_key), At::Issued);
//! assert!(verdict.is_valid(), "{:?}", verdict.failure());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod additions;
mod attestation;
mod bundle;
mod charge;
mod claims;
mod cocore;
mod document;
mod malformed;
mod score;
mod text;
mod verifier;

pub use claims::CLAIMS;
pub use verifier::{At, Verifier};
