//! What a node has proved about itself.

use serde::{Deserialize, Serialize};
use vin_core::NodeKey;
use vin_ehbp::PublicKey;

/// What a node has shown. An unfinished purchase keeps it in the journal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Vetted {
    pub(crate) node_key: NodeKey,
    pub(crate) encryption_key: Option<PublicKey>,
    pub(crate) is_attested: bool,
}
