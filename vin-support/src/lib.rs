//! Plumbing shared by the VIN crates: files, secrets, HTTP clients and command lines.
//!
//! This crate is internal to the project and is not a stable interface.

#[cfg(feature = "cli")]
pub mod cli;
pub mod files;
#[cfg(feature = "http")]
pub mod guard;
#[cfg(feature = "http")]
pub mod http;
pub mod secrets;
pub mod text;

use std::time::{SystemTime, UNIX_EPOCH};

/// The clock, in Unix seconds.
pub fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |elapsed| elapsed.as_secs())
}
