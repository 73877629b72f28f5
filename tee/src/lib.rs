//! dstack guest-agent client and offline verification of TDX attestation reports.
//!
//! ```no_run
//! use vin_tee::{Expected, Trust, Verifier};
//!
//! # fn run(node_key: [u8; 32], now: u64) -> Result<(), Box<dyn std::error::Error>> {
//! let trust = Trust::parse(&std::fs::read_to_string("trust.toml")?)?;
//! let report = std::fs::read("report.json")?;
//! let verdict = Verifier::default().verify(&report, &Expected::new(&node_key, now).trust(Some(&trust)));
//! match verdict.obstacle() {
//!     None => println!("the key lives in a CVM that you trust"),
//!     Some(check) => println!("not verified: {}: {}", check.name, check.detail),
//! }
//! # Ok(()) }
//! ```
//!
//! Inside a CVM, [`Agent`] derives keys and makes a [`Report`], and [`Pccs`] fetches the [`Collateral`] for it.
//! No check can be reached without the quote's signature verifying up to Intel's root.

mod agent;
mod binding;
mod checks;
mod collateral;
mod draft;
mod events;
mod expected;
#[cfg(test)]
mod fixtures;
mod pccs;
mod quote;
mod report;
mod review;
#[cfg(test)]
mod samples;
mod trust;
mod verdict;
mod verifier;

pub use agent::{Agent, AgentError};
pub use binding::{encryption_nonce, report_data};
pub use collateral::Collateral;
pub use draft::{Draft, DraftError, TrustDraft};
pub use expected::Expected;
pub use pccs::{Pccs, PccsError};
#[cfg(feature = "dangerous-test-root")]
pub use quote::dangerously_replace_root;
pub use report::{Report, ReportError};
pub use trust::{Trust, TrustError};
pub use verdict::{Check, CheckResult, Status, Verdict};
pub use verifier::Verifier;
