//! Whether a signed text comes from a given model: on a reference server, or on the embedded engine.
//!
//! ```no_run
//! use std::time::Duration;
//! use vin_reference::{Claim, Reference};
//!
//! # async fn example(claims: Vec<Claim>) -> Result<(), Box<dyn std::error::Error>> {
//! let spec = "smollm2=http://127.0.0.1:8080".parse()?;
//! let reference = Reference::open(&spec, Duration::from_secs(60)).await?;
//! let measured = reference.measure(&claims, || {}).await;
//! println!("{}", reference.judge(&measured).together.detail);
//! # Ok(())
//! # }
//! ```
//!
//! Accusing an honest node is the worst outcome, so whatever an honest server could have caused is
//! `not_checked`. This crate is internal to the project and is not a stable interface.

mod claim;
mod draws;
#[cfg(feature = "local")]
mod embedded;
mod error;
mod judgement;
mod margins;
mod measurement;
pub mod prompts;
mod reference;
pub mod sampler;
mod scoring;
mod second;
mod server;
mod spec;
mod spec_error;
mod usage;
mod weights;

pub use claim::Claim;
pub use error::ReferenceError;
pub use judgement::{DEFAULT_MARGIN, Judgement};
pub use measurement::{Finding, Measurement};
pub use reference::Reference;
pub use second::SecondServer;
pub use spec::Spec;
pub use spec_error::SpecError;
pub use weights::{WEIGHTS_SHA256, Weights};
