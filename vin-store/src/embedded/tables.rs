//! Entries as records, found through an [`Index`] in memory.

use std::path::Path;

use super::Fault;
use super::index::{Index, Key, NEVER, SharedIndex, Slot};
use super::records::Records;
use crate::{Commit, Entry, Expect, Table, Write};

pub(super) struct Tables {
    pub(super) records: Records,
    pub(super) index: SharedIndex,
}

impl Tables {
    pub(super) fn open(dir: &Path, acknowledged: u64) -> Result<Self, Fault> {
        let mut index = Index::default();
        let records = Records::open(dir, acknowledged, |span, bytes| {
            let record = Record::decode(bytes)?;
            index.insert(
                record.table,
                Key::new(record.key),
                Slot { expires_at: record.expires_at, span },
            );
            Ok(())
        })?;
        Ok(Self { records, index: SharedIndex::new(index) })
    }

    pub(super) fn get(&self, table: Table, key: &Key, now: u64) -> Result<Option<Vec<u8>>, Fault> {
        let slot = self.index.read().live(table, key, now);
        slot.map(|slot| self.with_value(slot, <[u8]>::to_vec)).transpose()
    }

    pub(super) fn scan(
        &self,
        table: Table,
        prefix: &Key,
        after: Option<&Key>,
        limit: usize,
        now: u64,
    ) -> Result<Vec<Entry>, Fault> {
        let index = self.index.read();
        let live = index.under(table, prefix, after).filter(|(_, slot)| slot.expires_at >= now);
        let entry = |(key, slot): (&Key, &Slot)| {
            self.with_value(*slot, |value| Entry::new(key.to_vec(), value.to_vec()))
        };
        live.take(limit).map(entry).collect()
    }

    pub(super) fn apply(&mut self, mut writes: Vec<Write>, now: u64) -> Result<Commit, Fault> {
        let keys: Vec<Key> =
            writes.iter_mut().map(|write| Key::new(std::mem::take(&mut write.key))).collect();
        let mut index = self.index.write();
        for (position, (write, key)) in writes.iter().zip(&keys).enumerate() {
            let holds = match &write.expect {
                Expect::Anything => true,
                Expect::Absent => index.live(write.table, key, now).is_none(),
                Expect::Value(expected) => match index.live(write.table, key, now) {
                    Some(slot) => self.with_value(slot, |value| value == expected)?,
                    None => false,
                },
            };
            if !holds {
                return Ok(Commit::Conflict(position));
            }
        }
        for (write, key) in writes.iter().zip(keys) {
            let (table, expires_at) = (write.table.name(), write.expires_at.unwrap_or(NEVER));
            let replaced = match &write.value {
                Some(value) => {
                    let span =
                        self.records.add(Record { expires_at, table, key: &key, value }.encode());
                    index.insert(table, key, Slot { expires_at, span })
                }
                None => index.remove(table, &key),
            };
            if let Some(slot) = replaced {
                self.records.retire(slot.span);
            }
        }
        Ok(Commit::Applied)
    }

    /// Removes up to `limit` expired entries, and says how many.
    pub(super) fn sweep(&mut self, now: u64, limit: usize) -> Result<usize, Fault> {
        let expired: Vec<_> = self.index.read().expired(now).take(limit).collect();
        for span in &expired {
            let bytes = self.records.read(*span)?;
            let record = Record::decode(&bytes)?;
            self.index.write().remove(record.table, &Key::new(record.key));
            self.records.retire(*span);
        }
        Ok(expired.len())
    }

    /// Puts every change on disk, and returns the number of commits so far.
    pub(super) fn commit(&mut self) -> Result<u64, Fault> {
        self.records.commit().inspect(|_| self.index.write().mark_synced())
    }

    fn with_value<T>(&self, slot: Slot, look: impl FnOnce(&[u8]) -> T) -> Result<T, Fault> {
        Ok(look(Record::decode(&self.records.read(slot.span)?)?.value))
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
    fn encode(&self) -> Vec<u8> {
        // `validate` has bounded both lengths.
        let length = |bytes: &[u8]| (bytes.len() as u16).to_be_bytes();
        let table = self.table.as_bytes();
        [
            &self.expires_at.to_be_bytes()[..],
            &length(table),
            table,
            &length(self.key),
            self.key,
            self.value,
        ]
        .concat()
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
            Some(Self {
                expires_at: u64::from_be_bytes(*expires_at),
                table: str::from_utf8(table).ok()?,
                key,
                value,
            })
        };
        decoded().ok_or_else(|| Fault::damaged("an entry cannot be read"))
    }
}
