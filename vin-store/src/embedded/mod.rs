//! The store in a folder, on sled.
//!
//! [`records`] commits numbered records to a [`journal`] and moves them on into the [`archive`], which is sled.
//! [`tables`] finds them through an [`index`] in memory, and keeps that small by moving older entries to the
//! [`overflow`], which is SQLite. [`writer`] runs all that on one thread and commits in groups, and [`marker`] notices
//! when the folder comes back with less than it was given.

mod archive;
mod index;
mod journal;
mod marker;
mod overflow;
mod records;
mod tables;
mod writer;

use std::path::Path;
use std::time::{Duration, Instant};
use std::{io, panic, thread};

use async_trait::async_trait;

use self::index::{Key, SharedIndex};
use self::marker::Marker;
use self::tables::Tables;
use self::writer::Writer;
use crate::store::{Row, validate};
use crate::{Commit, Entry, Store, StoreError, Table, Write};

/// How many entries a sweep removes before it lets other commits through.
const SWEEP_STEP: usize = 1024;

/// How long a process that has just been killed may take to let go of the folder.
const LOCK_PATIENCE: Duration = Duration::from_secs(3);

/// A [`Store`] in a folder, for one process at a time.
///
/// Its memory and the time to open it grow with the entries that never expire, and with the tables `nonces` and
/// `foreign`. Of the others it keeps only the newest thousand in memory.
///
/// After a failed write it refuses everything until the process is restarted: what the disk holds is then unknown.
pub struct SledStore {
    writer: Writer,
    index: SharedIndex,
}

impl SledStore {
    /// Opens the store in `dir`, or makes it. It refuses a store that has lost commits.
    ///
    /// Beside the folder, under its name with `.marker` added, is a small file that belongs to the store.
    pub fn open(dir: &Path) -> Result<Self, StoreError> {
        let dir = std::path::absolute(dir).map_err(|error| {
            StoreError::Invalid(format!("{:?} is not a folder's name: {error}", dir.display()))
        })?;
        let opened = || {
            let marker = Marker::lock(&dir)?;
            let tables = contained(|| Tables::open(&dir, marker.commits()))?;
            Ok(Self {
                index: tables.index.clone(),
                writer: Writer::start(dir.clone(), tables, marker)?,
            })
        };
        opened().map_err(|fault: Fault| fault.explain(&dir))
    }

    #[cfg(feature = "postgres")]
    pub(crate) async fn tables(&self) -> Result<std::collections::BTreeSet<String>, StoreError> {
        self.writer.read(Tables::names).await
    }

    /// As [`Store::scan`], with each entry's expiry.
    pub(crate) async fn rows(
        &self,
        table: &str,
        prefix: &[u8],
        after: Option<&[u8]>,
        limit: usize,
        now: u64,
    ) -> Result<Vec<Row>, StoreError> {
        let (table, prefix, after) = (table.to_owned(), Key::new(prefix), after.map(Key::new));
        if self.surely_lacks(&table, &prefix) {
            return Ok(Vec::new());
        }
        self.writer
            .read(move |tables| tables.scan(&table, &prefix, after.as_ref(), limit, now))
            .await
    }

    /// Most reads look for an id or a payment that is new, and need not wait for the writer's thread.
    fn surely_lacks(&self, table: &str, prefix: &Key) -> bool {
        self.writer.is_working() && self.index.surely_lacks(table, prefix)
    }
}

#[async_trait]
impl Store for SledStore {
    async fn get(&self, table: Table, key: &[u8], now: u64) -> Result<Option<Vec<u8>>, StoreError> {
        let key = Key::new(key);
        if self.surely_lacks(table.name(), &key) {
            return Ok(None);
        }
        self.writer.read(move |tables| tables.get(table.name(), &key, now)).await
    }

    async fn commit(&self, writes: Vec<Write>, now: u64) -> Result<Commit, StoreError> {
        validate(&writes)?;
        self.writer.write(move |tables| tables.apply(writes, now)).await
    }

    async fn scan(
        &self,
        table: Table,
        prefix: &[u8],
        after: Option<&[u8]>,
        limit: usize,
        now: u64,
    ) -> Result<Vec<Entry>, StoreError> {
        let rows = self.rows(table.name(), prefix, after, limit, now).await?;
        Ok(rows.into_iter().map(|row| Entry::new(row.key, row.value)).collect())
    }

    async fn count(&self, table: Table) -> Result<u64, StoreError> {
        self.writer.read(move |tables| tables.count(table.name())).await
    }

    async fn sweep(&self, now: u64) -> Result<u64, StoreError> {
        let mut total = 0;
        loop {
            let step = move |tables: &mut Tables| {
                Ok((tables.sweep(now, SWEEP_STEP)?, tables.is_overfull()))
            };
            let (removed, is_overfull) = self.writer.write(step).await?;
            total += removed as u64;
            // Each write is followed by one move, so this also ends an upgrade.
            if removed < SWEEP_STEP && !is_overfull {
                return self.writer.write(Tables::shrink).await.map(|()| total);
            }
        }
    }

    async fn ping(&self) -> Result<(), StoreError> {
        self.writer.read(|_| Ok(())).await
    }
}

/// What went wrong, before it is put in words for the operator.
#[derive(Debug)]
enum Fault {
    Io(io::Error),
    Locked,
    Damaged(String),
    UnknownFormat(u64),
}

impl Fault {
    fn damaged(cause: &str) -> Self {
        Self::Damaged(cause.to_owned())
    }

    fn garbled() -> Self {
        Self::damaged("sled could not make sense of its files")
    }

    fn explain(self, dir: &Path) -> StoreError {
        let marker = marker::path_beside(dir);
        let (dir, marker) = (dir.display(), marker.display());
        match self {
            Self::Io(error) => StoreError::Unavailable(format!(
                "{dir}: {error}; see that the disk has room and the folder can be written, then restart"
            )),
            Self::Locked => StoreError::Unavailable(format!(
                "{dir} is in use by another process; stop it, or give each node its own data folder (--data-dir)"
            )),
            Self::Damaged(cause) => StoreError::Corrupt(format!(
                "{dir} is damaged: {cause}. Restore it and {marker} from a backup. To start afresh instead, \
                 forgetting every payment, request id and nonce, move both away"
            )),
            Self::UnknownFormat(found) => StoreError::Corrupt(format!(
                "{dir} has format version {found} and this release reads up to version {}; run the release that wrote it",
                marker::FORMAT
            )),
        }
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

impl From<sled::Error> for Fault {
    fn from(error: sled::Error) -> Self {
        match error {
            // sled tells a held lock from other failures by its words alone.
            sled::Error::Io(error) if error.to_string().starts_with("could not acquire lock") => {
                Self::Locked
            }
            sled::Error::Io(error) if error.kind() != io::ErrorKind::UnexpectedEof => {
                Self::Io(error)
            }
            sled::Error::Corruption { .. } => Self::garbled(),
            other => Self::Damaged(format!("sled reports: {other}")),
        }
    }
}

/// Runs work on sled, which panics on some damaged files.
fn contained<T>(work: impl FnOnce() -> Result<T, Fault>) -> Result<T, Fault> {
    panic::catch_unwind(panic::AssertUnwindSafe(work)).unwrap_or_else(|_| Err(Fault::garbled()))
}

/// Tries again for a short while as long as a lock is held.
fn once_unlocked<T>(mut attempt: impl FnMut() -> Result<T, Fault>) -> Result<T, Fault> {
    let started = Instant::now();
    loop {
        match attempt() {
            Err(Fault::Locked) if started.elapsed() < LOCK_PATIENCE => {
                thread::sleep(Duration::from_millis(20))
            }
            outcome => return outcome,
        }
    }
}
