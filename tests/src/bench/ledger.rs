//! A node's memory and start-up time with a short ledger and with a long one.
//!
//! The ledgers hold copies of one real sale, as if the node had sold one a second until now.
//! Start-up lasts until the node listens, with its files in the system's cache.

use std::time::Instant;

use anyhow::{Result, ensure};

use super::buyer::{Buyer, check_receipts, server};
use super::doubles::Doubles;
use super::measure::{disk_mb, medians, peak_memory_mb};
use super::{Row, Scale};
use crate::ledger::add_copies;
use crate::node::Node;

/// Both nodes have sold one a second until now. They take turns to start and to sell more.
pub async fn run(scale: Scale) -> Result<Vec<Row>> {
    let doubles = Doubles::start();
    let sizes = [10_000, 1_000_000].map(|size| scale.of(size));
    let mut nodes = Vec::new();
    for size in sizes {
        let mut node = doubles.node().try_start()?;
        sell(&node, &doubles, 1).await?;
        stop(&mut node)?;
        let now = vin_support::now();
        add_copies(&node.data_dir(), 1..size as u64, |number| now + number - size as u64).await?;
        nodes.push(node);
    }
    let (batch, mut runs) = (scale.of(2_000), Vec::new());
    for _ in 0..scale.runs {
        let [start, idle, busy, rate] = turn(&mut nodes[0], &doubles, batch).await?;
        let long = turn(&mut nodes[1], &doubles, batch).await?;
        runs.push([start, long[0], idle, long[1], busy, long[2], rate, long[3]]);
    }
    for (node, size) in nodes.iter().zip(sizes) {
        let days = node.run(&["payments", "--summary", "--format", "json"]).ok().json();
        let days = days.as_array().into_iter().flatten();
        let listed: u64 = days.filter_map(|day| day["sales"].as_u64()).sum();
        ensure!(listed as usize == size + scale.runs * batch, "the ledger lists {listed} sales");
    }

    let [few, many] = sizes;
    let row = |place: usize, work: &str, unit: &str| {
        let pairs = runs.iter().map(|run| [run[place], run[place + 1]]);
        let figures: Vec<_> = pairs.map(|[short, long]| [short, long, long / short]).collect();
        let [short, long, ratio] = medians(&figures);
        let measured = format!("{ratio:.2} times that with {few}: {long:.0} and {short:.0}{unit}");
        Row::new(format!("{work}, with {many} closed sales"), measured)
    };
    Ok(vec![
        row(0, "Start-up", " ms"),
        row(2, "Memory once started", " MB"),
        row(4, &format!("Memory after {batch} more sales"), " MB"),
        row(6, "Paid calls at full load", " a second"),
        Row::new("That ledger's disk", format!("{:.0} MB", disk_mb(&nodes[1].data_dir()))),
    ])
}

/// The milliseconds to start, the peak memory then and after selling, and the sales in a second.
async fn turn(node: &mut Node, doubles: &Doubles, count: usize) -> Result<[f64; 4]> {
    let before = Instant::now();
    node.restart()?;
    let start = before.elapsed().as_secs_f64() * 1e3;
    let idle = peak_memory_mb(node.pid())?;
    let rate = sell(node, doubles, count).await?;
    let busy = peak_memory_mb(node.pid())?;
    stop(node)?;
    Ok([start, idle, busy, rate])
}

async fn sell(node: &Node, doubles: &Doubles, count: usize) -> Result<f64> {
    let calls = Buyer::of(server(node)?).await?.calls(count)?;
    let run = server(node)?.saturate(&calls).await?;
    doubles.expect(count, count)?;
    check_receipts(node, &calls, &run.replies)?;
    Ok(run.per_second)
}

fn stop(node: &mut Node) -> Result<()> {
    node.terminate();
    ensure!(node.wait().success(), "the node did not stop cleanly");
    Ok(())
}
