//! A call of a contract, which this crate encodes and never sends.

use alloy_primitives::{Address, Bytes};
use serde::Serialize;

/// A transaction for the payer to send from a wallet. It needs gas.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Transaction {
    /// The contract.
    pub to: Address,
    /// The call.
    pub data: Bytes,
}
