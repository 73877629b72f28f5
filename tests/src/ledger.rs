//! A long ledger, made of copies of one real sale.

use std::ops::Range;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use sha2::{Digest, Sha256};
use vin_store::{Commit, SledStore, Store, Table, Write};
use vin_support::now;
use vin_x402::ORDERS;

const SALES: Table = Table::new("sales");
const DAY: u64 = 86_400;
/// How many are committed together.
const BATCH: u64 = 500;

/// Adds closed sales to a stopped node that has made one. The sale numbered `n` is the order
/// `copy-n`, made at the time `created_at(n)`. Those of the last day keep their request ids.
pub async fn add_copies(
    data_dir: &Path,
    numbers: Range<u64>,
    created_at: impl Fn(u64) -> u64,
) -> Result<()> {
    let (store, now) = (SledStore::open(&data_dir.join("store"))?, now());
    let real = store.scan(SALES, &[], None, 1, now).await?.pop().context("no sale to copy")?;
    let (format, json) = real.value.split_at(1);
    let mut sale: Value = serde_json::from_slice(json)?;
    for first in numbers.clone().step_by(BATCH as usize) {
        let mut writes = Vec::new();
        for number in first..numbers.end.min(first + BATCH) {
            let (nonce, order) = (Sha256::digest(number.to_be_bytes()), format!("copy-{number}"));
            let key = [&real.key[..20], &nonce].concat();
            sale["transfer"]["nonce"] = format!("0x{}", hex::encode(nonce)).into();
            sale["order"] = order.as_str().into();
            sale["created_at"] = created_at(number).into();
            if created_at(number) + DAY > now {
                writes.push(Write::put(ORDERS, order, key.clone()).until(now + DAY));
            }
            let value = [format, sale.to_string().as_bytes()].concat();
            writes.push(Write::put(SALES, key, value).until(now + 90 * DAY));
        }
        ensure!(store.commit(writes, now).await? == Commit::Applied);
    }
    Ok(())
}
