//! Sales in the store. Every change is one commit, conditional on the record being as this process
//! last saw it.

use std::sync::Arc;
use std::time::Duration;

use alloy_primitives::Address;
use vin_store::{Commit, Entry, Expect, Store, StoreError, Table, Write};

use super::config::{Config, Stage};
use super::format::{decode, encode};
use super::sale::{Phase, Sale, SaleKey};

/// Order ids that are taken, by their UTF-8 bytes. A gate stores a link to the sale. An empty value
/// marks an id that was served outside the gate.
pub const ORDERS: Table = Table::new("requests");
/// Payer and nonce → [`Sale`].
pub(super) const SALES: Table = Table::new("sales");
/// Payer and nonce → the draft, and once it is paid the reply.
const CONTENTS: Table = Table::new("goods");
/// Payer and slot → an open sale. It caps a payer's unsettled work, and is the reconciler's list.
/// A sale that needs a channel or an approval to itself is listed under that name instead.
pub(super) const OPEN: Table = Table::new("open_sales");
/// Payer and payment identifier → a sale.
pub(super) const IDENTIFIERS: Table = Table::new("payment_ids");
/// Payer, fingerprint and nonce → an unnamed sale whose reply has not been handed over.
pub(super) const UNCOLLECTED: Table = Table::new("uncollected");
/// When to look, payer and nonce → a paid sale whose transaction the chain has yet to show.
pub(super) const UNCONFIRMED: Table = Table::new("unconfirmed");
/// Payer and nonce → a sale whose settlement has failed, which ends its payer's credit.
const DEFAULTS: Table = Table::new("defaults");

/// A sale with the bytes that it was read from or written as.
pub(super) struct Record {
    pub(super) sale: Sale,
    stored: Vec<u8>,
}

pub(super) enum Claim {
    Made(Box<Record>),
    /// Another request has the authorization, the order id or the payment identifier.
    Lost,
    /// The payer has no slot left, or the one that this payment needs is taken.
    NoSlot,
}

#[derive(Clone, Copy, PartialEq)]
#[must_use]
pub(super) enum Change {
    Made,
    /// Another process changed the sale first.
    Overtaken,
}

pub(super) struct SaleStore {
    pub(super) store: Arc<dyn Store>,
    pub(super) config: Arc<Config>,
}

impl Record {
    pub(super) fn read(stored: Vec<u8>) -> Result<Self, StoreError> {
        Ok(Self { sale: decode(&stored)?, stored })
    }

    /// The write that puts `next` in its place, and the record once that is committed.
    pub(super) fn replace(&self, next: Sale) -> (Write, Self) {
        let stored = encode(&next);
        let write = Write::put(SALES, next.key(), stored.clone());
        (write.expecting(Expect::Value(self.stored.clone())), Self { sale: next, stored })
    }
}

impl SaleStore {
    pub(super) async fn sale(&self, key: &[u8]) -> Result<Option<Record>, StoreError> {
        self.get(SALES, key).await?.map(Record::read).transpose()
    }

    /// The draft of an open sale, or the reply of a paid one.
    pub(super) async fn contents(&self, sale: &Sale) -> Result<Option<Vec<u8>>, StoreError> {
        self.get(CONTENTS, &sale.key()).await
    }

    /// Takes the authorization, the order id, the payment identifier and one of the payer's slots,
    /// or none of them. Nothing that an open sale holds expires.
    pub(super) async fn claim(&self, mut sale: Sale) -> Result<Claim, StoreError> {
        let key = sale.key();
        let payer = sale.payer();
        let cap = self.config.max_unsettled_per_payer.max(1);
        // A guess spares a read while the payer is far from the cap.
        let guess =
            u32::from_be_bytes(sale.nonce().last_chunk().copied().unwrap_or_default()) % cap;
        sale.slot = guess;
        for _ in 0..cap.min(64) {
            let stored = encode(&sale);
            let mut writes = vec![Write::put(SALES, key, stored.clone())];
            writes.extend(links(&sale).map(|(table, name)| Write::put(table, name, key)));
            writes.push(Write::put(OPEN, open_key(&sale), key));
            let slot_write = writes.len() - 1;
            let writes = writes.into_iter().map(|write| write.expecting(Expect::Absent));
            match self.commit(writes.collect()).await? {
                Commit::Applied => return Ok(Claim::Made(Box::new(Record { sale, stored }))),
                Commit::Conflict(index) if index != slot_write => return Ok(Claim::Lost),
                Commit::Conflict(_) if sale.payment.exclusive().is_some() => break,
                Commit::Conflict(_) => {}
            }
            let taken = self.scan(OPEN, payer.as_slice(), None, cap as usize).await?;
            if taken.iter().any(|entry| entry.value == key) {
                return Ok(Claim::Lost);
            }
            let is_free = |slot: &u32| {
                taken.binary_search_by(|entry| entry.key.cmp(&slot_key(payer, *slot))).is_err()
            };
            let Some(slot) = (guess..cap).chain(0..guess).find(is_free) else { break };
            sale.slot = slot;
        }
        Ok(Claim::NoSlot)
    }

    /// Puts `next` in a record's place, with its draft or its reply if one is given.
    pub(super) async fn update(
        &self,
        record: &mut Record,
        next: Sale,
        contents: Option<&[u8]>,
    ) -> Result<Change, StoreError> {
        let key = next.key();
        let credit = match (&record.sale.phase, &next.phase) {
            (Phase::Settling, Phase::Unknown(_) | Phase::Refused { .. }) => {
                self.config.allow_credit.then(|| Write::put(DEFAULTS, key, ""))
            }
            (Phase::Unknown(_), Phase::Paid { .. } | Phase::Unsigned { .. }) => {
                Some(Write::delete(DEFAULTS, key))
            }
            _ => None,
        };
        self.update_with(record, next, contents, Vec::from_iter(credit)).await
    }

    /// The same, with more writes in its commit.
    pub(super) async fn update_with(
        &self,
        record: &mut Record,
        next: Sale,
        contents: Option<&[u8]>,
        mut more: Vec<Write>,
    ) -> Result<Change, StoreError> {
        let contents = contents.map(|contents| Write::put(CONTENTS, next.key(), contents));
        let (write, next) = record.replace(next);
        let mut writes = match next.sale.is_open() {
            true => [write].into_iter().chain(contents).collect(),
            false => self.closing(&record.sale, &next.sale, write, contents),
        };
        writes.append(&mut more);
        if self.commit(writes).await? != Commit::Applied {
            return Ok(Change::Overtaken);
        }
        *record = next;
        Ok(Change::Made)
    }

    pub(super) async fn is_unchanged(&self, record: &Record) -> Result<bool, StoreError> {
        Ok(self.get(SALES, &record.sale.key()).await?.as_ref() == Some(&record.stored))
    }

    /// Whether every settlement of this payer's that failed has gone through since.
    pub(super) async fn has_credit(&self, payer: Address) -> Result<bool, StoreError> {
        Ok(self.config.allow_credit
            && self.scan(DEFAULTS, payer.as_slice(), None, 1).await?.is_empty())
    }

    /// The writes that end a sale: from here on its entries expire.
    fn closing(&self, was: &Sale, sale: &Sale, record: Write, reply: Option<Write>) -> Vec<Write> {
        let config = &self.config;
        let after = |time: Duration| sale.updated_at.saturating_add(time.as_secs());
        let mut writes = vec![record.until(self.listed_until(sale))];
        let Some(reply) = reply else {
            writes.extend(was.is_open().then(|| release(sale)).into_iter().flatten());
            return writes;
        };
        writes.push(reply.until(after(config.reply_retention)));
        let has_transaction = sale.phase.transaction().is_some_and(|hash| !hash.is_zero());
        if config.chain.is_some() && has_transaction && sale.phase.on_chain().is_none() {
            writes.push(self.confirm_at(sale, sale.updated_at));
        }
        if was.is_open() {
            writes.push(Write::delete(OPEN, open_key(sale)));
            writes.extend(links(sale).map(|(table, name)| {
                let kept = if table == ORDERS { config.id_window } else { config.reply_retention };
                Write::put(table, name, sale.key()).until(after(kept))
            }));
        }
        writes
    }

    /// The last second at which the ledger lists a sale that has ended.
    pub(super) fn listed_until(&self, sale: &Sale) -> u64 {
        let config = &self.config;
        let kept = config.ledger_retention.max(config.reply_retention).max(config.id_window);
        let until = sale.updated_at.saturating_add(kept.as_secs());
        // The chain does not remember an authorization that moved nothing, so the ledger has to
        // while it could be sent again.
        let has_moved_nothing = sale.phase.transaction().is_none_or(|hash| hash.is_zero());
        let latest = sale.updated_at.saturating_add(config.time_allowed());
        if has_moved_nothing { until.max(sale.valid_before().min(latest)) } else { until }
    }

    /// The write that has a paid sale's transaction looked up at this Unix second.
    pub(super) fn confirm_at(&self, sale: &Sale, due: u64) -> Write {
        let key = [due.to_be_bytes().as_slice(), &sale.key()].concat();
        Write::put(UNCONFIRMED, key, sale.key()).until(self.listed_until(sale))
    }

    /// Forgets a sale that has no draft, so that its order id and its authorization can be used
    /// again.
    pub(super) async fn abandon(&self, Record { sale, stored }: Record) -> Result<(), StoreError> {
        let forget = Write::delete(SALES, sale.key()).expecting(Expect::Value(stored));
        self.commit([forget].into_iter().chain(release(&sale)).collect()).await.map(drop)
    }

    pub(super) async fn get(
        &self,
        table: Table,
        key: &[u8],
    ) -> Result<Option<Vec<u8>>, StoreError> {
        self.store.get(table, key, self.config.now()).await
    }

    pub(super) async fn scan(
        &self,
        table: Table,
        prefix: &[u8],
        after: Option<&[u8]>,
        limit: usize,
    ) -> Result<Vec<Entry>, StoreError> {
        self.store.scan(table, prefix, after, limit, self.config.now()).await
    }

    pub(super) async fn commit(&self, writes: Vec<Write>) -> Result<Commit, StoreError> {
        self.config.timed(Stage::Store, self.store.commit(writes, self.config.now())).await
    }
}

/// The writes that give up all that an open sale holds: its draft, its slot and its names.
pub(super) fn release(sale: &Sale) -> impl Iterator<Item = Write> {
    let held = [(CONTENTS, sale.key().to_vec()), (OPEN, open_key(sale))];
    held.into_iter().chain(links(sale)).map(|(table, key)| Write::delete(table, key))
}

/// The other names by which a sale is found.
fn links(sale: &Sale) -> impl Iterator<Item = (Table, Vec<u8>)> {
    let order = &sale.order;
    let identifier =
        order.identifier.as_ref().map(|id| (IDENTIFIERS, identifier_key(sale.payer(), id)));
    let uncollected =
        order.is_unnamed.then(|| (UNCOLLECTED, uncollected_key(&sale.key(), &order.fingerprint)));
    [(ORDERS, order.id.as_bytes().to_vec())].into_iter().chain(identifier).chain(uncollected)
}

pub(super) fn uncollected_key(sale: &SaleKey, fingerprint: &[u8; 32]) -> Vec<u8> {
    let (payer, nonce) = sale.split_at(Address::len_bytes());
    [payer, fingerprint, nonce].concat()
}

/// Each payer has identifiers of its own, so that nobody can use up another's.
pub(super) fn identifier_key(payer: Address, identifier: &str) -> Vec<u8> {
    [payer.as_slice(), identifier.as_bytes()].concat()
}

/// Its key among the open sales.
fn open_key(sale: &Sale) -> Vec<u8> {
    let own = sale.payment.exclusive().map(|name| name.to_vec());
    own.unwrap_or_else(|| slot_key(sale.payer(), sale.slot))
}

fn slot_key(payer: Address, slot: u32) -> Vec<u8> {
    [payer.as_slice(), &slot.to_be_bytes()].concat()
}
