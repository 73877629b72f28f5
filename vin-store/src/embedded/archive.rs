//! Numbered records in sled, added and retired in atomic, durable batches.
//!
//! sled rewrites a whole page for every few changes to it, and reads a cold page back in pieces, so random keys are
//! costly. Rows with rising numbers always land on the one page that is in memory.
//!
//! sled's own batches cost two more writes to the disk each, so ours is made atomic by order alone: sled recovers a
//! prefix of what it was told. First come the new rows, then the list of retired rows, then the [`Head`], which is the
//! commit. Retired rows are removed after it. Opening drops rows beyond the head and finishes the removals.

use std::collections::{BTreeMap, HashSet};
use std::fs::{self, File};
use std::ops::Range;
use std::path::Path;

use super::fault::{Fault, once_unlocked};

/// Keeps every page of sled below the size at which it goes to a file of its own, which sled never syncs.
const ROW_BYTES: usize = 4096;
const CACHE_BYTES: u64 = 2 << 20;
/// Where a smaller copy of sled is written, and where it lies from when it is whole until it is in place.
const UNFINISHED_COPY: &str = "shrinking";
const WHOLE_COPY: &str = "shrunk";
/// A file is worth replacing if it has this much room to spare, and four times what its rows could fill.
const SPARE_BYTES: u64 = 64 << 20;
const HEAD_KEY: &[u8] = b"head";
/// On Linux sled stops at `sync_file_range`, which does not survive a power cut. Two segments of its log later it relies
/// on those bytes, and recovers no prefix without them. So we sync before it has written one segment, 512 kB: it writes
/// a row about three times.
const UNSYNCED_BYTES: usize = 128 << 10;
/// What an insertion counts for beyond its bytes.
const INSERTION_BYTES: usize = 256;
/// What a removal counts for: now and then it rewrites a whole page.
const REMOVAL_BYTES: usize = 2048;
/// A record's first row starts with how many rows it has.
const COUNT_BYTES: usize = size_of::<u32>();

/// The consecutive rows that hold one record.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Span {
    pub(super) first: u64,
    pub(super) end: u64,
}

impl Span {
    pub(super) fn len(self) -> u64 {
        self.end - self.first
    }

    fn rows(self) -> Range<u64> {
        self.first..self.end
    }

    /// Summed over the live records, it shows whether any was lost or has come back.
    fn fingerprint(self) -> u64 {
        let spread = self.first.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        (spread ^ (spread >> 32) ^ self.end).wrapping_mul(0xd6e8_feb8_6659_fd93)
    }
}

/// The state of the records after some commit.
#[derive(Clone, Copy, Default)]
pub(super) struct Head {
    pub(super) commits: u64,
    pub(super) next_row: u64,
    fingerprint: u64,
    /// The record that lists the rows which the last batch retired.
    retired_list: Span,
}

impl Head {
    fn allot(&mut self, record_bytes: usize) -> Span {
        let first = self.next_row;
        self.next_row += (COUNT_BYTES + record_bytes).div_ceil(ROW_BYTES) as u64;
        Span { first, end: self.next_row }
    }

    fn encode(&self) -> Vec<u8> {
        encode_numbers([
            self.commits,
            self.next_row,
            self.fingerprint,
            self.retired_list.first,
            self.retired_list.end,
        ])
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

/// Changes that sled does not have yet, and the head that they lead to.
pub(super) struct Batch {
    pub(super) head: Head,
    pub(super) added: BTreeMap<Span, Vec<u8>>,
    pub(super) retired: Vec<Span>,
}

impl Batch {
    pub(super) fn after(head: Head) -> Self {
        Self { head, added: BTreeMap::new(), retired: Vec::new() }
    }

    pub(super) fn add(&mut self, record: Vec<u8>) -> Span {
        let span = self.head.allot(record.len());
        self.head.fingerprint = self.head.fingerprint.wrapping_add(span.fingerprint());
        self.added.insert(span, record);
        span
    }

    /// A record that is retired in the batch that added it never reaches sled.
    pub(super) fn retire(&mut self, span: Span) {
        self.head.fingerprint = self.head.fingerprint.wrapping_sub(span.fingerprint());
        if self.added.remove(&span).is_none() {
            self.retired.push(span);
        }
    }

    /// Takes the changes so far, ready for [`Archive::apply`], and goes on as the next batch.
    pub(super) fn seal(&mut self) -> Self {
        let list = encode_numbers(self.retired.iter().flat_map(|span| span.rows()));
        self.head.retired_list = self.head.allot(list.len());
        self.added.insert(self.head.retired_list, list);
        std::mem::replace(self, Self::after(self.head))
    }
}

/// One thread may read it while another applies a batch.
pub(super) struct Archive {
    rows: sled::Tree,
    heads: sled::Tree,
    /// sled's own file, to sync it.
    file: File,
}

impl Archive {
    pub(super) fn open(dir: &Path, must_exist: bool) -> Result<Self, Fault> {
        put_copy_in_place(dir)?;
        let db = open_sled(dir, must_exist)?;
        let file = File::options().write(true).open(dir.join("db"))?;
        Ok(Self { rows: db.open_tree("rows")?, heads: db.open_tree("head")?, file })
    }

    pub(super) fn head(&self) -> Result<Head, Fault> {
        self.heads.get(HEAD_KEY)?.map_or_else(|| Ok(Head::default()), |bytes| Head::decode(&bytes))
    }

    /// Shows each record to `found`. If they are those of the head, it clears away what a crash has left.
    pub(super) fn load(
        &self,
        mut found: impl FnMut(Span, &[u8]) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let head = self.head()?;
        let (list, mut leftovers) = (head.retired_list, Vec::new());
        if !list.rows().is_empty() && self.rows.contains_key(list.first.to_be_bytes())? {
            leftovers = decode_numbers(&self.read(list)?);
        }
        let gone: HashSet<u64> = leftovers.iter().copied().chain(list.rows()).collect();
        let (mut fingerprint, mut last) = (0_u64, Span::default());
        for row in &self.rows {
            let (key, bytes) = row?;
            let first = u64::from_be_bytes(key.as_ref().try_into().map_err(|_| lost())?);
            if first >= head.next_row {
                leftovers.push(first);
            } else if first >= last.end && !gone.contains(&first) {
                let (count, record) = bytes.split_first_chunk().ok_or_else(lost)?;
                last = Span { first, end: first + u64::from(u32::from_be_bytes(*count)) };
                fingerprint = fingerprint.wrapping_add(last.fingerprint());
                if last.end == first + 1 {
                    found(last, record)?
                } else {
                    found(last, &self.read(last)?)?
                }
            }
        }
        if fingerprint == head.fingerprint { self.remove(leftovers, list) } else { Err(lost()) }
    }

    pub(super) fn read(&self, span: Span) -> Result<Vec<u8>, Fault> {
        let mut record = Vec::new();
        for row in span.rows() {
            let bytes = self.rows.get(row.to_be_bytes())?.ok_or_else(lost)?;
            let start = if row == span.first { COUNT_BYTES } else { 0 };
            record.extend_from_slice(bytes.get(start..).ok_or_else(lost)?);
        }
        Ok(record)
    }

    /// Puts a sealed batch on disk, as one, and frees the rows that it retires.
    pub(super) fn apply(&self, batch: &Batch) -> Result<(), Fault> {
        self.insert(batch)?;
        self.commit(batch.head)?;
        self.remove(batch.retired.iter().flat_map(|span| span.rows()), batch.head.retired_list)
    }

    pub(super) fn is_mostly_empty(&self, live_rows: u64) -> Result<bool, Fault> {
        Ok(self.file.metadata()?.len() > SPARE_BYTES + 4 * live_rows * ROW_BYTES as u64)
    }

    /// Writes its rows into a new file, which the next [`Self::open`] takes in place of this one.
    ///
    /// sled never gives back the room of removed rows, and reads all of its file at each start.
    pub(super) fn write_copy(&self, dir: &Path) -> Result<(), Fault> {
        let unfinished = dir.join(UNFINISHED_COPY);
        let (copy, mut unsynced) = (Self::open(&unfinished, false)?, 0);
        for row in &self.rows {
            let (key, bytes) = row?;
            copy.pace(&mut unsynced, bytes.len() + INSERTION_BYTES)?;
            copy.rows.insert(key, bytes)?;
        }
        copy.commit(self.head()?)?;
        drop(copy);
        sync_names(&unfinished)?;
        fs::rename(unfinished, dir.join(WHOLE_COPY))?;
        Ok(sync_names(dir)?)
    }

    fn insert(&self, batch: &Batch) -> Result<(), Fault> {
        let (mut bytes, mut unsynced) = (Vec::new(), 0);
        for (span, record) in &batch.added {
            bytes.clear();
            bytes.extend(u32::try_from(span.len()).map_err(std::io::Error::other)?.to_be_bytes());
            bytes.extend_from_slice(record);
            for (row, chunk) in span.rows().zip(bytes.chunks(ROW_BYTES)) {
                self.rows.insert(row.to_be_bytes(), chunk)?;
                self.pace(&mut unsynced, chunk.len() + INSERTION_BYTES)?;
            }
        }
        Ok(())
    }

    fn commit(&self, head: Head) -> Result<(), Fault> {
        self.heads.insert(HEAD_KEY, head.encode())?;
        self.sync()
    }

    /// The list goes last, so that a crash can pick up from it.
    fn remove(&self, rows: impl IntoIterator<Item = u64>, list: Span) -> Result<(), Fault> {
        let mut unsynced = 0;
        for row in rows.into_iter().chain(list.rows()) {
            self.rows.remove(row.to_be_bytes())?;
            self.pace(&mut unsynced, REMOVAL_BYTES)?;
        }
        self.sync()
    }

    fn pace(&self, unsynced: &mut usize, written: usize) -> Result<(), Fault> {
        *unsynced += written;
        if *unsynced >= UNSYNCED_BYTES {
            *unsynced = 0;
            self.sync()?;
        }
        Ok(())
    }

    fn sync(&self) -> Result<(), Fault> {
        self.rows.flush()?;
        Ok(self.file.sync_data()?)
    }
}

/// Ends what [`Archive::write_copy`] began, wherever a crash has left it.
fn put_copy_in_place(dir: &Path) -> std::io::Result<()> {
    let copy = dir.join(WHOLE_COPY).join("db");
    if copy.try_exists()? {
        // They describe the old file. sled makes one for the new.
        for file in dir.read_dir()? {
            let file = file?;
            if file.file_name().as_encoded_bytes().starts_with(b"snap.") {
                fs::remove_file(file.path())?;
            }
        }
        sync_names(dir)?;
        fs::rename(copy, dir.join("db"))?;
        sync_names(dir)?;
    }
    let leftovers = [UNFINISHED_COPY, WHOLE_COPY].map(|name| dir.join(name));
    leftovers.iter().filter(|folder| folder.exists()).try_for_each(fs::remove_dir_all)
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
    let config =
        sled::Config::new().path(dir).cache_capacity(CACHE_BYTES).mode(sled::Mode::LowSpace);
    once_unlocked(|| Ok(config.open()?))
}

/// sled syncs neither its settings nor the names of its files.
pub(super) fn sync_names(dir: &Path) -> std::io::Result<()> {
    if cfg!(unix) {
        for path in [&dir.join("conf"), dir, dir.parent().unwrap_or(dir)] {
            File::open(path)?.sync_all()?;
        }
    }
    Ok(())
}

pub(super) fn lost() -> Fault {
    Fault::damaged("its entries are not those that were committed")
}

fn encode_numbers(numbers: impl IntoIterator<Item = u64>) -> Vec<u8> {
    numbers.into_iter().flat_map(u64::to_be_bytes).collect()
}

fn decode_numbers(bytes: &[u8]) -> Vec<u64> {
    bytes.as_chunks().0.iter().copied().map(u64::from_be_bytes).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// An archive that holds one record, and the batch that comes next.
    fn holding(dir: &Path, record: &[u8]) -> (Archive, Span, Batch) {
        let (archive, mut batch) =
            (Archive::open(dir, false).unwrap(), Batch::after(Head::default()));
        let span = batch.add(record.to_vec());
        archive.apply(&batch.seal()).unwrap();
        (archive, span, batch)
    }

    /// The records found after a restart, and how many rows are left.
    fn reopened(dir: &Path, archive: Archive) -> Result<(Vec<Vec<u8>>, usize), Fault> {
        archive.rows.flush()?;
        drop(archive);
        let (archive, mut found) = (Archive::open(dir, true)?, Vec::new());
        archive.load(|_, record| {
            found.push(record.to_vec());
            Ok(())
        })?;
        Ok((found, archive.rows.len()))
    }

    #[test]
    fn a_batch_without_its_head_never_happened() {
        let dir = tempfile::tempdir().unwrap();
        let (archive, old, mut batch) = holding(dir.path(), b"old");
        batch.retire(old);
        batch.add(vec![7; 3 * ROW_BYTES]);
        archive.insert(&batch.seal()).unwrap();
        assert_eq!(reopened(dir.path(), archive).unwrap(), (vec![b"old".to_vec()], 1));
    }

    #[test]
    fn removals_cut_short_are_finished() {
        let dir = tempfile::tempdir().unwrap();
        let (archive, old, mut batch) = holding(dir.path(), &[7; 3 * ROW_BYTES]);
        batch.retire(old);
        batch.add(b"new".to_vec());
        let batch = batch.seal();
        archive.insert(&batch).and_then(|()| archive.commit(batch.head)).unwrap();
        archive.rows.remove(old.first.to_be_bytes()).unwrap();
        assert_eq!(reopened(dir.path(), archive).unwrap(), (vec![b"new".to_vec()], 1));
    }

    #[test]
    fn a_crash_at_any_step_of_shrinking_leaves_the_records() {
        let steps: [fn(&Path); 3] = [
            |dir| {
                fs::write(dir.join(WHOLE_COPY).join("db"), "half").unwrap();
                fs::rename(dir.join(WHOLE_COPY), dir.join(UNFINISHED_COPY)).unwrap();
            },
            |_| {},
            |dir| {
                put_copy_in_place(dir).unwrap();
                fs::create_dir(dir.join(WHOLE_COPY)).unwrap();
            },
        ];
        for step in steps {
            let home = tempfile::tempdir().unwrap();
            let dir = home.path();
            drop(holding(dir, b"kept"));
            // The second start leaves a snapshot.
            let archive = Archive::open(dir, true).unwrap();
            archive.write_copy(dir).unwrap();
            step(dir);
            assert_eq!(reopened(dir, archive).unwrap(), (vec![b"kept".to_vec()], 1));
            assert!(!dir.join(UNFINISHED_COPY).exists());
            assert!(!dir.join(WHOLE_COPY).exists());
        }
    }

    #[test]
    fn a_row_that_sled_lost_is_noticed() {
        let dir = tempfile::tempdir().unwrap();
        let (archive, span, _) = holding(dir.path(), b"first");
        archive.rows.remove(span.first.to_be_bytes()).unwrap();
        assert!(matches!(reopened(dir.path(), archive), Err(Fault::Damaged(_))));
    }
}
