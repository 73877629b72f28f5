//! Filling a new database from a sled store, in one transaction.

use deadpool_postgres::{Pool, Transaction};

use super::fault::Fault;
use crate::store::{NEVER, Row, signed};
use crate::{SledStore, StoreError};

const PAGE: usize = 256;

const IS_EMPTY: &str = "NOT EXISTS (SELECT FROM vin_entries WHERE space <> '.sentinel')";

const MARK_COPYING: &str = "UPDATE vin_entries SET value = 'copying' WHERE space = '.sentinel'";
const MARK_WHOLE: &str = "UPDATE vin_entries SET value = '' WHERE space = '.sentinel'";

/// The planner knows nothing of rows that are not committed, and would read them all for each page.
const BEGIN: &str = "SET LOCAL statement_timeout = 0; SET LOCAL enable_seqscan = off;
    SET LOCAL idle_in_transaction_session_timeout = '60s'; LOCK TABLE vin_entries IN EXCLUSIVE MODE";

pub(super) enum CopyError {
    Source(StoreError),
    Target(Fault),
    Occupied,
    Differs,
}

impl<T: Into<Fault>> From<T> for CopyError {
    fn from(error: T) -> Self {
        Self::Target(error.into())
    }
}

impl CopyError {
    pub(super) fn explain(self, server: &str) -> StoreError {
        match self {
            Self::Source(error) => error,
            Self::Target(fault) => fault.explain(server),
            Self::Occupied => StoreError::Invalid(format!(
                "{server} holds other entries already; name a new, empty database"
            )),
            Self::Differs => StoreError::Corrupt(format!(
                "{server} did not give back what was copied to it, so none of that was kept"
            )),
        }
    }
}

/// Copies the entries that are live at `now`, reads them back, and says how many there are.
pub(super) async fn fill(pool: &Pool, source: &SledStore, now: u64) -> Result<u64, CopyError> {
    let mut client = pool.get().await?;
    client.batch_execute(&format!("{MARK_COPYING} AND {IS_EMPTY}")).await?;

    let copy = client.transaction().await?;
    copy.batch_execute(BEGIN).await?;
    let is_empty: bool = copy.query_one(&format!("SELECT {IS_EMPTY}"), &[]).await?.try_get(0)?;
    let differs = || if is_empty { CopyError::Differs } else { CopyError::Occupied };
    let mut copied = 0;
    for table in source.tables().await.map_err(CopyError::Source)? {
        let page = async |after: Option<&[u8]>| {
            source.rows(&table, &[], after, PAGE, now).await.map_err(CopyError::Source)
        };
        let mut rows = page(None).await?;
        while let Some(last) = rows.last() {
            if is_empty {
                insert(&copy, &table, &rows).await?;
            }
            if !holds(&copy, &table, &rows, now).await? {
                return Err(differs());
            }
            copied += rows.len() as u64;
            rows = page(Some(&last.key)).await?;
        }
    }
    if count_live(&copy, now).await? != copied {
        return Err(differs());
    }
    copy.batch_execute(MARK_WHOLE).await?;
    copy.commit().await?;
    Ok(copied)
}

async fn insert(copy: &Transaction<'_>, table: &str, rows: &[Row]) -> Result<(), Fault> {
    let keys: Vec<_> = rows.iter().map(|row| &row.key).collect();
    let values: Vec<_> = rows.iter().map(|row| &row.value).collect();
    let expiries: Vec<_> = rows.iter().map(expiry).collect();
    let sql = "INSERT INTO vin_entries
               SELECT $1::text, * FROM unnest($2::bytea[], $3::bytea[], $4::bigint[])";
    copy.execute(&copy.prepare_cached(sql).await?, &[&table, &keys, &values, &expiries]).await?;
    Ok(())
}

/// Whether the live entries from the first of these rows to the last are just these.
async fn holds(copy: &Transaction<'_>, table: &str, rows: &[Row], now: u64) -> Result<bool, Fault> {
    let [first, last] = [rows.first(), rows.last()].map(|row| row.map(|row| &row.key));
    let sql = "SELECT key, value, expires_at FROM vin_entries
               WHERE space = $1 AND key BETWEEN $2 AND $3 AND coalesce(expires_at >= $4, true)
               ORDER BY key";
    let select = copy.prepare_cached(sql).await?;
    let found = copy.query(&select, &[&table, &first, &last, &signed(now)]).await?;
    for (found, row) in found.iter().zip(rows) {
        let found: (&[u8], &[u8], Option<i64>) =
            (found.try_get(0)?, found.try_get(1)?, found.try_get(2)?);
        if found != (&row.key, &row.value, expiry(row)) {
            return Ok(false);
        }
    }
    Ok(found.len() == rows.len())
}

async fn count_live(copy: &Transaction<'_>, now: u64) -> Result<u64, Fault> {
    let sql = "SELECT count(*) FROM vin_entries
               WHERE space <> '.sentinel' AND coalesce(expires_at >= $1, true)";
    Ok(copy.query_one(sql, &[&signed(now)]).await?.try_get::<_, i64>(0)?.unsigned_abs())
}

fn expiry(row: &Row) -> Option<i64> {
    (row.expires_at != NEVER).then(|| signed(row.expires_at))
}
