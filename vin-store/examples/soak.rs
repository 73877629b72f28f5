//! Fills the sled store window after window while the last one expires, and prints what that costs (on Linux).
//!
//!     cargo run --release -p vin-store --example soak -- [ENTRIES_PER_WINDOW] [VALUE_BYTES] [WINDOWS]
//!
//! In a debug build on ext4, memory stayed at 35 MB over 200 windows of 5,000 empty entries, and
//! at 40 MB over 60 windows of 3,000 entries of 3 kB. sled's disk use varies by a third
//! between runs.

use std::error::Error;
use std::fs;
use std::hash::{BuildHasher, RandomState};
use std::time::Instant;

use futures::{StreamExt, TryStreamExt, stream};
use vin_store::{Expect, SledStore, Store, Table, Write};

/// The replay window, which stays in memory.
const TABLE: Table = Table::new("nonces");
const CALLERS: usize = 64;
/// The simulated seconds in a window. Each ends with a sweep.
const SECONDS: u64 = 10;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let argument = |position, default| {
        std::env::args().nth(position).map_or(Ok(default), |text| text.parse::<u64>())
    };
    let (entries, value_bytes, windows) =
        (argument(1, 100_000)?, argument(2, 0)?, argument(3, 10)?);
    let home = tempfile::tempdir()?;
    let dir = home.path().join("store");
    let store = SledStore::open(&dir)?;
    let hasher = RandomState::new();
    println!(
        "empty: {:.1} MB of memory\nwindow  entries  commits/s  CPU µs each  memory MB  disk MB",
        memory_mb()?
    );
    for window in 0..windows {
        let (started, cpu_before) = (Instant::now(), cpu_seconds()?);
        for now in window * SECONDS..(window + 1) * SECONDS {
            let commits = stream::iter(0..entries / SECONDS).map(|n| {
                let key = hasher.hash_one((now, n)).to_be_bytes().repeat(4);
                let write =
                    Write::put(TABLE, key, vec![7; value_bytes as usize]).until(now + SECONDS - 1);
                store.commit(vec![write.expecting(Expect::Absent)], now)
            });
            commits.buffer_unordered(CALLERS).try_for_each(async |_| Ok(())).await?;
            store.sweep(now).await?;
        }
        println!(
            "{:6} {:8} {:10.0} {:12.1} {:10.1} {:8.1}",
            window + 1,
            store.count(TABLE).await?,
            entries as f64 / started.elapsed().as_secs_f64(),
            (cpu_seconds()? - cpu_before) * 1e6 / entries as f64,
            memory_mb()?,
            fs::metadata(dir.join("db"))?.len() as f64 / 1e6,
        );
    }
    drop(store);
    let started = Instant::now();
    let _reopened = SledStore::open(&dir)?;
    println!("reopened in {:.2?}", started.elapsed());
    Ok(())
}

fn memory_mb() -> Result<f64, Box<dyn Error>> {
    let status = fs::read_to_string("/proc/self/status")?;
    let resident =
        status.split_whitespace().skip_while(|word| *word != "VmRSS:").nth(1).ok_or("no VmRSS")?;
    Ok(resident.parse::<f64>()? * 1024.0 / 1e6)
}

fn cpu_seconds() -> Result<f64, Box<dyn Error>> {
    let stat = fs::read_to_string("/proc/self/stat")?;
    let user_and_system = stat.split(' ').skip(13).take(2).map(str::parse::<f64>);
    Ok(user_and_system.sum::<Result<f64, _>>()? / 100.0)
}
