//! The ledger, whether or not a node is running on it.

use std::sync::Arc;

use anyhow::ensure;
use vin_store::Store;
use vin_support::now;
use vin_x402::{LedgerEntry, LedgerPage, Transfer, Unclaimed};

use super::admin::{Door, Target};

const PAGE_SIZE: usize = 500;

pub(super) enum Ledger {
    Running(Door),
    Stored(Arc<dyn Store>),
}

impl Ledger {
    /// With `--store` it is that database, whatever node runs on the data folder.
    pub(super) async fn open(Target { storage, .. }: &Target) -> anyhow::Result<Self> {
        if let Some(door) = Door::find(storage).await.filter(|_| !storage.is_shared()) {
            return Ok(Self::Running(door));
        }
        ensure!(
            !storage.is_new()?,
            "there is no store in {}; give the node's --data-dir or --store",
            storage.data_dir()?.display()
        );
        Ok(Self::Stored(storage.open().await?))
    }

    /// The wanted sales, oldest first.
    pub(super) async fn entries(
        &self,
        is_wanted: impl Fn(&LedgerEntry) -> bool,
    ) -> anyhow::Result<Vec<LedgerEntry>> {
        let mut entries = Vec::new();
        let mut after = None;
        loop {
            let page = self.page(after.as_deref()).await?;
            entries.extend(page.entries.into_iter().filter(&is_wanted));
            after = page.next;
            if after.is_none() {
                entries.sort_by_key(|entry| entry.created_at);
                return Ok(entries);
            }
        }
    }

    pub(super) async fn unclaimed(&self) -> anyhow::Result<Vec<Unclaimed>> {
        match self {
            Self::Running(door) => door.unclaimed().await,
            Self::Stored(store) => Ok(vin_x402::unclaimed(store.as_ref(), now()).await?),
        }
    }

    pub(super) async fn write_off(&self, transfer: &Transfer) -> anyhow::Result<LedgerEntry> {
        match self {
            Self::Running(door) => door.write_off(transfer).await,
            Self::Stored(store) => Ok(vin_x402::write_off(store.as_ref(), transfer, now()).await?),
        }
    }

    async fn page(&self, after: Option<&[u8]>) -> anyhow::Result<LedgerPage> {
        match self {
            Self::Running(door) => door.ledger(after, PAGE_SIZE).await,
            Self::Stored(store) => {
                Ok(vin_x402::ledger(store.as_ref(), after, PAGE_SIZE, now()).await?)
            }
        }
    }
}

pub(super) fn is_unresolved(entry: &LedgerEntry) -> bool {
    entry.state.is_open() || entry.on_chain == Some(false)
}
