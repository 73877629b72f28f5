//! Keys that share a payee or a host, and so may be one operator's.
//!
//! Anyone can name another's payee or rent a place on its host, so no rank depends on this.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

/// A result's `group`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Affiliation {
    /// From 1, in the order of each group's best result.
    pub(crate) id: usize,
    /// How many keys the group has.
    pub(crate) keys: usize,
    /// What this result itself has in common with another key.
    pub(crate) shares: BTreeSet<Shared>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Shared {
    Host,
    Payee,
}
