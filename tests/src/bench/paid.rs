//! Paid generation: its CPU time beside the official middleware's, and the latency that it adds.
//!
//! Each call has a fresh id and a fresh authorization from one of 256 payers. The latency is timed
//! from when each call was due, and the percentiles of three direct calls to the doubles are
//! subtracted from it.

use std::time::Duration;

use anyhow::Result;
use hdrhistogram::Histogram;

use super::buyer::{Buyer, check_receipts, server};
use super::doubles::{Doubles, ROUTES};
use super::load::{CALLERS, Call, Client, Server, at_rate};
use super::measure::{cpu_time, medians};
use super::{Row, Scale, floor};
use crate::chain::{self, script};

/// The calls a second of an open loop.
pub const RATE: usize = 500;
/// A second load, at which fewer sales share each write to disk.
const FEW_CALLERS: usize = 16;

/// The node, `@x402/hono` and the bare server of `floor` take turns on the same facilitator.
pub async fn cost(scale: Scale) -> Result<Vec<Row>> {
    let doubles = Doubles::start();
    let node = doubles.node().try_start()?;
    let mut command = script("reference-server.mjs");
    command.env("SERVER_PORT", "0").env("FACILITATOR_PORT", doubles.address().port().to_string());
    let middleware = chain::Server::start(command)?;
    let (ours, theirs) = (server(&node)?, Server::at(middleware.said("url"), middleware.id())?);
    let (our_buyer, their_buyer) = (Buyer::of(ours).await?, Buyer::of(theirs).await?);

    let mut runs = Vec::new();
    // The first turn is not counted, and is long for the middleware so that V8 has compiled it.
    for their_count in [10_000].into_iter().chain(std::iter::repeat_n(3_000, scale.runs)) {
        let calls = their_buyer.calls(scale.of(their_count))?;
        let their_run = theirs.saturate(&calls).await?;
        doubles.expect(calls.len(), 0)?;
        let calls = our_buyer.calls(scale.of(8_000))?;
        let our_run = ours.saturate(&calls).await?;
        doubles.expect(calls.len(), calls.len())?;
        check_receipts(&node, &calls, &our_run.replies)?;
        let least = floor::cost(doubles.address(), &calls, our_run.replies[0].clone()).await?;
        doubles.expect(calls.len(), calls.len())?;
        let few = their_buyer.calls(scale.of(3_000))?;
        let theirs_at_few = theirs.closed_loop(&few, FEW_CALLERS).await?.cpu_micros;
        doubles.expect(few.len(), 0)?;
        let few = our_buyer.calls(scale.of(4_000))?;
        let ours_at_few = ours.closed_loop(&few, FEW_CALLERS).await?.cpu_micros;
        doubles.expect(few.len(), few.len())?;
        let (cpu, their_cpu) = (our_run.cpu_micros, their_run.cpu_micros);
        runs.push([
            cpu,
            our_run.per_second,
            their_cpu,
            their_run.per_second,
            their_cpu / cpu,
            least,
            their_cpu / least,
            ours_at_few,
            theirs_at_few / ours_at_few,
        ]);
    }
    let [cpu, rate, their_cpu, their_rate, gain, least, most_gain, cpu_at_few, gain_at_few] =
        medians(&runs[1..]);
    let measured = format!(
        "{gain:.1}× less CPU: {cpu:.0} µs a call at {rate:.0}/s; `@x402/hono` {their_cpu:.0} µs at {their_rate:.0}/s"
    );
    Ok(vec![
        Row::new(format!("Paid generation, {CALLERS} callers"), measured),
        Row::new(
            "Its HTTP exchanges and signatures alone",
            format!("{most_gain:.1}× less CPU: {least:.0} µs a call"),
        ),
        Row::new(
            format!("Paid generation, {FEW_CALLERS} callers"),
            format!("{gain_at_few:.1}× less CPU: {cpu_at_few:.0} µs a call"),
        ),
    ])
}

/// Calls at a fixed rate go through the node, and in turn straight to the three routes that the node calls.
pub async fn latency(scale: Scale) -> Result<Vec<Row>> {
    let doubles = Doubles::start();
    let node = doubles.node().try_start()?;
    let (ours, direct) = (Client::new(server(&node)?.address), Client::new(doubles.address()));
    let buyer = Buyer::of(server(&node)?).await?;
    let mut runs = Vec::new();
    for _ in 0..=scale.runs {
        let calls = buyer.calls(scale.of(4 * RATE))?;
        let straight = async |call: &Call| {
            for route in ROUTES {
                direct.fetch(&Call::new(route, call.body.clone())).await?;
            }
            Ok(())
        };
        let [direct_p50, direct_p99] = percentiles(&at_rate(RATE as f64, &calls, straight).await?)?;
        let cpu_before = cpu_time(node.pid())?;
        let answers =
            at_rate(RATE as f64, &calls, async |call| Ok((call.clone(), ours.fetch(call).await?)))
                .await?;
        let cpu = (cpu_time(node.pid())? - cpu_before).as_secs_f64() * 1e6 / calls.len() as f64;
        doubles.expect(2 * calls.len(), 2 * calls.len())?;
        let [p50, p99] = percentiles(&answers)?;
        let (calls, replies): (Vec<_>, Vec<_>) =
            answers.into_iter().map(|(_, answer)| answer).unzip();
        check_receipts(&node, &calls, &replies)?;
        let (p50, p99) = (p50 - direct_p50, p99 - direct_p99);
        runs.push([p50, p99, p99 / p50, direct_p50, direct_p99, cpu]);
    }
    let [p50, p99, spread, direct_p50, direct_p99, cpu] = medians(&runs[1..]);
    let measured = format!(
        "p50 {p50:.2} ms, p99 {p99:.2} ms ({spread:.1}×), over {direct_p50:.2} and {direct_p99:.2} ms direct; \
         {cpu:.0} µs of CPU a call"
    );
    Ok(vec![Row::new(format!("Latency added at {RATE} paid calls/s"), measured)])
}

/// The 50th and the 99th, in milliseconds.
fn percentiles<T>(answers: &[(Duration, T)]) -> Result<[f64; 2]> {
    let mut histogram = Histogram::<u32>::new(3)?;
    answers.iter().try_for_each(|(took, _)| histogram.record(took.as_micros() as u64))?;
    Ok([0.5, 0.99].map(|quantile| histogram.value_at_quantile(quantile) as f64 / 1e3))
}
