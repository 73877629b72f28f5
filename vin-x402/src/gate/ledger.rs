//! The sales in a store, for the operator.

use alloy_primitives::B256;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use vin_store::{Commit, Store, StoreError, Write};

use super::config::CLOCK_AHEAD;
use super::format::decode;
use super::sale::{Phase, Sale, State, sale_key};
use super::store::{Record, SALES, UNCOLLECTED, release, uncollected_key};
use crate::reason::Kind;
use crate::{Scheme, Transfer};

/// One sale, without its draft, its reply or its signature. In JSON it is one flat object.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LedgerEntry {
    /// The order id, which the buyer chose.
    pub order: String,
    /// Where it stands.
    pub state: State,
    /// What was authorized, with the charge as its amount once the work is done.
    #[serde(flatten)]
    pub transfer: Transfer,
    /// The transaction that paid. While the state is unknown, one that was broadcast and may have failed.
    pub transaction: Option<B256>,
    /// When the payment was accepted, in Unix seconds.
    pub created_at: u64,
    /// When the record last changed.
    pub updated_at: u64,
    /// When the authorization expires. A voucher never does, and has zero here.
    pub valid_before: u64,
    /// Why it is refused, written off or still open, or what is wrong with its transaction.
    pub reason: Option<String>,
    /// Whether the chain shows a paid sale's transfer in its transaction. `None` if it has not been
    /// asked.
    pub on_chain: Option<bool>,
    /// How it is paid.
    #[serde(default)]
    pub scheme: Scheme,
    /// A voucher's channel.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub channel_id: Option<B256>,
    /// What the seller noted of the work, by [`Config::memo`](super::Config::memo).
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub memo: Option<Value>,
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
    let entries = found.iter().map(|found| decode(&found.value).map(|sale| entry(&sale)));
    Ok(LedgerPage { entries: entries.collect::<Result<_, _>>()?, next })
}

/// Why a sale was not written off.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum WriteOffError {
    /// The ledger does not list it.
    #[error("the ledger has no such sale")]
    NotFound,
    /// It has ended, or is at work.
    #[error("the sale is {}, so there is nothing to write off", .0.as_str())]
    NotStuck(State),
    /// Its payer could still be charged, for this many seconds.
    #[error(
        "the payment can still be settled for {0} s, and the payer would have no reply; wait until then"
    )]
    StillValid(u64),
    /// A gate changed it meanwhile.
    #[error("the sale has just changed; look at it again")]
    Changed,
    /// The store failed.
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// Ends the sale of this transfer, which nothing can resolve, or whose transaction is not on the
/// chain. Its draft is deleted, and the ledger lists it for good. It can run beside a gate.
pub async fn write_off(
    store: &dyn Store,
    transfer: &Transfer,
    now: u64,
) -> Result<LedgerEntry, WriteOffError> {
    let stored = store.get(SALES, &sale_key(transfer.payer, transfer.nonce), now).await?;
    let record = Record::read(stored.ok_or(WriteOffError::NotFound)?)?;
    let sale = &record.sale;
    let can_be_charged = match &sale.phase {
        Phase::Settling | Phase::Paid { on_chain: Some(false), .. } => true,
        Phase::Unknown(unresolved) => unresolved.reason.kind != Kind::Spent,
        Phase::Unsigned { .. } => false,
        other => return Err(WriteOffError::NotStuck(other.state())),
    };
    // Earlier releases took authorizations that never expire.
    let left = sale.valid_before().saturating_sub(now);
    if can_be_charged && (1..=2 * CLOCK_AHEAD).contains(&left) {
        return Err(WriteOffError::StillValid(left));
    }
    let was = sale.phase.state().as_str();
    let cause = format!("it was {was}: {}", sale.phase.remark().unwrap_or("no answer came"));
    let phase = Phase::WrittenOff { transaction: sale.phase.transaction(), cause };
    let (write, next) = record.replace(sale.moved_to(phase, now));
    let mut writes = vec![write];
    match sale.is_open() {
        true => writes.extend(release(sale)),
        // Or the payer's next call with the same content would be taken for a retry.
        false => {
            let link = uncollected_key(&sale.key(), &sale.order.fingerprint);
            writes.push(Write::delete(UNCOLLECTED, link));
        }
    }
    match store.commit(writes, now).await? {
        Commit::Applied => Ok(entry(&next.sale)),
        Commit::Conflict(_) => Err(WriteOffError::Changed),
    }
}

fn entry(sale: &Sale) -> LedgerEntry {
    let channel_id = sale.payment.voucher().map(|voucher| voucher.channel_id);
    LedgerEntry {
        order: sale.order.id.clone(),
        state: sale.phase.state(),
        transfer: sale.payment.transfer(),
        transaction: sale.phase.transaction().filter(|hash| !hash.is_zero()),
        created_at: sale.created_at,
        updated_at: sale.updated_at,
        valid_before: if channel_id.is_some() { 0 } else { sale.valid_before() },
        reason: sale.phase.remark().map(str::to_owned),
        on_chain: sale.phase.on_chain(),
        scheme: sale.payment.scheme(),
        channel_id,
        memo: sale.memo.as_deref().cloned(),
    }
}
