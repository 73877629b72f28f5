//! Making and upgrading the tables, and refusing those that this release cannot trust.

use deadpool_postgres::{GenericClient, Object};

use super::fault::Fault;

/// The step at index `n` takes format version `n` to `n + 1`. A released step never changes.
const MIGRATIONS: &[&str] = &[include_str!("v1.sql")];
const FORMAT: usize = MIGRATIONS.len();

/// Brings the database to [`FORMAT`] in one transaction. Replicas that start together take turns.
pub(super) async fn migrate(client: &mut Object) -> Result<(), Fault> {
    let transaction = client.transaction().await?;
    // The first number is the one that `vin_commit` uses; the second is none of its buckets.
    transaction.batch_execute("SELECT pg_advisory_xact_lock(1986621025, -1)").await?;
    let anything_there =
        "SELECT coalesce(to_regclass('vin_format'), to_regclass('vin_entries')) IS NOT NULL
                          OR to_regproc('vin_commit') IS NOT NULL";
    let used: bool = transaction.query_one(anything_there, &[]).await?.try_get(0)?;
    let found = if used { version(&transaction).await? } else { 0 };
    for (done, step) in MIGRATIONS.iter().enumerate().skip(found) {
        transaction
            .batch_execute(&format!("{step}; UPDATE vin_format SET version = {}", done + 1))
            .await?;
    }
    Ok(transaction.commit().await?)
}

/// Whether the tables are whole, of a known version, and open to this user's writes.
pub(super) async fn check(client: &Object) -> Result<(), Fault> {
    version(client).await?;
    let marked = "SELECT FROM vin_entries WHERE space = '.sentinel' AND value = 'copying'";
    if !client.query(marked, &[]).await?.is_empty() {
        return Err(Fault::CopyUnfinished);
    }
    // The update matches no row, but a read-only server or a missing privilege refuses it all the same.
    let probe = "SELECT vin_check(), 'vin_commit'::regproc; UPDATE vin_entries SET value = value WHERE false";
    Ok(client.batch_execute(probe).await?)
}

async fn version(client: &impl GenericClient) -> Result<usize, Fault> {
    let [row] = &client.query("SELECT version FROM vin_format", &[]).await?[..] else {
        return Err(Fault::Damaged("vin_format does not hold one version".to_owned()));
    };
    let found: i32 = row.try_get(0)?;
    usize::try_from(found)
        .ok()
        .filter(|found| (1..=FORMAT).contains(found))
        .ok_or(Fault::UnknownFormat { found, known: FORMAT })
}
