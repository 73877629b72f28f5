//! Sales in the store. Every change is one commit, conditional on the record being as this process last saw it.

use std::sync::Arc;
use std::time::Duration;

use alloy_primitives::Address;
use vin_store::{Commit, Expect, Store, StoreError, Table, Write};
use vin_support::now;

use super::config::{Config, Stage};
use super::sale::{Sale, SaleKey, State};

/// Order ids that are taken, by their UTF-8 bytes. A gate stores a link to the sale. An empty value marks an id that
/// was served outside the gate.
pub const ORDERS: Table = Table::new("requests");
/// Payer and nonce → [`Sale`].
pub(super) const SALES: Table = Table::new("sales");
/// Payer and nonce → the draft, and once it is paid the reply.
const GOODS: Table = Table::new("goods");
/// Payer and slot → an open sale. It caps a payer's unsettled work, and is the reconciler's list.
pub(super) const OPEN: Table = Table::new("open_sales");
/// Payer and payment identifier → a sale.
pub(super) const IDENTIFIERS: Table = Table::new("payment_ids");
/// Payer, fingerprint and nonce → an unnamed sale whose reply has not been handed over.
pub(super) const UNCOLLECTED: Table = Table::new("uncollected");

/// A sale with the bytes that it was read from or written as.
pub(super) struct Record {
    pub(super) sale: Sale,
    stored: Vec<u8>,
}

pub(super) enum Claim {
    Made(Box<Record>),
    /// Another request has the authorization, the order id or the payment identifier.
    Lost,
    PayerAtCap,
}

pub(super) struct Book {
    pub(super) store: Arc<dyn Store>,
    pub(super) config: Arc<Config>,
}

impl Book {
    pub(super) async fn sale(&self, key: &[u8]) -> Result<Option<Record>, StoreError> {
        let stored = self.store.get(SALES, key, now()).await?;
        stored.map(|stored| Ok(Record { sale: Sale::decode(&stored)?, stored })).transpose()
    }

    pub(super) async fn goods(&self, sale: &Sale) -> Result<Option<Vec<u8>>, StoreError> {
        self.store.get(GOODS, &sale.key(), now()).await
    }

    /// Takes the authorization, the order id, the payment identifier and one of the payer's slots, or none of them.
    /// Nothing that an open sale holds expires.
    pub(super) async fn claim(&self, mut sale: Sale) -> Result<Claim, StoreError> {
        let (key, payer, cap) =
            (sale.key(), sale.transfer.payer, self.config.max_unsettled_per_payer.max(1));
        // A guess spares a read while the payer is far from the cap.
        let guess =
            u32::from_be_bytes(sale.transfer.nonce.last_chunk().copied().unwrap_or_default()) % cap;
        sale.slot = guess;
        for _ in 0..cap.min(64) {
            let stored = sale.encode();
            let mut writes = vec![Write::put(SALES, key, stored.clone())];
            writes.extend(links(&sale).map(|(table, name)| Write::put(table, name, key)));
            writes.push(Write::put(OPEN, slot_key(payer, sale.slot), key));
            let slot_write = writes.len() - 1;
            match self
                .commit(writes.into_iter().map(|write| write.expecting(Expect::Absent)).collect())
                .await?
            {
                Commit::Applied => return Ok(Claim::Made(Box::new(Record { sale, stored }))),
                Commit::Conflict(index) if index != slot_write => return Ok(Claim::Lost),
                Commit::Conflict(_) => {}
            }
            let taken = self.store.scan(OPEN, payer.as_slice(), None, cap as usize, now()).await?;
            if taken.iter().any(|entry| entry.value == key) {
                return Ok(Claim::Lost);
            }
            let is_free = |slot: &u32| {
                taken.binary_search_by(|entry| entry.key.cmp(&slot_key(payer, *slot))).is_err()
            };
            let Some(slot) = (guess..cap).chain(0..guess).find(is_free) else { break };
            sale.slot = slot;
        }
        Ok(Claim::PayerAtCap)
    }

    /// Changes a sale, with its draft or reply if one is given. False if another process changed it first.
    pub(super) async fn update(
        &self,
        record: &mut Record,
        goods: Option<&[u8]>,
        change: impl FnOnce(&mut Sale),
    ) -> Result<bool, StoreError> {
        let mut sale = Sale { updated_at: now(), ..record.sale.clone() };
        change(&mut sale);
        let (key, stored) = (sale.key(), sale.encode());
        let write =
            Write::put(SALES, key, stored.clone()).expecting(Expect::Value(record.stored.clone()));
        let goods = goods.map(|goods| Write::put(GOODS, key, goods));
        let writes = if sale.state.is_open() {
            [write].into_iter().chain(goods).collect()
        } else {
            self.closing(&sale, record.sale.state.is_open(), write, goods)
        };
        let applied = self.commit(writes).await? == Commit::Applied;
        if applied {
            *record = Record { sale, stored };
        }
        Ok(applied)
    }

    /// The writes that end a sale: from here on its entries expire.
    fn closing(
        &self,
        sale: &Sale,
        holds_links: bool,
        record: Write,
        reply: Option<Write>,
    ) -> Vec<Write> {
        let config = &self.config;
        let after = |time: Duration| sale.updated_at.saturating_add(time.as_secs());
        let mut listed_until =
            after(config.ledger_retention.max(config.reply_retention).max(config.id_window));
        if sale.state == State::Refused {
            // The chain does not remember a refused authorization, so the ledger has to while it could be sent again.
            let offered = after(Duration::from_secs(config.time_offered()));
            listed_until = listed_until.max(sale.valid_before.seconds().min(offered));
        }
        let goods = reply.map_or_else(
            || Write::delete(GOODS, sale.key()),
            |it| it.until(after(config.reply_retention)),
        );
        let mut writes = vec![record.until(listed_until), goods];
        if holds_links {
            writes.push(Write::delete(OPEN, slot_key(sale.transfer.payer, sale.slot)));
            writes.extend(links(sale).map(|(table, name)| match sale.state {
                State::Paid if table == ORDERS => {
                    Write::put(table, name, sale.key()).until(after(config.id_window))
                }
                State::Paid => {
                    Write::put(table, name, sale.key()).until(after(config.reply_retention))
                }
                _ => Write::delete(table, name),
            }));
        }
        writes
    }

    /// Forgets a sale that has no draft, so that its order id and its authorization can be used again.
    pub(super) async fn abandon(&self, record: Record) -> Result<(), StoreError> {
        let Record { sale, stored } = record;
        let mut writes = vec![
            Write::delete(SALES, sale.key()).expecting(Expect::Value(stored)),
            Write::delete(OPEN, slot_key(sale.transfer.payer, sale.slot)),
        ];
        writes.extend(links(&sale).map(|(table, name)| Write::delete(table, name)));
        self.commit(writes).await.map(drop)
    }

    pub(super) async fn commit(&self, writes: Vec<Write>) -> Result<Commit, StoreError> {
        self.config.timed(Stage::Store, self.store.commit(writes, now())).await
    }
}

/// The other names by which a sale is found.
fn links(sale: &Sale) -> impl Iterator<Item = (Table, Vec<u8>)> {
    let identifier =
        sale.identifier.as_ref().map(|id| (IDENTIFIERS, identifier_key(sale.transfer.payer, id)));
    let uncollected =
        sale.is_unnamed.then(|| (UNCOLLECTED, uncollected_key(&sale.key(), &sale.fingerprint)));
    [(ORDERS, sale.order.as_bytes().to_vec())].into_iter().chain(identifier).chain(uncollected)
}

pub(super) fn uncollected_key(sale: &SaleKey, fingerprint: &[u8; 32]) -> Vec<u8> {
    let (payer, nonce) = sale.split_at(Address::len_bytes());
    [payer, fingerprint, nonce].concat()
}

/// Each payer has identifiers of its own, so that nobody can use up another's.
pub(super) fn identifier_key(payer: Address, identifier: &str) -> Vec<u8> {
    [payer.as_slice(), identifier.as_bytes()].concat()
}

fn slot_key(payer: Address, slot: u32) -> Vec<u8> {
    [payer.as_slice(), &slot.to_be_bytes()].concat()
}
