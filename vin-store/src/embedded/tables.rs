//! Entries as records, with indexes in memory by key and by expiry. Values stay on disk.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::path::Path;

use super::Fault;
use super::records::{Records, Span};
use crate::{Commit, Entry, Expect, Table, Write};

const NEVER: u64 = u64::MAX;

pub(super) struct Tables {
    pub(super) records: Records,
    index: Index,
}

impl Tables {
    pub(super) fn open(dir: &Path, acknowledged: u64) -> Result<Self, Fault> {
        let mut index = Index::default();
        let records = Records::open(dir, acknowledged, |span, bytes| {
            let record = Record::decode(bytes)?;
            index.insert(record.table, record.key, Slot { expires_at: record.expires_at, span });
            Ok(())
        })?;
        Ok(Self { records, index })
    }

    pub(super) fn get(&self, table: Table, key: &[u8], now: u64) -> Result<Option<Vec<u8>>, Fault> {
        self.index.live(table, key, now).map(|slot| self.value(slot)).transpose()
    }

    pub(super) fn scan(
        &self,
        table: Table,
        prefix: &[u8],
        after: Option<&[u8]>,
        limit: usize,
        now: u64,
    ) -> Result<Vec<Entry>, Fault> {
        let Some(keys) = self.index.tables.get(table.name()) else { return Ok(Vec::new()) };
        let start = after.filter(|after| *after >= prefix).map_or(Bound::Included(prefix), Bound::Excluded);
        keys.range::<[u8], _>((start, Bound::Unbounded))
            .take_while(|(key, _)| key.starts_with(prefix))
            .filter(|(_, slot)| slot.expires_at >= now)
            .take(limit)
            .map(|(key, slot)| Ok(Entry::new(key.to_vec(), self.value(*slot)?)))
            .collect()
    }

    pub(super) fn count(&self, table: Table) -> u64 {
        self.index.tables.get(table.name()).map_or(0, |keys| keys.len() as u64)
    }

    pub(super) fn apply(&mut self, writes: Vec<Write>, now: u64) -> Result<Commit, Fault> {
        for (position, write) in writes.iter().enumerate() {
            let holds = match &write.expect {
                Expect::Anything => true,
                Expect::Absent => self.index.live(write.table, &write.key, now).is_none(),
                Expect::Value(expected) => self.get(write.table, &write.key, now)?.as_ref() == Some(expected),
            };
            if !holds {
                return Ok(Commit::Conflict(position));
            }
        }
        for write in &writes {
            let (table, key, expires_at) = (write.table.name(), &write.key, write.expires_at.unwrap_or(NEVER));
            let replaced = match &write.value {
                Some(value) => {
                    let span = Record { expires_at, table, key, value }.add_to(&mut self.records)?;
                    self.index.insert(table, key, Slot { expires_at, span })
                }
                None => self.index.remove(table, key),
            };
            if let Some(slot) = replaced {
                self.records.retire(slot.span);
            }
        }
        Ok(Commit::Applied)
    }

    /// Removes up to `limit` expired entries, and says how many.
    pub(super) fn sweep(&mut self, now: u64, limit: usize) -> Result<usize, Fault> {
        let expired = self.index.by_expiry.iter().take_while(|slot| slot.expires_at < now);
        let expired: Vec<Span> = expired.take(limit).map(|slot| slot.span).collect();
        for span in &expired {
            let bytes = self.records.read(*span)?;
            let record = Record::decode(&bytes)?;
            self.index.remove(record.table, record.key);
            self.records.retire(*span);
        }
        Ok(expired.len())
    }

    fn value(&self, slot: Slot) -> Result<Vec<u8>, Fault> {
        Ok(Record::decode(&self.records.read(slot.span)?)?.value.to_vec())
    }
}

/// Where an entry is. Slots sort by expiry.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Slot {
    expires_at: u64,
    span: Span,
}

#[derive(Default)]
struct Index {
    tables: BTreeMap<String, BTreeMap<Box<[u8]>, Slot>>,
    by_expiry: BTreeSet<Slot>,
}

impl Index {
    fn live(&self, table: Table, key: &[u8], now: u64) -> Option<Slot> {
        self.tables.get(table.name())?.get(key).copied().filter(|slot| slot.expires_at >= now)
    }

    fn insert(&mut self, table: &str, key: &[u8], slot: Slot) -> Option<Slot> {
        if slot.expires_at != NEVER {
            self.by_expiry.insert(slot);
        }
        let replaced = match self.tables.get_mut(table) {
            Some(keys) => keys.insert(key.into(), slot),
            None => self.tables.entry(table.to_owned()).or_default().insert(key.into(), slot),
        }?;
        self.by_expiry.remove(&replaced);
        Some(replaced)
    }

    fn remove(&mut self, table: &str, key: &[u8]) -> Option<Slot> {
        let removed = self.tables.get_mut(table)?.remove(key)?;
        self.by_expiry.remove(&removed);
        Some(removed)
    }
}

/// An entry on disk: the expiry, the table and the key each after its length, then the value.
struct Record<'a> {
    expires_at: u64,
    table: &'a str,
    key: &'a [u8],
    value: &'a [u8],
}

impl<'a> Record<'a> {
    fn add_to(&self, records: &mut Records) -> Result<Span, Fault> {
        // `validate` has bounded both lengths.
        let length = |bytes: &[u8]| (bytes.len() as u16).to_be_bytes();
        let table = self.table.as_bytes();
        records.add(&[&self.expires_at.to_be_bytes(), &length(table), table, &length(self.key), self.key, self.value])
    }

    fn decode(bytes: &'a [u8]) -> Result<Self, Fault> {
        let field = |bytes: &'a [u8]| {
            let (length, rest) = bytes.split_first_chunk()?;
            rest.split_at_checked(u16::from_be_bytes(*length).into())
        };
        let decoded = || {
            let (expires_at, rest) = bytes.split_first_chunk()?;
            let (table, rest) = field(rest)?;
            let (key, value) = field(rest)?;
            Some(Self { expires_at: u64::from_be_bytes(*expires_at), table: str::from_utf8(table).ok()?, key, value })
        };
        decoded().ok_or_else(|| Fault::damaged("an entry cannot be read"))
    }
}
