//! What the escrow holds for a channel.

use alloy_primitives::{B256, U256};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::rpc::{Chain, ChainError};
use crate::escrow::{ESCROW, abi};
use crate::wire::Uint;
use crate::{Amount, Network};

/// A channel in the escrow, at one block. It has totals, and no trace of single calls.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Escrowed {
    /// All that was deposited and not taken back, claimed or not.
    pub balance: Amount,
    /// How much of that the seller has claimed.
    pub claimed: Amount,
    /// What the payer has begun to withdraw.
    pub withdrawing: Amount,
    /// When it began, in Unix seconds. Zero without a withdrawal.
    pub withdrawing_since: u64,
    pub(crate) refund_nonce: Uint,
    pub(crate) block: u64,
}

impl Chain {
    /// The channel with this id. One that was never funded is all zeros.
    pub async fn escrowed(&self, network: Network, id: B256) -> Result<Escrowed, ChainError> {
        self.check(network).await?;
        let number = self.block(json!("latest")).await?.number;
        let funds = self.read(ESCROW, abi::channelsCall { id }, json!(number)).await?;
        let exit = self.read(ESCROW, abi::pendingWithdrawalsCall { id }, json!(number)).await?;
        let nonce: U256 = self.read(ESCROW, abi::refundNonceCall { id }, json!(number)).await?;
        Ok(Escrowed {
            balance: Amount::from_units(funds.balance),
            claimed: Amount::from_units(funds.claimed),
            withdrawing: Amount::from_units(exit.amount),
            withdrawing_since: exit.since,
            refund_nonce: Uint(nonce),
            block: number.to(),
        })
    }

    /// In one call, whether the payer has begun a withdrawal.
    pub(crate) async fn is_withdrawing(&self, id: B256) -> Result<bool, ChainError> {
        let exit = self.read(ESCROW, abi::pendingWithdrawalsCall { id }, json!("latest")).await?;
        Ok(exit.since != 0)
    }
}
