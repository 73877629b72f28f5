//! Numbered records in sled that never change, added and retired in atomic, durable groups.
//!
//! sled rewrites a whole page for every few changes to it, and reads a cold page back in pieces, so random keys are
//! costly. Rows with rising numbers always land on the one page that is in memory.
//!
//! sled's batches cost two more writes to the disk each, so a group is made atomic by order alone: sled recovers a
//! prefix of what it was told. First come the new rows, then the list of retired rows, then the [`Head`], which is the
//! commit. Retired rows are removed after it. Opening drops rows beyond the head and finishes the removals.

use std::collections::HashSet;
use std::fs::{self, File};
use std::ops::Range;
use std::path::Path;

use super::{Fault, once_unlocked};

/// Keeps every page of sled below the size at which it goes to a file of its own, which sled never syncs.
const ROW_BYTES: usize = 4096;
const CACHE_BYTES: u64 = 2 << 20;
const HEAD_KEY: &[u8] = b"head";

/// The consecutive rows that hold one record.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Span {
    first: u64,
    end: u64,
}

impl Span {
    fn rows(self) -> Range<u64> {
        self.first..self.end
    }

    /// Summed over the live records, it shows whether any was lost or has come back.
    fn fingerprint(self) -> u64 {
        let spread = self.first.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        (spread ^ (spread >> 32) ^ self.end).wrapping_mul(0xd6e8_feb8_6659_fd93)
    }
}

/// What is committed.
#[derive(Default)]
struct Head {
    commits: u64,
    next_row: u64,
    fingerprint: u64,
    /// The record that lists the rows which the last commit retired.
    retired_list: Span,
}

impl Head {
    fn encode(&self) -> Vec<u8> {
        encode_numbers(&[self.commits, self.next_row, self.fingerprint, self.retired_list.first, self.retired_list.end])
    }

    fn decode(bytes: &[u8]) -> Result<Self, Fault> {
        match *decode_numbers(bytes) {
            [commits, next_row, fingerprint, first, end] => {
                Ok(Self { commits, next_row, fingerprint, retired_list: Span { first, end } })
            }
            _ => Err(Fault::damaged("its last commit cannot be read")),
        }
    }
}

pub(super) struct Records {
    rows: sled::Tree,
    heads: sled::Tree,
    /// sled's own file, to sync it.
    file: File,
    head: Head,
    retired: Vec<u64>,
    changed: bool,
}

impl Records {
    /// Opens the records and shows each to `found`. Refuses them unless all of `acknowledged` commits are there.
    pub(super) fn open(
        dir: &Path,
        acknowledged: u64,
        found: impl FnMut(Span, &[u8]) -> Result<(), Fault>,
    ) -> Result<Self, Fault> {
        let db = open_sled(dir, acknowledged > 0)?;
        let (rows, heads) = (db.open_tree("rows")?, db.open_tree("head")?);
        let head = heads.get(HEAD_KEY)?.map_or_else(|| Ok(Head::default()), |bytes| Head::decode(&bytes))?;
        if head.commits < acknowledged {
            return Err(Fault::Damaged(format!("it holds {} of the {acknowledged} commits made to it", head.commits)));
        }
        let file = File::options().write(true).open(dir.join("db"))?;
        let mut records = Self { rows, heads, file, head, retired: Vec::new(), changed: true };
        records.load(found)?;
        records.tidy()?;
        // What a killed process left may be in the operating system's cache only, and is about to be shown.
        records.commit()?;
        sync_names(dir)?;
        Ok(records)
    }

    fn load(&mut self, mut found: impl FnMut(Span, &[u8]) -> Result<(), Fault>) -> Result<(), Fault> {
        let list = self.head.retired_list;
        if !list.rows().is_empty() && self.rows.contains_key(list.first.to_be_bytes())? {
            self.retired = decode_numbers(&self.read(list)?);
        }
        let gone: HashSet<u64> = self.retired.iter().copied().chain(list.rows()).collect();
        let (mut fingerprint, mut last) = (0_u64, Span::default());
        for row in &self.rows {
            let (key, bytes) = row?;
            let first = u64::from_be_bytes(key.as_ref().try_into().map_err(|_| lost())?);
            if first >= self.head.next_row {
                self.retired.push(first);
            } else if first >= last.end && !gone.contains(&first) {
                let (count, record) = bytes.split_first_chunk().ok_or_else(lost)?;
                last = Span { first, end: first + u64::from(u32::from_be_bytes(*count)) };
                fingerprint = fingerprint.wrapping_add(last.fingerprint());
                if last.end == first + 1 { found(last, record)? } else { found(last, &self.read(last)?)? }
            }
        }
        if fingerprint == self.head.fingerprint { Ok(()) } else { Err(lost()) }
    }

    pub(super) fn read(&self, span: Span) -> Result<Vec<u8>, Fault> {
        let mut record = Vec::new();
        for row in span.rows() {
            let bytes = self.rows.get(row.to_be_bytes())?.ok_or_else(lost)?;
            let start = if row == span.first { size_of::<u32>() } else { 0 };
            record.extend_from_slice(bytes.get(start..).ok_or_else(lost)?);
        }
        Ok(record)
    }

    /// Adds the record made of these parts to the next commit.
    pub(super) fn add(&mut self, parts: &[&[u8]]) -> Result<Span, Fault> {
        let span = self.append(parts)?;
        self.head.fingerprint = self.head.fingerprint.wrapping_add(span.fingerprint());
        self.changed = true;
        Ok(span)
    }

    /// Removes a record with the next commit.
    pub(super) fn retire(&mut self, span: Span) {
        self.retired.extend(span.rows());
        self.head.fingerprint = self.head.fingerprint.wrapping_sub(span.fingerprint());
        self.changed = true;
    }

    fn append(&mut self, parts: &[&[u8]]) -> Result<Span, Fault> {
        let length = size_of::<u32>() + parts.iter().map(|part| part.len()).sum::<usize>();
        let count = u32::try_from(length.div_ceil(ROW_BYTES)).map_err(std::io::Error::other)?;
        let mut bytes = Vec::with_capacity(length);
        bytes.extend_from_slice(&count.to_be_bytes());
        parts.iter().for_each(|part| bytes.extend_from_slice(part));
        let span = Span { first: self.head.next_row, end: self.head.next_row + u64::from(count) };
        for (row, chunk) in span.rows().zip(bytes.chunks(ROW_BYTES)) {
            self.rows.insert(row.to_be_bytes(), chunk)?;
        }
        self.head.next_row = span.end;
        Ok(span)
    }

    /// Puts every change on disk, as one, and returns the number of commits so far. [`Self::tidy`] must follow.
    pub(super) fn commit(&mut self) -> Result<u64, Fault> {
        if self.changed {
            if !self.retired.is_empty() {
                self.head.retired_list = self.append(&[&encode_numbers(&self.retired)])?;
            }
            self.head.commits += 1;
            self.heads.insert(HEAD_KEY, self.head.encode())?;
            self.heads.flush()?;
            // On Linux sled stops at sync_file_range, which does not survive a power cut.
            self.file.sync_data()?;
            self.changed = false;
        }
        Ok(self.head.commits)
    }

    /// Frees the rows that the last commit retired. Their list goes last, so that a crash can pick up from it.
    pub(super) fn tidy(&mut self) -> Result<(), Fault> {
        for row in self.retired.drain(..).chain(std::mem::take(&mut self.head.retired_list).rows()) {
            self.rows.remove(row.to_be_bytes())?;
        }
        Ok(())
    }
}

fn open_sled(dir: &Path, must_exist: bool) -> Result<sled::Db, Fault> {
    for name in ["conf", "db"] {
        if must_exist && !dir.join(name).try_exists()? {
            return Err(Fault::Damaged(format!("its file {name:?} is missing")));
        }
    }
    let mut folder = fs::DirBuilder::new();
    // It holds what clients paid for.
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut folder, 0o700);
    folder.recursive(true).create(dir)?;
    let config = sled::Config::new().path(dir).cache_capacity(CACHE_BYTES).mode(sled::Mode::LowSpace);
    once_unlocked(|| Ok(config.open()?))
}

/// sled syncs neither its settings nor the names of its files.
fn sync_names(dir: &Path) -> std::io::Result<()> {
    if cfg!(unix) {
        for path in [&dir.join("conf"), dir, dir.parent().unwrap_or(dir)] {
            File::open(path)?.sync_all()?;
        }
    }
    Ok(())
}

fn lost() -> Fault {
    Fault::damaged("its entries are not those that were committed")
}

fn encode_numbers(numbers: &[u64]) -> Vec<u8> {
    numbers.iter().flat_map(|number| number.to_be_bytes()).collect()
}

fn decode_numbers(bytes: &[u8]) -> Vec<u64> {
    bytes.as_chunks().0.iter().copied().map(u64::from_be_bytes).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn open(dir: &Path) -> Result<(Records, Vec<Vec<u8>>), Fault> {
        let mut found = Vec::new();
        let records = Records::open(dir, 0, |_, record| {
            found.push(record.to_vec());
            Ok(())
        })?;
        Ok((records, found))
    }

    #[test]
    fn a_group_without_its_head_never_happened() {
        let dir = tempfile::tempdir().unwrap();
        let (mut records, _) = open(dir.path()).unwrap();
        let old = records.add(&[b"old"]).unwrap();
        records.commit().unwrap();
        records.retire(old);
        records.add(&[&[7; 3 * ROW_BYTES]]).unwrap();
        records.rows.flush().unwrap();
        drop(records);
        let (records, found) = open(dir.path()).unwrap();
        assert_eq!((found, records.rows.len()), (vec![b"old".to_vec()], 1));
    }

    #[test]
    fn removals_cut_short_are_finished() {
        let dir = tempfile::tempdir().unwrap();
        let (mut records, _) = open(dir.path()).unwrap();
        let old = records.add(&[&[7; 3 * ROW_BYTES]]).unwrap();
        records.commit().unwrap();
        records.retire(old);
        records.add(&[b"new"]).unwrap();
        records.commit().unwrap();
        records.rows.remove(old.first.to_be_bytes()).unwrap();
        records.rows.flush().unwrap();
        drop(records);
        let (records, found) = open(dir.path()).unwrap();
        assert_eq!((found, records.rows.len()), (vec![b"new".to_vec()], 1));
    }

    #[test]
    fn a_row_that_sled_lost_is_noticed() {
        let dir = tempfile::tempdir().unwrap();
        let (mut records, _) = open(dir.path()).unwrap();
        let span = records.add(&[b"first"]).unwrap();
        records.rows.remove(span.first.to_be_bytes()).unwrap();
        records.commit().unwrap();
        drop(records);
        assert!(matches!(open(dir.path()), Err(Fault::Damaged(_))));
    }
}
