//! The library and the `vin` command against a scripted node on loopback.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::indexing_slicing, clippy::panic)]

mod generating;
mod node;
mod paying;
mod shell;
mod typos;
mod verifying;
