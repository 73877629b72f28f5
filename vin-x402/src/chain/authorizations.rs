//! What became of an `exact` authorization (EIP-3009).

use alloy_primitives::{B256, U64};
use alloy_sol_types::sol;
use serde_json::{Value, json};

use super::logs::{CANCELED, CLOCK_SLACK, Log, Receipt, Search, USED};
use super::rpc::{Chain, ChainError};
use crate::Transfer;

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

impl Chain {
    /// What became of an `exact` authorization that was unused at `since` and is void from `valid_before` (Unix seconds).
    pub async fn usage(
        &self,
        transfer: &Transfer,
        since: u64,
        valid_before: u64,
    ) -> Result<AuthorizationStatus, ChainError> {
        self.check(transfer.network).await?;
        // Time and state are read at one block, so that "expired and unused" is true of one moment.
        let latest = self.block(json!("latest")).await?;
        let expired = latest.timestamp.to::<u64>() >= valid_before;
        if !self.is_spent(transfer, json!(latest.number)).await? {
            return Ok(if expired {
                AuthorizationStatus::Expired
            } else {
                AuthorizationStatus::Open
            });
        }
        let last = if expired {
            self.first_block_at(valid_before, latest).await?
        } else {
            latest.number.to()
        };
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
            None if expired && !self.is_spent(transfer, json!(U64::from(last))).await? => {
                Ok(AuthorizationStatus::Expired)
            }
            None => Err(ChainError::Unusable(
                "shows the nonce as spent but has no log of it".to_owned(),
            )),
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
