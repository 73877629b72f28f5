//! What became of an `exact` authorization (EIP-3009).

use alloy_primitives::{B256, U64};
use alloy_sol_types::sol;
use serde_json::{Value, json};

use super::logs::{CANCELED, CLOCK_SLACK, Log, Receipt, Search, USED};
use super::rpc::{Block, Chain, ChainError};
use crate::{Network, Transfer};

sol! {
    function authorizationState(address authorizer, bytes32 nonce) returns (bool);
}

/// What became of an authorization.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Usage {
    /// This transaction made the transfer.
    Paid(B256),
    /// Not used so far, and it still can be.
    Open,
    /// Never used, and now it cannot be.
    Expired,
    /// The payer cancelled it, or spent its nonce on another transfer.
    Voided,
}

/// [`Usage`], by a name that is not also that of a model's token counts.
pub type AuthorizationStatus = Usage;

/// The end of an authorization, seen from the latest block. Time and state are read at that one
/// block, so that "expired and unused" is true of one moment.
#[derive(Clone, Copy)]
pub(super) struct Deadline {
    pub(super) latest: Block,
    valid_before: u64,
}

impl Deadline {
    fn has_passed(self) -> bool {
        self.latest.timestamp.to::<u64>() >= self.valid_before
    }

    pub(super) fn if_unspent(self) -> AuthorizationStatus {
        if self.has_passed() { AuthorizationStatus::Expired } else { AuthorizationStatus::Open }
    }
}

impl Chain {
    /// What became of an `exact` authorization that was unused at `since` and is void from `valid_before` (Unix seconds).
    pub async fn usage(
        &self,
        transfer: &Transfer,
        since: u64,
        valid_before: u64,
    ) -> Result<AuthorizationStatus, ChainError> {
        let deadline = self.deadline(transfer.network, valid_before).await?;
        if !self.is_spent(transfer, json!(deadline.latest.number)).await? {
            return Ok(deadline.if_unspent());
        }
        let last = self.last_block_for(deadline).await?;
        match self.spending_log(transfer, last, since.saturating_sub(CLOCK_SLACK)).await? {
            Some(log) if log.topics.first() == Some(&CANCELED) => Ok(AuthorizationStatus::Voided),
            Some(log) => {
                let receipt: Receipt =
                    self.call("eth_getTransactionReceipt", json!([log.transaction_hash])).await?;
                Ok(if receipt.makes(transfer) {
                    AuthorizationStatus::Paid(log.transaction_hash)
                } else {
                    AuthorizationStatus::Voided
                })
            }
            None if deadline.has_passed()
                && !self.is_spent(transfer, json!(U64::from(last))).await? =>
            {
                Ok(AuthorizationStatus::Expired)
            }
            None => Err(ChainError::Unusable(
                "shows the nonce as spent but has no log of it".to_owned(),
            )),
        }
    }

    pub(super) async fn deadline(
        &self,
        network: Network,
        valid_before: u64,
    ) -> Result<Deadline, ChainError> {
        self.check(network).await?;
        Ok(Deadline { latest: self.block(json!("latest")).await?, valid_before })
    }

    /// The block back from which to search for an authorization's use.
    pub(super) async fn last_block_for(&self, deadline: Deadline) -> Result<u64, ChainError> {
        match deadline.has_passed() {
            true => self.first_block_at(deadline.valid_before, deadline.latest).await,
            false => Ok(deadline.latest.number.to()),
        }
    }

    pub(crate) async fn is_spent(
        &self,
        transfer: &Transfer,
        block: Value,
    ) -> Result<bool, ChainError> {
        let call = authorizationStateCall { authorizer: transfer.payer, nonce: transfer.nonce };
        self.read(transfer.asset, call, block).await
    }

    /// Searches back from the block `last` to the time `since`.
    async fn spending_log(
        &self,
        transfer: &Transfer,
        last: u64,
        since: u64,
    ) -> Result<Option<Log>, ChainError> {
        let topics = json!([[USED, CANCELED], transfer.payer.into_word(), transfer.nonce]);
        let mut search = Search::new(last, since);
        while let Some(mut logs) = self.earlier_logs(transfer.asset, &topics, &mut search).await? {
            if !logs.is_empty() {
                return Ok(logs.pop());
            }
        }
        Ok(None)
    }
}
