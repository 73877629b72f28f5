//! A paid node's memory: idle, crowded, and over many replay windows.

use std::time::Duration;

use anyhow::{Context, Result};

use super::buyer::{Buyer, check_receipts, check_verdict, server, verification};
use super::doubles::Doubles;
use super::load::{Call, Client, PATIENCE, at_rate};
use super::measure::{disk_mb, medians, memory_mb, peak_memory_mb};
use super::paid::RATE;
use super::{Row, Scale};

const WINDOWS: usize = 10;

/// The backend answers nothing until it has every generation in hand.
pub async fn crowd(scale: Scale) -> Result<Vec<Row>> {
    let (doubles, crowd) = (Doubles::start(), scale.of(2_000));
    let mut runs = Vec::new();
    for _ in 0..scale.runs {
        let node = doubles.node().try_start()?;
        let calls = Buyer::of(server(&node)?).await?.calls(crowd)?;
        let (idle, held) = (memory_mb(node.pid())?, doubles.hold_generations().await);
        let release = async {
            while doubles.generations() < crowd {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
            drop(held);
        };
        let release = async {
            tokio::time::timeout(PATIENCE / 2, release).await.context("not all reached the backend")
        };
        let client = Client::new(server(&node)?.address);
        let (replies, ()) = tokio::try_join!(client.send_all(&calls, crowd), release)?;
        doubles.expect(crowd, crowd)?;
        check_receipts(&node, &calls, &replies)?;
        runs.push([idle, peak_memory_mb(node.pid())?]);
    }
    let [idle, peak] = medians(&runs);
    Ok(vec![
        Row::new("Memory, idle", format!("{idle:.0} MB")),
        Row::new(
            format!("Memory, {crowd} paid generations in flight"),
            format!("{peak:.0} MB at the peak"),
        ),
    ])
}

/// Steady paid calls, each verified at the node, while everything that they store expires after one window.
pub async fn soak(scale: Scale) -> Result<Vec<Row>> {
    const SECONDS: usize = 6;
    let (doubles, window) = (Doubles::start(), format!("{SECONDS}s"));
    let retention =
        ["--window", &window, "--reply-retention", &window, "--ledger-retention", &window];
    let node = doubles.node().flags(retention).try_start()?;
    let (buyer, client) = (Buyer::of(server(&node)?).await?, Client::new(server(&node)?.address));
    let buy_and_verify = async |call: &Call| {
        check_verdict(&client.fetch(&verification(call, &client.fetch(call).await?)?).await?)
    };
    let (mut memory, mut disk) = (Vec::new(), Vec::new());
    for _ in 0..WINDOWS {
        let calls = buyer.calls(scale.of(SECONDS * RATE))?;
        at_rate(RATE as f64, &calls, buy_and_verify).await?;
        doubles.expect(calls.len(), calls.len())?;
        memory.push(memory_mb(node.pid())?);
        disk.push(disk_mb(&node.data_dir()));
    }
    let row = |what: &str, sizes: &[f64]| {
        let listed: Vec<_> = sizes.iter().map(|size| format!("{size:.0}")).collect();
        Row::new(format!("Soak: {what} after each window"), format!("{} MB", listed.join(", ")))
    };
    Ok(vec![row("memory", &memory), row("disk", &disk)])
}
