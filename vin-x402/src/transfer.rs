//! What a payment allows.

use alloy_primitives::{Address, B256};
use serde::{Deserialize, Serialize};

use crate::{Amount, Network};

/// The transfer that one authorization allows. In JSON every field is a string, with hex in lower case.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Transfer {
    /// The chain.
    pub network: Network,
    /// The token's contract.
    pub asset: Address,
    /// Who is paid.
    pub pay_to: Address,
    /// How much. In a metered scheme it is the ceiling until the charge is known.
    pub amount: Amount,
    /// Who pays.
    pub payer: Address,
    /// The authorization's name among those of its payer. Each is accepted once.
    pub nonce: B256,
}
