//! The ledger, whether or not a node is running on it.

use std::sync::Arc;

use anyhow::ensure;
use serde::Serialize;
use vin_store::Store;
use vin_support::now;
use vin_x402::{LedgerEntry, LedgerPage, State, Transfer, Unclaimed};

use super::admin::{AdminEndpoint, Target};
use crate::payment::Memo;

const PAGE_SIZE: usize = 500;

/// An entry with what its memo says. A release without memos has left none of that.
#[derive(Serialize)]
pub(super) struct Sale {
    #[serde(flatten)]
    pub(super) entry: LedgerEntry,
    pub(super) model: Option<String>,
    pub(super) input_tokens: Option<u32>,
    pub(super) output_tokens: Option<u32>,
}

impl From<LedgerEntry> for Sale {
    fn from(entry: LedgerEntry) -> Self {
        let memo = Memo::of_sale(&entry);
        let usage = memo.as_ref().and_then(|memo| memo.usage);
        Self {
            entry,
            model: memo.map(|memo| memo.sold_as.unwrap_or(memo.model)),
            input_tokens: usage.map(|usage| usage.prompt_tokens),
            output_tokens: usage.map(|usage| usage.completion_tokens),
        }
    }
}

pub(super) enum Ledger {
    Running(AdminEndpoint),
    Stored(Arc<dyn Store>),
}

impl Ledger {
    /// With `--store` it is that database, whatever node runs on the data folder.
    pub(super) async fn open(Target { storage, .. }: &Target) -> anyhow::Result<Self> {
        if let Some(endpoint) = AdminEndpoint::find(storage).await.filter(|_| !storage.is_shared())
        {
            return Ok(Self::Running(endpoint));
        }
        ensure!(
            storage.is_shared() || storage.has_sled()?,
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
        self.for_each(is_wanted, |entry| entries.push(entry)).await?;
        entries.sort_by_key(|entry| entry.created_at);
        Ok(entries)
    }

    /// Shows every sale that is wanted, in no order, and holds only a page at a time.
    pub(super) async fn for_each(
        &self,
        is_wanted: impl Fn(&LedgerEntry) -> bool,
        mut show: impl FnMut(LedgerEntry),
    ) -> anyhow::Result<()> {
        let mut after = None;
        loop {
            let page = self.page(after.as_deref()).await?;
            page.entries.into_iter().filter(&is_wanted).for_each(&mut show);
            after = page.next;
            if after.is_none() {
                return Ok(());
            }
        }
    }

    pub(super) async fn unclaimed(&self) -> anyhow::Result<Vec<Unclaimed>> {
        match self {
            Self::Running(endpoint) => endpoint.unclaimed().await,
            Self::Stored(store) => Ok(vin_x402::unclaimed(store.as_ref(), now()).await?),
        }
    }

    pub(super) async fn write_off(&self, transfer: &Transfer) -> anyhow::Result<LedgerEntry> {
        match self {
            Self::Running(endpoint) => endpoint.write_off(transfer).await,
            Self::Stored(store) => Ok(vin_x402::write_off(store.as_ref(), transfer, now()).await?),
        }
    }

    async fn page(&self, after: Option<&[u8]>) -> anyhow::Result<LedgerPage> {
        match self {
            Self::Running(endpoint) => endpoint.ledger(after, PAGE_SIZE).await,
            Self::Stored(store) => {
                Ok(vin_x402::ledger(store.as_ref(), after, PAGE_SIZE, now()).await?)
            }
        }
    }
}

pub(super) fn is_paid(entry: &LedgerEntry) -> bool {
    matches!(entry.state, State::Paid | State::Unsigned) && entry.on_chain != Some(false)
}

pub(super) fn is_unresolved(entry: &LedgerEntry) -> bool {
    entry.state.is_open() || entry.on_chain == Some(false)
}
