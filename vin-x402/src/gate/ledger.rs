//! The sales in a store, for the operator.

use alloy_primitives::B256;
use serde::{Deserialize, Serialize};
use vin_store::{Store, StoreError};

use super::book::SALES;
use super::sale::{Sale, State};
use crate::Transfer;

/// One sale, without its draft, its reply or its signature. In JSON it is one flat object.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LedgerEntry {
    /// The order id, which the buyer chose.
    pub order: String,
    /// Where it stands.
    pub state: State,
    /// What was authorized.
    #[serde(flatten)]
    pub transfer: Transfer,
    /// The transaction that paid. While the state is unknown, one that was broadcast and may have failed.
    pub transaction: Option<B256>,
    /// When the payment was accepted, in Unix seconds.
    pub created_at: u64,
    /// When the record last changed.
    pub updated_at: u64,
    /// When the authorization expires.
    pub valid_before: u64,
    /// Why it is refused or still open.
    pub reason: Option<String>,
}

/// Part of the ledger.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LedgerPage {
    /// The sales, in order of payer and nonce.
    pub entries: Vec<LedgerEntry>,
    /// What to pass as `after` for the next page, unless this is the last.
    pub next: Option<Vec<u8>>,
}

/// Up to `limit` sales, from the start or `after` an earlier page. It only reads, so it can run beside a gate.
pub async fn ledger(
    store: &dyn Store,
    after: Option<&[u8]>,
    limit: usize,
    now: u64,
) -> Result<LedgerPage, StoreError> {
    let found = store.scan(SALES, &[], after, limit, now).await?;
    let next = found.last().filter(|_| found.len() == limit).map(|entry| entry.key.clone());
    let entry = |sale: Sale| LedgerEntry {
        order: sale.order,
        state: sale.state,
        transfer: sale.transfer,
        transaction: sale.transaction,
        created_at: sale.created_at,
        updated_at: sale.updated_at,
        valid_before: sale.valid_before.seconds(),
        reason: sale.reason,
    };
    let entries = found
        .iter()
        .map(|found| Sale::decode(&found.value).map(entry))
        .collect::<Result<_, _>>()?;
    Ok(LedgerPage { entries, next })
}
