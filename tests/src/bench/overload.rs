//! What a node delivers when its backend is offered less than it can do, and more.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::buyer::{PROMPT, server};
use super::load::{Call, Client, at_rate};
use super::measure::{median, percentile};
use super::{Row, Scale};
use crate::node::request;
use crate::upstream::{Act, Upstream};

const GENERATION: Duration = Duration::from_millis(400);

/// A backend's slots, and the node's flags.
const SETUPS: [(usize, &[&str]); 3] = [(1, &["--backend-timeout", "3s"]), (1, &[]), (8, &[])];

/// Each load meets a new node, so what it loses while it learns is counted.
pub async fn run(scale: Scale) -> Result<Vec<Row>> {
    let span = GENERATION * scale.of(100) as u32;
    let mut rows = Vec::new();
    for (slots, flags) in &SETUPS[..if scale.shrink == 1 { SETUPS.len() } else { 1 }] {
        for times in [0.5, 2.0, 10.0] {
            rows.push(offer(*slots, flags, times, span).await?);
        }
    }
    Ok(rows)
}

async fn offer(slots: usize, flags: &[&str], times: f64, span: Duration) -> Result<Row> {
    let upstream = Upstream::start();
    upstream.always(Act::echo(PROMPT).in_slots(slots, GENERATION));
    let node = upstream.node().flags(flags).try_start()?;
    let capacity = slots as f64 / GENERATION.as_secs_f64();
    let count = (times * capacity * span.as_secs_f64()).ceil() as usize;
    let calls: Vec<_> =
        (0..count).map(|_| Call::new("/v1/generate", request(PROMPT).to_string())).collect();
    let (client, started) = (Client::new(server(&node)?.address), Instant::now());
    let send = async |call: &Call| Ok((client.send(call).await?, started.elapsed()));
    let replies = at_rate(times * capacity, &calls, send).await?;

    let (mut in_span, mut answers, mut refusals, mut failures) = (0, Vec::new(), Vec::new(), 0);
    for (took, (reply, ended)) in replies {
        match reply.status().as_u16() {
            200 => {
                in_span += u32::from(ended <= span);
                answers.push(took.as_secs_f64());
            }
            503 => {
                ensure!(reply.headers().contains_key("retry-after"), "{reply:?}");
                refusals.push(took.as_secs_f64() * 1e3);
            }
            _ => failures += 1,
        }
    }
    ensure!(upstream.calls() == answers.len() + failures, "a refused call reached the backend");
    let goodput = 100.0 * f64::from(in_span) / (capacity * span.as_secs_f64());
    let mut measured = format!(
        "{goodput:.0}% of capacity; median answer {:.1} s; {failures} timed out, {} refused",
        median(answers),
        refusals.len()
    );
    if !refusals.is_empty() {
        measured += &format!(", nine in ten within {:.0} ms", percentile(refusals, 90));
    }
    let settings = if flags.is_empty() { "defaults".to_owned() } else { flags.join(" ") };
    let work = format!("Goodput at {times} times capacity, {slots} at once, {settings}");
    Ok(Row::new(work, measured))
}
