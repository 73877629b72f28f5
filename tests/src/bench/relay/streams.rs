//! Streamed answers: the CPU time of a chunk, the wait for the first token, and the memory of open streams.

use std::cell::Cell;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use bytes::Bytes;
use futures::future::try_join_all;

use super::backend::{Backend, Script};
use super::calls;
use super::replies::{FirstToken, check_streams};
use super::turns::{Comparison, Relay, Relays};
use crate::bench::buyer::server;
use crate::bench::load::{Call, Client, PATIENCE};
use crate::bench::measure::{median, peak_memory_mb};
use crate::bench::{Row, Scale};

/// Long enough for a relay to pass one chunk on before the next of that stream comes.
const PACE: Duration = Duration::from_millis(5);
const STREAMS_AT_ONCE: usize = 32;
/// What a fast GPU takes over a short prompt.
pub const PREFILL: Duration = Duration::from_millis(20);

/// All the CPU time of long streams, their start and their receipt included, divided by their tokens.
pub async fn chunk(relays: &Relays, scale: Scale) -> Result<Row> {
    let tokens = scale.of(500);
    let text = relays.backend.play(Script { tokens, pace: PACE, ..Script::default() });
    let calls = vec![calls::streamed(); scale.of(2 * STREAMS_AT_ONCE)];
    let turn = async |relay: Relay<'_>| {
        let run = relay.server.closed_loop(&calls, STREAMS_AT_ONCE).await?;
        relays.backend.expect_streams(calls.len())?;
        check_streams(relay.signer, &run.replies, &text)?;
        Ok(run.cpu_micros / tokens as f64)
    };
    Ok(relays.compare(turn).await?.cpu_row("Relaying a streamed chunk"))
}

/// One caller waits for the first chunk that has content.
pub async fn first_token(relays: &Relays, scale: Scale) -> Result<[Row; 2]> {
    let slow = median_wait(relays, PREFILL, scale.of(100)).await?;
    let instant = median_wait(relays, Duration::ZERO, scale.of(100)).await?;
    let waits = |of: &Comparison| format!("{:.2} ms; nginx {:.2} ms", of.node, of.nginx);
    let row = Row::new(
        format!("First token, from a backend that takes {} ms", PREFILL.as_millis()),
        format!("{:.2} times nginx's wait: {}", slow.ratio, waits(&slow)),
    );
    Ok([row, Row::new("First token, from a backend that answers at once", waits(&instant))])
}

/// In milliseconds.
async fn median_wait(relays: &Relays, prefill: Duration, count: usize) -> Result<Comparison> {
    // The second token is paced, so that the first does not arrive with the end of its answer.
    let text = relays.backend.play(Script { tokens: 2, prefill, pace: PACE });
    let call = calls::streamed();
    let turn = async |relay: Relay<'_>| {
        let client = Client::new(relay.server.address);
        // Not timed, since it opens the connections that the others reuse.
        let mut replies = vec![client.fetch(&call).await?];
        let mut waits = Vec::new();
        for _ in 0..count {
            let mut wait = None;
            let started = Instant::now();
            replies.push(read_stream(&client, &call, || wait = Some(started.elapsed())).await?);
            waits.push(wait.context("a stream had no content")?.as_secs_f64() * 1e3);
        }
        relays.backend.expect_streams(replies.len())?;
        check_streams(relay.signer, &replies, &text)?;
        Ok(median(waits))
    };
    relays.compare(turn).await
}

/// The backend holds every stream until each caller has its first token, and then finishes them all.
pub async fn crowd(backend: &Backend, scale: Scale) -> Result<Row> {
    let crowd = scale.of(2_000);
    let text = backend.play(Script::default());
    let calls = vec![calls::streamed(); crowd];
    let mut peaks = Vec::new();
    for _ in 0..scale.runs {
        let node = backend.node().try_start()?;
        let client = Client::new(server(&node)?.address);
        let (replies, ()) = read_all_at_once(backend, &client, &calls, || Ok(())).await?;
        backend.expect_streams(crowd)?;
        check_streams(Some(&node), &replies, &text)?;
        peaks.push(peak_memory_mb(node.pid())?);
    }
    let peak = median(peaks);
    Ok(Row::new(format!("Memory, {crowd} streams open"), format!("{peak:.0} MB at the peak")))
}

/// Reads streams to their ends, and calls `when_open` while the backend holds them all after their first token.
pub async fn read_all_at_once<T>(
    backend: &Backend,
    client: &Client,
    calls: &[Call],
    when_open: impl FnOnce() -> Result<T>,
) -> Result<(Vec<Bytes>, T)> {
    let crowd = calls.len();
    let held = backend.hold_streams().await;
    let begun = Cell::new(0);
    let read = |call| read_stream(client, call, || begun.update(|count| count + 1));
    let release = async {
        let all_begun = async {
            while begun.get() < crowd {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
        };
        let waited = tokio::time::timeout(PATIENCE / 2, all_begun).await;
        waited.with_context(|| format!("{} of {crowd} streams had a first token", begun.get()))?;
        let seen = when_open();
        drop(held);
        seen
    };
    tokio::try_join!(try_join_all(calls.iter().map(read)), release)
}

/// Reads a stream to its end, and calls `at_first_token` once on the way.
pub async fn read_stream(
    client: &Client,
    call: &Call,
    mut at_first_token: impl FnMut(),
) -> Result<Bytes> {
    let mut first_token = FirstToken::default();
    let watch = |piece: &Bytes| {
        if first_token.arrives_with(piece) {
            at_first_token();
        }
    };
    client.fetch_watching(call, watch).await
}
