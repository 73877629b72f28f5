//! `/v1/verify` with its durable window: the cost of a call, and how it changes as the window grows.

use anyhow::Result;
use serde_json::json;
use vin_core::{ActionRequest, Nonce, Output, ReceiptDraft, SecretKey};
use vin_support::now;

use super::buyer::{Buyer, PROMPT, check_verdict, server, verification};
use super::doubles::Doubles;
use super::load::{Call, Run};
use super::measure::{bare_verification, disk_mb, medians, memory_mb};
use super::{Row, Scale};
use crate::node::Node;

/// The receipts in one measurement.
const BATCH: usize = 10_000;

/// A paid bundle has two signatures. One with only a receipt has the fewest to spread the cost of the call over.
pub async fn cost(scale: Scale) -> Result<Vec<Row>> {
    let doubles = Doubles::start();
    let node = doubles.node().try_start()?;
    let buyer = Buyer::of(server(&node)?).await?;
    let mut runs = [Vec::new(), Vec::new()];
    for _ in 0..=scale.runs {
        let calls = buyer.calls(scale.of(BATCH))?;
        let replies = server(&node)?.saturate(&calls).await?.replies;
        let paid = calls
            .iter()
            .zip(&replies)
            .map(|(call, reply)| verification(call, reply))
            .collect::<Result<_>>()?;
        for (runs, (bundles, signatures)) in
            runs.iter_mut().zip([(paid, 2.0), (receipts(&node, calls.len())?, 1.0)])
        {
            let run = consume(&node, &bundles).await?;
            let bare = bare_verification(scale.of(BATCH)).as_secs_f64() * 1e6;
            runs.push([run.cpu_micros / signatures / bare, run.cpu_micros, run.per_second, bare]);
        }
    }
    let row = |(runs, work): (&Vec<[f64; 4]>, &str)| {
        let [ratio, cpu, rate, bare] = medians(&runs[1..]);
        let measured = format!(
            "{ratio:.2}× for each: {cpu:.0} µs a call at {rate:.0}/s; bare verification {bare:.0} µs"
        );
        Row::new(format!("`/v1/verify`, {work}"), measured)
    };
    Ok(runs
        .iter()
        .zip(["paid bundle (2 signatures)", "receipt alone (1 signature)"])
        .map(row)
        .collect())
}

/// Two nodes are filled through `/v1/verify`, and then take turns.
pub async fn window(scale: Scale) -> Result<Vec<Row>> {
    let (doubles, batch) = (Doubles::start(), scale.of(BATCH));
    let filled = async |entries: usize| {
        let node = doubles.node().try_start()?;
        for _ in 0..entries / BATCH {
            consume(&node, &receipts(&node, batch)?).await?;
        }
        let (memory, disk) = (memory_mb(node.pid())?, disk_mb(&node.data_dir()));
        anyhow::Ok((node, format!("{memory:.0} MB of memory, {disk:.0} MB of disk")))
    };
    let ((small, small_size), (large, large_size)) =
        (filled(100_000).await?, filled(1_000_000).await?);
    let mut runs = Vec::new();
    for _ in 0..scale.runs {
        let small_rate = consume(&small, &receipts(&small, batch)?).await?.per_second;
        let large_rate = consume(&large, &receipts(&large, batch)?).await?.per_second;
        runs.push([100.0 * large_rate / small_rate, small_rate, large_rate]);
    }
    let [share, small_rate, large_rate] = medians(&runs);
    Ok(vec![
        Row::new(format!("Window of {}", 10 * batch), format!("{small_rate:.0}/s; {small_size}")),
        Row::new(
            format!("Window of {}", 100 * batch),
            format!("{share:.0}% of that: {large_rate:.0}/s; {large_size}"),
        ),
    ])
}

async fn consume(node: &Node, bundles: &[Call]) -> Result<Run> {
    let run = server(node)?.saturate(bundles).await?;
    run.replies.iter().try_for_each(check_verdict).map(|()| run)
}

/// Bundles with a fresh receipt and no proofs, signed with the node's key so that its window takes them as its own.
fn receipts(node: &Node, count: usize) -> Result<Vec<Call>> {
    let key = SecretKey::load(&node.data_dir().join("node.key"), None)?;
    let request = ActionRequest::new(vin_policies::GENERIC, "generic", json!({"prompt": PROMPT}))?;
    let output = Output::plain("The ocean covers most of the planet.");
    let start = format!(r#"{{"request":{},"output":{},"receipt":"#, json!(request), json!(output));
    let bundle = |_| {
        let receipt = ReceiptDraft::new(&request, &output, Nonce::from_bytes(rand::random()));
        let receipt = serde_json::to_string(&receipt.sign(&key, now(), now() + 3600))?;
        Ok(Call::new("/v1/verify", format!("{start}{receipt}}}")))
    };
    (0..count).map(bundle).collect()
}
