//! Entries as records, found through an [`Index`] in memory, or else in the [`Overflow`].
//!
//! Every commit goes to the records, so it is atomic wherever its entries were. An entry that both
//! have is the records', even if it has expired there. That lasts only from one sync to the next,
//! or after a crash until the store is opened.

use std::collections::BTreeSet;
use std::path::Path;

use super::fault::Fault;
use super::index::{Index, Key, SharedIndex, Slot};
use super::overflow::Overflow;
use super::records::Records;
use crate::store::{NEVER, Row, bounds};
use crate::{Commit, Expect, Write};

/// With more entries than this that may leave memory, the oldest do, until half are left.
const MAX_MOVABLE: usize = 1024;
/// Commits wait while a batch is moved, so it ends at this size.
const BATCH_BYTES: usize = 4 << 20;
/// The table whose one entry says how many batches the overflow must have.
const BATCHES: &str = ".overflow";
/// The expiry of an entry that only hides a deleted one of the overflow.
const DELETED: u64 = 0;

pub(super) struct Tables {
    pub(super) records: Records,
    pub(super) index: SharedIndex,
    overflow: Overflow,
    /// The overflow's entries that the next commit replaces or deletes.
    outdated: Vec<(&'static str, Vec<u8>)>,
}

impl Tables {
    pub(super) fn open(dir: &Path, acknowledged: u64) -> Result<Self, Fault> {
        let mut index = Index::default();
        let mut batches = 0;
        let records = Records::open(dir, acknowledged, |span, bytes| {
            let record = Record::decode(bytes)?;
            if record.table == BATCHES {
                batches = record.value.try_into().map_or(u32::MAX, u32::from_be_bytes);
            }
            let slot = Slot { expires_at: record.expires_at, span };
            index.insert(record.table, Key::new(record.key), slot);
            Ok(())
        })?;
        let mut overflow = Overflow::open(dir, batches)?;
        index.has_overflowed = overflow.is_used();
        let all = Key::new([]);
        let shared = index.tables().filter(|table| !index.has_all(table));
        let keys = |table| index.under(table, &all, None).map(move |(key, _)| (table, &**key));
        overflow.remove(shared.flat_map(keys))?;
        Ok(Self { records, index: SharedIndex::new(index), overflow, outdated: Vec::new() })
    }

    pub(super) fn get(&self, table: &str, key: &Key, now: u64) -> Result<Option<Vec<u8>>, Fault> {
        let slot = self.index.read().get(table, key);
        let row = match slot {
            Some(slot) if slot.expires_at < now => None,
            Some(slot) => Some(self.row(slot)?),
            None => self.overflowed(table, key)?.filter(|row| row.expires_at >= now),
        };
        Ok(row.map(|row| row.value))
    }

    pub(super) fn scan(
        &self,
        table: &str,
        prefix: &Key,
        after: Option<&Key>,
        limit: usize,
        now: u64,
    ) -> Result<Vec<Row>, Fault> {
        let bounds = bounds(prefix, after.map(|after| &**after));
        let mut rows = self.overflow.scan(table, &bounds, limit, now)?;
        let last = rows.last().filter(|_| rows.len() == limit).map(|row| Key::new(&*row.key));
        let index = self.index.read();
        let within = index
            .under(table, prefix, after)
            .take_while(|(key, _)| last.as_ref().is_none_or(|last| *key < last));
        for (_, slot) in within.filter(|(_, slot)| slot.expires_at >= now).take(limit) {
            rows.push(self.row(*slot)?);
        }
        rows.sort_by(|one, other| one.key.cmp(&other.key));
        rows.truncate(limit);
        Ok(rows)
    }

    pub(super) fn count(&self, table: &str) -> Result<u64, Fault> {
        Ok(self.index.read().count(table) + self.overflow.count(table)?)
    }

    /// The tables that callers have written to.
    #[cfg_attr(not(feature = "postgres"), allow(dead_code, reason = "only a copy lists them"))]
    pub(super) fn names(&self) -> Result<BTreeSet<String>, Fault> {
        let mut names = BTreeSet::from_iter(self.overflow.tables()?);
        names.extend(self.index.read().tables().map(str::to_owned));
        names.remove(BATCHES);
        Ok(names)
    }

    pub(super) fn apply(&mut self, mut writes: Vec<Write>, now: u64) -> Result<Commit, Fault> {
        let keys: Vec<Key> =
            writes.iter_mut().map(|write| Key::new(std::mem::take(&mut write.key))).collect();
        for (position, (write, key)) in writes.iter().zip(&keys).enumerate() {
            let expected = match &write.expect {
                Expect::Anything => continue,
                Expect::Absent => None,
                Expect::Value(value) => Some(value),
            };
            if self.get(write.table.name(), key, now)?.as_ref() != expected {
                return Ok(Commit::Conflict(position));
            }
        }
        for (write, key) in writes.iter().zip(keys) {
            let table = write.table.name();
            let is_outdated = self.outdates(table, &key)?;
            match &write.value {
                Some(value) => self.put(table, key, value, write.expires_at.unwrap_or(NEVER)),
                None if is_outdated => self.put(table, key, &[], DELETED),
                None => self.remove(table, &key),
            }
        }
        Ok(Commit::Applied)
    }

    /// Removes up to `limit` expired entries, and says how many.
    pub(super) fn sweep(&mut self, now: u64, limit: usize) -> Result<usize, Fault> {
        // Or an entry that hides one of the overflow could go before that one does.
        if !self.outdated.is_empty() {
            self.commit()?;
        }
        let expired: Vec<_> = self.index.read().expired(now).take(limit).collect();
        for span in &expired {
            let bytes = self.records.read(*span)?.into_owned();
            let record = Record::decode(&bytes)?;
            self.remove(record.table, &Key::new(record.key));
        }
        Ok(expired.len() + self.overflow.sweep(now, limit - expired.len())?)
    }

    pub(super) fn is_overfull(&self) -> bool {
        self.index.read().movable().len() > MAX_MOVABLE
    }

    /// Moves a batch of the oldest entries out of memory. A commit must come before and after.
    pub(super) fn spill(&mut self) -> Result<(), Fault> {
        let mut rows = Vec::new();
        let mut size = 0;
        let index = self.index.read();
        for span in index.movable().take(index.movable().len().saturating_sub(MAX_MOVABLE / 2)) {
            let bytes = self.records.read(span)?;
            let record = Record::decode(&bytes)?;
            rows.push((record.table.to_owned(), record.to_row()));
            size += bytes.len();
            if size >= BATCH_BYTES {
                break;
            }
        }
        drop(index);
        let batches = self.overflow.add(&rows)?;
        self.index.write().has_overflowed = true;
        for (table, row) in rows {
            self.remove(&table, &Key::new(row.key));
        }
        self.put(BATCHES, Key::new([]), &batches.to_be_bytes(), NEVER);
        Ok(())
    }

    /// Gives back the room of entries that have left memory.
    pub(super) fn shrink(&mut self) -> Result<(), Fault> {
        // An earlier release, which may yet open this store, could not end a shrinking that a crash cut short.
        if !self.overflow.is_used() {
            return Ok(());
        }
        self.commit()?;
        let live_rows = self.index.read().rows;
        self.records.shrink(live_rows)
    }

    /// Puts every change on disk, and returns the number of commits so far.
    pub(super) fn commit(&mut self) -> Result<u64, Fault> {
        let commits = self.records.commit()?;
        self.index.write().mark_synced();
        if !self.outdated.is_empty() {
            self.overflow.remove(self.outdated.iter().map(|(table, key)| (*table, &**key)))?;
            self.outdated.clear();
        }
        Ok(commits)
    }

    /// Notes that a key is being written, and says whether the overflow has it.
    fn outdates(&mut self, table: &'static str, key: &Key) -> Result<bool, Fault> {
        if self.index.read().get(table, key).is_some() {
            return Ok(self.outdated.iter().any(|it| it.0 == table && it.1 == **key));
        }
        let Some(row) = self.overflowed(table, key)? else { return Ok(false) };
        self.outdated.push((table, row.key));
        Ok(true)
    }

    fn overflowed(&self, table: &str, key: &Key) -> Result<Option<Row>, Fault> {
        if self.index.read().has_all(table) { Ok(None) } else { self.overflow.get(table, key) }
    }

    fn put(&mut self, table: &str, key: Key, value: &[u8], expires_at: u64) {
        let span = self.records.add(Record { expires_at, table, key: &key, value }.encode());
        if let Some(replaced) = self.index.write().insert(table, key, Slot { expires_at, span }) {
            self.records.retire(replaced.span);
        }
    }

    fn remove(&mut self, table: &str, key: &Key) {
        if let Some(removed) = self.index.write().remove(table, key) {
            self.records.retire(removed.span);
        }
    }

    fn row(&self, slot: Slot) -> Result<Row, Fault> {
        Ok(Record::decode(&self.records.read(slot.span)?)?.to_row())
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

    fn to_row(&self) -> Row {
        Row { key: self.key.to_vec(), value: self.value.to_vec(), expires_at: self.expires_at }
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Table;

    const TABLE: Table = Table::new("t");

    fn apply(tables: &mut Tables, writes: impl IntoIterator<Item = Write>) {
        assert_eq!(tables.apply(writes.into_iter().collect(), 1).unwrap(), Commit::Applied);
    }

    /// Tables whose first entries are in the overflow, and whose next commit drops their records.
    fn spilling(dir: &Path) -> Tables {
        let mut tables = Tables::open(dir, 0).unwrap();
        let entry = |n| Write::put(TABLE, format!("{n:04}"), "old").until(9);
        apply(&mut tables, (0..=MAX_MOVABLE).map(entry));
        tables.commit().unwrap();
        tables.spill().unwrap();
        tables
    }

    fn first_after_a_crash(dir: &Path, tables: Tables) -> Vec<String> {
        drop(tables);
        let rows = Tables::open(dir, 0).unwrap().scan("t", &Key::new([]), None, 3, 1).unwrap();
        rows.into_iter()
            .map(|row| String::from_utf8([row.key, row.value].concat()).unwrap())
            .collect()
    }

    #[test]
    fn a_crash_while_entries_move_leaves_each_once() {
        let dir = tempfile::tempdir().unwrap();
        let tables = spilling(dir.path());
        assert_eq!(first_after_a_crash(dir.path(), tables), ["0000old", "0001old", "0002old"]);
        let count = Tables::open(dir.path(), 0).unwrap().count("t").unwrap();
        assert_eq!(count, MAX_MOVABLE as u64 + 1);
    }

    #[test]
    fn a_commit_on_moved_entries_is_whole_although_the_overflow_never_heard_of_it() {
        let dir = tempfile::tempdir().unwrap();
        let mut tables = spilling(dir.path());
        tables.commit().unwrap();
        let put = |key| Write::put(TABLE, key, "new");
        apply(&mut tables, [Write::delete(TABLE, "0000"), put("0001"), put("0002")]);
        apply(&mut tables, [Write::delete(TABLE, "0002")]);
        tables.records.commit().unwrap();
        assert_eq!(first_after_a_crash(dir.path(), tables), ["0001new", "0003old", "0004old"]);
    }

    #[test]
    fn a_sweep_beside_a_deletion_does_not_bring_the_entry_back() {
        let dir = tempfile::tempdir().unwrap();
        let mut tables = spilling(dir.path());
        tables.commit().unwrap();
        apply(&mut tables, [Write::delete(TABLE, "0000")]);
        tables.sweep(1, 9).unwrap();
        tables.records.commit().unwrap();
        assert_eq!(first_after_a_crash(dir.path(), tables), ["0001old", "0002old", "0003old"]);
    }
}
