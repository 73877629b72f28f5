//! Keeping the account of a channel in step with the chain.
//!
//! A call takes its channel and its request id by a commit, and then reads the channel again. That
//! keeps a retry, a refund and another replica from working on the same money. Locks in memory
//! would save about a fifth of the call's CPU time, but replicas could not share them.

use alloy_primitives::B256;
use vin_store::{Commit, StoreError, Table, Write};

use super::accounts::{Account, AccountRecord};
use super::interrupted::Interrupted;
use super::shared::Shared;
use crate::escrow::ChannelConfig;
use crate::{Amount, Chain, ChainError};

/// Payee and token → the latest claim that the escrow has booked, and may not have paid out.
pub(super) const PAYOUTS: Table = Table::new("payouts");
/// For how many of the reconciler's pauses a reading of the chain is relied on. A withdrawal takes
/// at least 15 minutes, so one that began since then still leaves time to claim.
const PASSES_TO_A_READING: u32 = 30;
const LONGEST_READING: u64 = 120;
/// How often a commit may meet another's.
pub(super) const MAX_RACES: u32 = 8;

impl Shared {
    pub(super) async fn stored_account(
        &self,
        id: B256,
    ) -> Result<Option<AccountRecord>, StoreError> {
        AccountRecord::read(self.sales.store.as_ref(), id, self.config.now()).await
    }

    /// Whether an account's view of the chain is recent, and from this run.
    pub(super) fn is_current(&self, account: &Account) -> bool {
        let kept = self.config.passes(PASSES_TO_A_READING).clamp(1, LONGEST_READING);
        account.read_at > self.started_at
            && self.config.now() <= account.read_at.saturating_add(kept)
    }

    /// Reads a channel from the chain, and stores that. One that was never funded is not stored.
    pub(super) async fn read_channel(
        &self,
        chain: &Chain,
        config: ChannelConfig,
    ) -> Result<AccountRecord, Interrupted> {
        let blank = Account::new(self.config.token.network, config);
        let now = self.config.now();
        let shown = chain.escrowed(blank.network, blank.id).await?;
        for _ in 0..MAX_RACES {
            let stored = self.stored_account(blank.id).await?;
            let record = stored.unwrap_or_else(|| AccountRecord::absent(blank));
            let was = record.account;
            // An endpoint that lags would bring back money that has left.
            if (shown.block, shown.refund_nonce) < (was.escrowed.block, was.escrowed.refund_nonce) {
                let lag = ChainError::Unusable("is behind what it showed before".to_owned());
                return if self.is_current(&was) { Ok(record) } else { Err(lag.into()) };
            }
            if !record.is_stored() && shown.balance == Amount::ZERO {
                return Ok(record);
            }
            let (mut writes, next) = record.replace(was.as_shown(shown, now), now);
            if shown.claimed > was.escrowed.claimed {
                let claim = format!("{} {}", blank.id, shown.claimed);
                writes.push(Write::put(PAYOUTS, [config.receiver, config.token].concat(), claim));
            }
            if self.sales.commit(writes).await? == Commit::Applied {
                let lost = was.claimable().saturating_sub(next.account.claimable());
                if lost != Amount::ZERO {
                    let channel = blank.id;
                    tracing::error!(%channel, %lost, "a withdrawal took earnings that were not claimed in time");
                }
                return Ok(next);
            }
        }
        Err(contended().into())
    }
}

pub(super) fn contended() -> StoreError {
    StoreError::Unavailable("a channel keeps changing".to_owned())
}
