//! A verdict as a person reads it: what was signed, then the links that apply to this document.
//!
//! ```no_run
//! use vin_summary::Summary;
//! use vin_verify::{At, Verifier};
//!
//! let saved = vin_core::json::parse(&std::fs::read("bundle.json")?)?;
//! let (verdict, bundle) = Verifier::new()?.verify_and_read(saved, None, At::Issued);
//! for fact in Summary::of(&verdict, bundle.as_ref()).facts {
//!     println!("{}: {}", fact.name, fact.value);
//! }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! `vin` and the node's page both show it. This crate is internal to the project and is not a
//! stable interface.

mod content;
mod facts;
mod links;
mod signed;
mod summary;

pub use content::Content;
pub use facts::{Fact, price, signed_by};
pub use links::{Link, claim};
pub use signed::{signed_payment, signed_provenance};
pub use summary::Summary;
