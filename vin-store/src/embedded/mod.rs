//! The store in a folder, on sled.
//!
//! [`records`] commits numbered records to a [`journal`] and moves them on into the [`archive`], which is sled.
//! [`tables`] finds them through an [`index`] in memory, and keeps that small by moving older entries to the
//! [`overflow`], which is SQLite. [`writer`] runs all that on one thread and commits in groups, and [`marker`] notices
//! when the folder comes back with less than it was given.
//!
//! Format 1 is sled alone, 2 adds the journal, and 3 the overflow. A node that serves makes its
//! store format 2 as it starts. `check` and `payments` add empty journal files but keep the
//! format, and so does a start outside a CVM that fails on its key or its backend.
//!
//! sled's own background clean-up syncs only twice a second, so a power cut in the middle of it
//! can leave a store that is refused as damaged. A start does not read all of the overflow, which
//! has no checksums.

mod archive;
mod fault;
mod index;
mod journal;
mod layout;
mod marker;
mod overflow;
mod records;
mod tables;
mod writer;

use std::path::Path;

use async_trait::async_trait;

use self::fault::{Fault, contained};
use self::index::{Key, SharedIndex};
use self::marker::Marker;
use self::tables::Tables;
use self::writer::Writer;
use crate::store::{Row, validate};
use crate::{Commit, Entry, Store, StoreError, Table, Write};

/// How many entries a sweep removes before it lets other commits through.
const SWEEP_STEP: usize = 1024;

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
