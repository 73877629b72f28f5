//! The store in PostgreSQL, which replicas share.

#[cfg(feature = "sled")]
mod copy;
mod fault;
mod pool;
mod schema;

use std::time::Duration;

use async_trait::async_trait;
use deadpool_postgres::{Object, Pool};
use tokio::time::{Instant, timeout_at};
use tokio_postgres::Row;
use tokio_postgres::types::ToSql;
use vin_support::text::with_causes;

use self::fault::Fault;
use crate::store::{bounds, signed, validate};
use crate::{Commit, Entry, Expect, Store, StoreError, Table, Write};

/// For one call, waiting for a connection included. The server gives up on a statement a little sooner.
const DEADLINE: Duration = Duration::from_secs(10);
const SWEEP_STEP: u64 = 5000;

/// A [`Store`] in a PostgreSQL database. Any number of processes may share it.
pub struct PostgresStore {
    pool: Pool,
    server: String,
}

impl PostgresStore {
    /// Connects to `postgres://USER@HOST:PORT/DATABASE`, and makes or upgrades the tables.
    ///
    /// TLS is always verified against the operating system's trust store. Without `sslmode` in the URL it is required,
    /// unless the server is on this machine.
    pub async fn connect(url: &str, password: Option<&str>) -> Result<Self, StoreError> {
        let store = Self::migrated(url, password).await?;
        store.ping().await?;
        Ok(store)
    }

    /// Copies every entry of `source` that is live at `now` into the empty database at `url`, reads
    /// it back, and says how many there are. Nothing may write to `source` meanwhile.
    ///
    /// A copy that is cut short leaves a database which [`Self::connect`] refuses, and can be made
    /// again. A database that holds just these entries already is left as it is.
    ///
    /// # Errors
    /// [`StoreError::Invalid`] if the database holds anything else.
    #[cfg(feature = "sled")]
    pub async fn copy_from(
        source: &crate::SledStore,
        url: &str,
        password: Option<&str>,
        now: u64,
    ) -> Result<u64, StoreError> {
        let target = Self::migrated(url, password).await?;
        copy::fill(&target.pool, source, now).await.map_err(|error| error.explain(&target.server))
    }

    async fn migrated(url: &str, password: Option<&str>) -> Result<Self, StoreError> {
        let config = pool::configure(url, password)?;
        let store = Self { server: pool::server_name(&config), pool: pool::build(config)? };
        store.with_client(async |client| schema::migrate(client).await).await?;
        Ok(store)
    }

    async fn with_client<T>(
        &self,
        work: impl AsyncFnOnce(&mut Object) -> Result<T, Fault>,
    ) -> Result<T, StoreError> {
        let deadline = Instant::now() + DEADLINE;
        let attempt = async {
            let mut client = timeout_at(deadline, self.pool.get())
                .await
                .map_err(|_| Fault::Slow(DEADLINE))??;
            let outcome =
                timeout_at(deadline, work(&mut client)).await.unwrap_or(Err(Fault::Slow(DEADLINE)));
            if outcome.is_err() {
                // It may be stuck, or lead to a server that is no longer the primary.
                drop(Object::take(client));
            }
            outcome
        };
        attempt.await.map_err(|fault| fault.explain(&self.server))
    }

    async fn query(
        &self,
        sql: &str,
        values: &[&(dyn ToSql + Sync)],
    ) -> Result<Vec<Row>, StoreError> {
        self.with_client(async |client| {
            Ok(client.query(&client.prepare_cached(sql).await?, values).await?)
        })
        .await
    }

    /// Runs a statement that gives one row of one column.
    async fn number(
        &self,
        sql: &str,
        values: &[&(dyn ToSql + Sync)],
    ) -> Result<Option<u64>, StoreError> {
        self.with_client(async |client| {
            let row = client.query_one(&client.prepare_cached(sql).await?, values).await?;
            Ok(row.try_get::<_, Option<i64>>(0)?.map(i64::unsigned_abs))
        })
        .await
    }

    fn bytes(&self, row: &Row, column: &str) -> Result<Vec<u8>, StoreError> {
        row.try_get(column)
            .map_err(|error| Fault::Damaged(with_causes(&error)).explain(&self.server))
    }
}

#[async_trait]
impl Store for PostgresStore {
    async fn get(&self, table: Table, key: &[u8], now: u64) -> Result<Option<Vec<u8>>, StoreError> {
        let sql = "SELECT value FROM vin_entries
                   WHERE space = $1 AND key = $2 AND (expires_at IS NULL OR expires_at >= $3)";
        let rows = self.query(sql, &[&table.name(), &key, &signed(now)]).await?;
        rows.first().map(|row| self.bytes(row, "value")).transpose()
    }

    async fn commit(&self, writes: Vec<Write>, now: u64) -> Result<Commit, StoreError> {
        validate(&writes)?;
        let tables: Vec<_> = writes.iter().map(|write| write.table.name()).collect();
        let keys: Vec<_> = writes.iter().map(|write| &write.key).collect();
        let values: Vec<_> = writes.iter().map(|write| &write.value).collect();
        let expiries: Vec<_> = writes.iter().map(|write| write.expires_at.map(signed)).collect();
        let (checked, expected): (Vec<_>, Vec<_>) = writes
            .iter()
            .map(|write| match &write.expect {
                Expect::Anything => (false, None),
                Expect::Absent => (true, None),
                Expect::Value(value) => (true, Some(value)),
            })
            .unzip();
        let sql = "SELECT vin_commit($1, $2, $3, $4, $5, $6, $7)::bigint";
        let failed = self
            .number(sql, &[&tables, &keys, &values, &expiries, &checked, &expected, &signed(now)])
            .await?;
        Ok(failed.map_or(Commit::Applied, |position| Commit::Conflict(position as usize)))
    }

    async fn scan(
        &self,
        table: Table,
        prefix: &[u8],
        after: Option<&[u8]>,
        limit: usize,
        now: u64,
    ) -> Result<Vec<Entry>, StoreError> {
        let [first, last] = bounds(prefix, after);
        let sql = "SELECT key, value FROM vin_entries
                   WHERE space = $1 AND key BETWEEN $2 AND $3 AND (expires_at IS NULL OR expires_at >= $4)
                   ORDER BY key LIMIT $5";
        let rows = self
            .query(sql, &[&table.name(), &first, &last, &signed(now), &signed(limit as u64)])
            .await?;
        rows.iter()
            .map(|row| Ok(Entry::new(self.bytes(row, "key")?, self.bytes(row, "value")?)))
            .collect()
    }

    async fn count(&self, table: Table) -> Result<u64, StoreError> {
        Ok(self
            .number("SELECT count(*) FROM vin_entries WHERE space = $1", &[&table.name()])
            .await?
            .unwrap_or(0))
    }

    async fn sweep(&self, now: u64) -> Result<u64, StoreError> {
        // It never waits for a row, so it cannot deadlock with a commit or with another replica's sweep.
        let sql = "WITH removed AS (
                       DELETE FROM vin_entries WHERE ctid = ANY (ARRAY(
                           SELECT ctid FROM vin_entries WHERE expires_at < $1
                           ORDER BY expires_at LIMIT $2 FOR UPDATE SKIP LOCKED
                       )) RETURNING 1
                   ) SELECT count(*) FROM removed";
        let mut total = 0;
        loop {
            let removed =
                self.number(sql, &[&signed(now), &signed(SWEEP_STEP)]).await?.unwrap_or(0);
            total += removed;
            if removed < SWEEP_STEP {
                return Ok(total);
            }
        }
    }

    async fn ping(&self) -> Result<(), StoreError> {
        self.with_client(async |client| schema::check(client).await).await
    }
}
