//! The replay window of `/v1/verify`: the receipts that have been accepted once.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use vin_core::{Digest, Failure, NodeKey, Receipt, reason};
use vin_store::{Commit, Expect, Store, StoreError, Table, Write};

use crate::error::ApiError;

/// The longest validity, in seconds, that the window takes on.
pub(crate) const MAX_VALIDITY: u64 = 86_400;

/// Every accepted receipt, whoever signed it: a node's own receipts become foreign when its key changes.
const NONCES: Table = Table::new("nonces");
/// A second entry for each foreign receipt, there only to be counted.
const FOREIGN: Table = Table::new("foreign");

pub(crate) struct Window {
    store: Arc<dyn Store>,
    own_key: NodeKey,
    max_foreign: u64,
    foreign: AtomicU64,
}

impl Window {
    pub(crate) async fn open(
        store: Arc<dyn Store>,
        own_key: NodeKey,
        max_foreign: u64,
    ) -> Result<Self, StoreError> {
        Ok(Self { foreign: store.count(FOREIGN).await?.into(), store, own_key, max_foreign })
    }

    /// Records a receipt, durably, unless it is there already. Call it only after every other check has passed:
    /// otherwise a forged copy would burn the genuine receipt.
    pub(crate) async fn consume(
        &self,
        receipt: &Receipt,
        now: u64,
    ) -> Result<Result<(), Failure>, ApiError> {
        if receipt.exp().saturating_sub(receipt.iat()) > MAX_VALIDITY {
            let detail =
                "the receipt claims more than 24 h, which is longer than this node remembers";
            return Ok(Err(Failure::new(reason::VALIDITY_TOO_LONG, detail)));
        }
        let replay = || {
            Err(Failure::new(reason::REPLAY_DETECTED, "this node has accepted this receipt before"))
        };
        let key =
            Digest::of([&receipt.node_key().as_bytes()[..], receipt.nonce().as_bytes()].concat());
        let entry = |table| Write::put(table, *key.as_bytes(), []).until(receipt.exp());
        let mut writes = vec![entry(NONCES).expecting(Expect::Absent)];
        let is_foreign = receipt.node_key() != self.own_key;
        if is_foreign {
            let reserve = |count| (count < self.max_foreign).then_some(count + 1);
            if self.foreign.fetch_update(Ordering::Relaxed, Ordering::Relaxed, reserve).is_err() {
                let message = "the node remembers no more receipts of other signers for now; use ?consume=false";
                let seen = self.store.get(NONCES, key.as_bytes(), now).await?;
                return seen
                    .map(|_| replay())
                    .ok_or_else(|| ApiError::unavailable("window_full", message).retry_after(60));
            }
            writes.push(entry(FOREIGN));
        }
        if self.store.commit(writes, now).await? == Commit::Applied {
            return Ok(Ok(()));
        }
        if is_foreign {
            let _already_recounted =
                self.foreign
                    .fetch_update(Ordering::Relaxed, Ordering::Relaxed, |n| n.checked_sub(1));
        }
        Ok(replay())
    }

    /// Removes what has expired from the whole store, and learns what other replicas have added.
    pub(crate) async fn sweep(&self, now: u64) -> Result<(), StoreError> {
        self.store.sweep(now).await?;
        self.foreign.store(self.store.count(FOREIGN).await?, Ordering::Relaxed);
        Ok(())
    }
}
