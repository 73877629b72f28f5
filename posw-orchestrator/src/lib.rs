//! Proof-of-Swarm: challenge many VIN nodes, verify their receipts and sign a score.
//!
//! The `posw-orchestrator` command runs rounds. A program can audit the folder that a round leaves:
//!
//! ```no_run
//! use posw_orchestrator::Audit;
//!
//! let challenger = "Hve07lyAptIMC8LDcFWwh2F1qK2IctjU6CHTxhhx1RE".parse()?;
//! let verdict = Audit::of("round-17").signed_by(challenger).run()?;
//! assert!(verdict.is_valid(), "{:?}", verdict.failure());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod affiliation;
mod audit;
mod burst;
mod cause;
mod challenge;
#[doc(hidden)]
pub mod cli;
mod evidence;
mod folder;
mod follow_up;
mod format1;
mod grouping;
mod history;
mod judge;
mod model_check;
mod money;
mod node_result;
mod nodes;
mod outcome;
mod plan;
mod profile;
mod publish_queue;
mod published;
mod references;
mod report;
mod results;
mod rules;
mod run;
mod sample;
mod serve;
mod stats;
mod summary;
mod tally;
mod uptime;

pub use audit::{Audit, AuditError};
