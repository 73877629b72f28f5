//! What the `vin` and `posw-orchestrator` commands share: terminal output, input files and flags.
//!
//! This crate is internal to the project and is not a stable interface.
//!
//! ```no_run
//! use vin_cli_support::{input, output};
//!
//! let request = input::read_value("request.json".as_ref())?;
//! output::json(&request)?;
//! # anyhow::Ok(())
//! ```

pub mod input;
pub mod output;
pub mod publishing;
pub mod unknown_keys;
pub mod verdict;
