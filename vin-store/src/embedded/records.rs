//! Numbered records that never change, added and retired in atomic, durable commits.
//!
//! A commit is one write to the [`Journal`]. Its records stay in memory until the journal's segment ends, and a thread
//! then moves those that are still live into the [`Archive`]. Most of what a sale writes is replaced before that.

use std::borrow::Cow;
use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use super::archive::{Archive, Batch, Span, lost, sync_names};
use super::fault::Fault;
use super::journal::{self, Journal};

/// The length of the journal's segment.
const SEGMENT_BYTES: usize = 2 << 20;
/// If sled is still busy with the segment before, this one goes on until here, and then commits wait.
const LONGEST_SEGMENT_BYTES: usize = 2 * SEGMENT_BYTES;

/// In a commit, followed by a record's first row, its length and the record.
const ADD: u8 = b'+';
/// In a commit, followed by the two ends of a span.
const RETIRE: u8 = b'-';

pub(super) struct Records {
    dir: PathBuf,
    archive: Arc<Archive>,
    journal: Journal,
    /// The changes of this segment.
    recent: Batch,
    /// The changes of the segment before, on their way into the archive.
    moving: Option<Move>,
}

struct Move {
    batch: Arc<Batch>,
    thread: JoinHandle<Result<(), Fault>>,
}

impl Records {
    /// Opens the records and shows each to `found`. Refuses them unless all of `acknowledged` commits are there.
    pub(super) fn open(
        dir: &Path,
        acknowledged: u64,
        mut found: impl FnMut(Span, &[u8]) -> Result<(), Fault>,
    ) -> Result<Self, Fault> {
        let archive = Archive::open(dir, acknowledged > 0)?;
        let mut recent = Batch::after(archive.head()?);
        for commit in journal::commits_after(dir, recent.head.commits)? {
            replay(&commit, &mut recent).ok_or_else(lost)?;
        }
        let commits = recent.head.commits;
        if commits < acknowledged {
            let files = "its files \"db\", \"journal.0\" and \"journal.1\"";
            return Err(Fault::Damaged(format!(
                "{files} hold {commits} of the {acknowledged} commits made to it"
            )));
        }
        let retired: HashSet<Span> = recent.retired.iter().copied().collect();
        archive.load(
            |span, record| if retired.contains(&span) { Ok(()) } else { found(span, record) },
        )?;
        recent.added.iter().try_for_each(|(span, record)| found(*span, record))?;
        // Also with nothing to move: what a killed process left may be in the operating system's cache only.
        recent.head.commits += 1;
        archive.apply(&recent.seal())?;
        let journal = Journal::start(dir)?;
        sync_names(dir)?;
        Ok(Self { dir: dir.to_owned(), archive: Arc::new(archive), journal, recent, moving: None })
    }

    pub(super) fn read(&self, span: Span) -> Result<Cow<'_, [u8]>, Fault> {
        let in_memory =
            self.recent.added.get(&span).or_else(|| self.moving.as_ref()?.batch.added.get(&span));
        in_memory.map_or_else(|| self.archive.read(span).map(Cow::from), |record| Ok(record.into()))
    }

    /// Adds a record to the next commit.
    pub(super) fn add(&mut self, record: Vec<u8>) -> Span {
        let (first, length) = (self.recent.head.next_row, record.len() as u64);
        self.journal.note(&[&[ADD], &first.to_be_bytes(), &length.to_be_bytes(), &record]);
        self.recent.add(record)
    }

    /// Removes a record with the next commit.
    pub(super) fn retire(&mut self, span: Span) {
        self.journal.note(&[&[RETIRE], &span.first.to_be_bytes(), &span.end.to_be_bytes()]);
        self.recent.retire(span);
    }

    /// Puts every change on disk, as one, and returns the number of commits so far. [`Self::tidy`] must follow.
    pub(super) fn commit(&mut self) -> Result<u64, Fault> {
        if self.journal.has_notes() {
            self.recent.head.commits += 1;
            self.journal.commit(self.recent.head.commits)?;
        }
        Ok(self.recent.head.commits)
    }

    /// Learns how the last move went, and ends the journal's segment if that is due.
    pub(super) fn tidy(&mut self) -> Result<(), Fault> {
        let written = self.journal.written();
        if written >= LONGEST_SEGMENT_BYTES
            || self.moving.as_ref().is_some_and(|moving| moving.thread.is_finished())
        {
            self.finish_move()?;
        }
        if written >= SEGMENT_BYTES && self.moving.is_none() {
            let (archive, batch) = (self.archive.clone(), Arc::new(self.recent.seal()));
            let (mover, moved) =
                (thread::Builder::new().name("vin-store-sled".to_owned()), batch.clone());
            self.moving = Some(Move { batch, thread: mover.spawn(move || archive.apply(&moved))? });
            self.journal.rotate()?;
        }
        Ok(())
    }

    /// Gives back the archive's room, if it has much more than so many rows need. A commit must come just before.
    pub(super) fn shrink(&mut self, live_rows: u64) -> Result<(), Fault> {
        // Elsewhere an open file cannot be replaced.
        if cfg!(unix) && self.archive.is_mostly_empty(live_rows)? {
            self.archive_all()?;
            self.archive.write_copy(&self.dir)?;
            self.archive = Arc::new(Archive::open(&self.dir, true)?);
        }
        Ok(())
    }

    /// Moves everything into the archive. A commit must come just before.
    pub(super) fn archive_all(&mut self) -> Result<(), Fault> {
        self.finish_move()?;
        self.archive.apply(&self.recent.seal())
    }

    fn finish_move(&mut self) -> Result<(), Fault> {
        self.moving
            .take()
            .map_or(Ok(()), |moving| moving.thread.join().unwrap_or_else(|_| Err(Fault::garbled())))
    }
}

impl Drop for Records {
    /// The mover's thread keeps sled open.
    fn drop(&mut self) {
        let _the_journal_still_has_it = self.finish_move();
    }
}

fn replay(mut commit: &[u8], recent: &mut Batch) -> Option<()> {
    while let Some((change, rest)) = commit.split_first() {
        let (first, rest) = rest.split_first_chunk()?;
        let (second, rest) = rest.split_first_chunk()?;
        let (first, second) = (u64::from_be_bytes(*first), u64::from_be_bytes(*second));
        commit = rest;
        match *change {
            ADD => {
                recent.head.next_row = first;
                recent.add(commit.split_off(..usize::try_from(second).ok()?)?.to_vec());
            }
            RETIRE => recent.retire(Span { first, end: second }),
            _ => return None,
        }
    }
    recent.head.commits += 1;
    Some(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn open(dir: &Path) -> (Records, Vec<Vec<u8>>) {
        let mut found = Vec::new();
        let records = Records::open(dir, 0, |_, record| {
            found.push(record.to_vec());
            Ok(())
        });
        (records.unwrap(), found)
    }

    #[test]
    fn changes_without_their_commit_never_happened() {
        let dir = tempfile::tempdir().unwrap();
        let (mut records, _) = open(dir.path());
        let old = records.add(b"old".into());
        records.commit().unwrap();
        records.retire(old);
        records.add(b"new".into());
        drop(records);
        assert_eq!(open(dir.path()).1, [b"old"]);
    }

    #[test]
    fn a_turn_that_never_reached_sled_is_replayed_with_the_next() {
        let dir = tempfile::tempdir().unwrap();
        let (mut records, _) = open(dir.path());
        let [first, _] = [b"first", b"stays"].map(|record| records.add(record.into()));
        records.commit().unwrap();
        drop(records.recent.seal());
        records.journal.rotate().unwrap();
        let [second, _] = [b"later", b"final"].map(|record| records.add(record.into()));
        records.retire(first);
        records.retire(second);
        records.commit().unwrap();
        drop(records);
        for _ in 0..2 {
            assert_eq!(open(dir.path()).1, [b"stays", b"final"]);
        }
    }

    #[test]
    fn a_record_can_be_read_and_retired_wherever_it_is() {
        let dir = tempfile::tempdir().unwrap();
        let (mut records, _) = open(dir.path());
        let [kept, while_moving, once_moved] =
            [b"a", b"b", b"c"].map(|record| records.add(record.into()));
        let filler = records.add(vec![0; SEGMENT_BYTES]);
        records.retire(filler);
        assert_eq!(*records.read(kept).unwrap(), *b"a");
        records.commit().and_then(|_| records.tidy()).unwrap();
        assert!(records.moving.is_some());
        assert_eq!(*records.read(kept).unwrap(), *b"a");
        records.retire(while_moving);
        records.finish_move().unwrap();
        assert!(matches!(records.read(kept).unwrap(), Cow::Owned(record) if record == b"a"));
        records.retire(once_moved);
        records.commit().unwrap();
        drop(records);
        assert_eq!(open(dir.path()).1, [b"a"]);
    }
}
