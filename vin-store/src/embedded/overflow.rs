//! The entries that have left memory, in an SQLite file that is made when the first ones do.

use std::io;
use std::path::{Path, PathBuf};

use rusqlite::{Connection, ErrorCode, OptionalExtension, params};

use super::archive::sync_names;
use super::fault::Fault;
use crate::store::{Row, signed};

const NAME: &str = "overflow.sqlite";

const SETTINGS: &str = "PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL;
    PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA journal_size_limit = 8388608";

const SCHEMA: &str = "CREATE TABLE IF NOT EXISTS entries (
        space TEXT NOT NULL, key BLOB NOT NULL, expires_at INTEGER NOT NULL, value BLOB NOT NULL,
        UNIQUE (space, key)
    );
    CREATE INDEX IF NOT EXISTS entries_expiry ON entries (expires_at)";

/// Every change is on disk when its method returns.
pub(super) struct Overflow {
    path: PathBuf,
    db: Option<Connection>,
    /// How many batches have been added. The file keeps it as its `user_version`.
    batches: u32,
}

impl Overflow {
    /// Refuses a file that lacks any of the `acknowledged` batches.
    pub(super) fn open(dir: &Path, acknowledged: u32) -> Result<Self, Fault> {
        let path = dir.join(NAME);
        let db = path.try_exists()?.then(|| connect(&path)).transpose()?;
        let batches = match &db {
            Some(db) => db.pragma_query_value(None, "user_version", |row| row.get(0))?,
            None => 0,
        };
        if batches < acknowledged {
            return Err(Fault::Damaged(format!(
                "its file {NAME:?} holds {batches} of the {acknowledged} batches moved to it"
            )));
        }
        Ok(Self { path, db: db.filter(|_| batches > 0), batches })
    }

    pub(super) fn is_used(&self) -> bool {
        self.db.is_some()
    }

    /// Adds the rows as one batch, and gives its number.
    pub(super) fn add(&mut self, rows: &[(String, Row)]) -> Result<u32, Fault> {
        let db = match &mut self.db {
            Some(db) => db,
            None => self.db.insert(create(&self.path)?),
        };
        let batch = db.transaction()?;
        let mut insert = batch.prepare("INSERT OR REPLACE INTO entries VALUES (?, ?, ?, ?)")?;
        for (table, row) in rows {
            insert.execute(params![table, row.key, signed(row.expires_at), row.value])?;
        }
        drop(insert);
        batch.pragma_update(None, "user_version", self.batches + 1)?;
        batch.commit()?;
        self.batches += 1;
        Ok(self.batches)
    }

    pub(super) fn remove<'a>(
        &mut self,
        keys: impl Iterator<Item = (&'a str, &'a [u8])>,
    ) -> Result<(), Fault> {
        let Some(db) = &mut self.db else { return Ok(()) };
        let batch = db.transaction()?;
        let mut delete = batch.prepare_cached("DELETE FROM entries WHERE space = ? AND key = ?")?;
        for key in keys {
            delete.execute(key)?;
        }
        drop(delete);
        Ok(batch.commit()?)
    }

    /// Removes up to `limit` expired entries, and says how many.
    pub(super) fn sweep(&mut self, now: u64, limit: usize) -> Result<usize, Fault> {
        let Some(db) = &self.db else { return Ok(0) };
        let sql = "DELETE FROM entries
                   WHERE rowid IN (SELECT rowid FROM entries WHERE expires_at < ? LIMIT ?)";
        Ok(db.execute(sql, [signed(now), signed(limit as u64)])?)
    }

    /// The entry under a key, live or not.
    pub(super) fn get(&self, table: &str, key: &[u8]) -> Result<Option<Row>, Fault> {
        let Some(db) = &self.db else { return Ok(None) };
        let sql = "SELECT key, value, expires_at FROM entries WHERE space = ? AND key = ?";
        Ok(db.prepare_cached(sql)?.query_row((table, key), read_row).optional()?)
    }

    /// Up to `limit` live entries from the key `first` to the key `last`, in key order.
    pub(super) fn scan(
        &self,
        table: &str,
        [first, last]: &[Vec<u8>; 2],
        limit: usize,
        now: u64,
    ) -> Result<Vec<Row>, Fault> {
        let Some(db) = &self.db else { return Ok(Vec::new()) };
        // The plus keeps the planner off the index by expiry, which would have it sort the table.
        let sql = "SELECT key, value, expires_at FROM entries
                   WHERE space = ? AND key BETWEEN ? AND ? AND +expires_at >= ? ORDER BY key";
        let mut select = db.prepare_cached(sql)?;
        let rows = select.query_map(params![table, first, last, signed(now)], read_row)?;
        Ok(rows.take(limit).collect::<Result<_, _>>()?)
    }

    pub(super) fn count(&self, table: &str) -> Result<u64, Fault> {
        let Some(db) = &self.db else { return Ok(0) };
        let sql = "SELECT count(*) FROM entries WHERE space = ?";
        Ok(db.query_row(sql, [table], |row| row.get::<_, i64>(0))?.unsigned_abs())
    }

    pub(super) fn tables(&self) -> Result<Vec<String>, Fault> {
        let Some(db) = &self.db else { return Ok(Vec::new()) };
        let mut select = db.prepare("SELECT DISTINCT space FROM entries")?;
        Ok(select.query_map([], |row| row.get(0))?.collect::<Result<_, _>>()?)
    }
}

fn connect(path: &Path) -> Result<Connection, Fault> {
    let db = Connection::open(path)?;
    db.execute_batch(SETTINGS)?;
    Ok(db)
}

fn create(path: &Path) -> Result<Connection, Fault> {
    let db = connect(path)?;
    db.execute_batch(SCHEMA)?;
    path.parent().map(sync_names).transpose()?;
    Ok(db)
}

fn read_row(row: &rusqlite::Row<'_>) -> rusqlite::Result<Row> {
    let expires_at = row.get::<_, i64>(2)?.unsigned_abs();
    Ok(Row { key: row.get(0)?, value: row.get(1)?, expires_at })
}

impl From<rusqlite::Error> for Fault {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            None | Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) => {
                Self::Damaged(format!("SQLite reports of its file {NAME:?}: {error}"))
            }
            Some(_) => Self::Io(io::Error::other(error)),
        }
    }
}
