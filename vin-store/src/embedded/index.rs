//! Where each entry's record is, by key and by expiry. Values are not in it.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Bound, Deref};
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::archive::Span;
use crate::store::NEVER;

/// The tables of a node's replay window, which are asked too often to leave memory.
const RESIDENT: [&str; 2] = ["nonces", "foreign"];

/// Sorts as its bytes do. Most comparisons end at `start`, without a cache miss on the rest.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Key {
    start: u64,
    bytes: Box<[u8]>,
}

impl Key {
    pub(super) fn new(bytes: impl Into<Box<[u8]>>) -> Self {
        let (bytes, mut start): (Box<[u8]>, _) = (bytes.into(), [0; 8]);
        start.iter_mut().zip(&bytes).for_each(|(place, byte)| *place = *byte);
        Self { start: u64::from_be_bytes(start), bytes }
    }
}

impl Deref for Key {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes
    }
}

/// Where an entry is. Slots sort by expiry.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Slot {
    pub(super) expires_at: u64,
    pub(super) span: Span,
}

#[derive(Default)]
pub(super) struct Index {
    tables: Vec<Keys>,
    by_expiry: BTreeSet<Slot>,
    /// The entries that may leave memory, oldest first: those that expire, outside [`RESIDENT`].
    movable: BTreeSet<Span>,
    /// Whether any have left.
    pub(super) has_overflowed: bool,
    /// How many rows its entries take.
    pub(super) rows: u64,
}

struct Keys {
    table: String,
    slots: BTreeMap<Key, Slot>,
    /// Whether a crash could still bring back a key that is gone from `slots`.
    has_unsynced_removal: bool,
}

impl Index {
    /// An entry, live or not.
    pub(super) fn get(&self, table: &str, key: &Key) -> Option<Slot> {
        self.keys(table)?.slots.get(key).copied()
    }

    /// Whether it lists all of a table's entries.
    pub(super) fn has_all(&self, table: &str) -> bool {
        !self.has_overflowed || RESIDENT.contains(&table)
    }

    pub(super) fn tables(&self) -> impl Iterator<Item = &str> {
        self.tables.iter().map(|keys| keys.table.as_str())
    }

    pub(super) fn movable(&self) -> impl ExactSizeIterator<Item = Span> {
        self.movable.iter().copied()
    }

    /// The entries, live or not, whose keys start with `prefix` and sort after `after`.
    pub(super) fn under(
        &self,
        table: &str,
        prefix: &Key,
        after: Option<&Key>,
    ) -> impl Iterator<Item = (&Key, &Slot)> {
        let start =
            after.filter(|after| *after >= prefix).map_or(Bound::Included(prefix), Bound::Excluded);
        let from_start = self.keys(table).map(|keys| keys.slots.range((start, Bound::Unbounded)));
        from_start.unwrap_or_default().take_while(|(key, _)| key.starts_with(prefix))
    }

    pub(super) fn count(&self, table: &str) -> u64 {
        self.keys(table).map_or(0, |keys| keys.slots.len() as u64)
    }

    pub(super) fn expired(&self, now: u64) -> impl Iterator<Item = Span> {
        self.by_expiry.iter().take_while(move |slot| slot.expires_at < now).map(|slot| slot.span)
    }

    /// Gives back the slot that it replaces.
    pub(super) fn insert(&mut self, table: &str, key: Key, slot: Slot) -> Option<Slot> {
        self.rows += slot.span.len();
        if slot.expires_at != NEVER {
            self.by_expiry.insert(slot);
            self.movable.extend((!RESIDENT.contains(&table)).then_some(slot.span));
        }
        let Some(keys) = self.tables.iter_mut().find(|keys| keys.table == table) else {
            self.tables.push(Keys {
                table: table.to_owned(),
                slots: [(key, slot)].into(),
                has_unsynced_removal: false,
            });
            return None;
        };
        keys.slots.insert(key, slot).inspect(|replaced| self.forget(replaced))
    }

    pub(super) fn remove(&mut self, table: &str, key: &Key) -> Option<Slot> {
        let keys = self.tables.iter_mut().find(|keys| keys.table == table)?;
        let removed = keys.slots.remove(key)?;
        keys.has_unsynced_removal = true;
        self.forget(&removed);
        Some(removed)
    }

    /// Notes that every change so far is on disk.
    pub(super) fn mark_synced(&mut self) {
        self.tables.iter_mut().for_each(|keys| keys.has_unsynced_removal = false);
    }

    fn forget(&mut self, slot: &Slot) {
        self.rows -= slot.span.len();
        if slot.expires_at != NEVER {
            self.by_expiry.remove(slot);
            self.movable.remove(&slot.span);
        }
    }

    fn keys(&self, table: &str) -> Option<&Keys> {
        self.tables.iter().find(|keys| keys.table == table)
    }
}

/// Only the writer's thread changes it, or waits for it.
#[derive(Clone)]
pub(super) struct SharedIndex(Arc<RwLock<Index>>);

impl SharedIndex {
    pub(super) fn new(index: Index) -> Self {
        Self(Arc::new(RwLock::new(index)))
    }

    pub(super) fn read(&self) -> RwLockReadGuard<'_, Index> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn write(&self) -> RwLockWriteGuard<'_, Index> {
        self.0.write().unwrap_or_else(PoisonError::into_inner)
    }

    /// True only if no key on disk starts with `prefix`. It never waits, so false may also mean that it cannot tell.
    pub(super) fn surely_lacks(&self, table: &str, prefix: &Key) -> bool {
        self.0.try_read().is_ok_and(|index| {
            index.has_all(table)
                && index.keys(table).is_none_or(|keys| !keys.has_unsynced_removal)
                && index.under(table, prefix, None).next().is_none()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_sort_as_their_bytes_do() {
        let sorted: [&[u8]; 8] =
            [b"", b"\0", b"\0\0", b"a", b"a\0", b"abcdefgh", b"abcdefgh\0", b"b"];
        assert!(sorted.map(Key::new).is_sorted_by(|one, next| one < next));
    }

    #[test]
    fn a_removal_does_not_show_before_it_is_on_disk() {
        let (index, table, key) = (SharedIndex::new(Index::default()), "t", || Key::new(*b"key"));
        assert!(index.surely_lacks(table, &key()));
        index.write().insert("t", key(), Slot { expires_at: NEVER, span: Span::default() });
        assert!(!index.surely_lacks(table, &key()));
        index.write().remove("t", &key());
        assert!(!index.surely_lacks(table, &key()));
        index.write().mark_synced();
        assert!(index.surely_lacks(table, &key()));
    }
}
