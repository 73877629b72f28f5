//! Relaying chat completions: a free node beside nginx, which only passes the bytes on.
//!
//! nginx has a worker for each core, keeps its connections to the backend, buffers no reply and
//! logs each request. Its CPU time is that of all its processes.

pub(super) mod backend;
pub(super) mod calls;
mod nginx;
pub(super) mod replies;
pub(super) mod streams;
mod turns;

use anyhow::Result;

use self::backend::Script;
use self::turns::{Comparison, Relay, Relays};
use super::load::Call;
use super::{Row, Scale};

/// nginx gets this many times the node's calls, so that its CPU time too is many clock ticks long.
const NGINX_CALLS: usize = 3;
/// Calls a second, as in the part `latency`.
const STEADY_RATE: usize = 500;

/// The node and nginx take turns at the same calls to the same backend double.
///
/// It fails if nginx is not installed.
pub async fn run(scale: Scale) -> Result<Vec<Row>> {
    let relays = Relays::start(scale)?;
    let mut rows = whole_calls(&relays, scale).await?;
    rows.push(streams::chunk(&relays, scale).await?);
    rows.extend(streams::first_token(&relays, scale).await?);
    rows.push(streams::crowd(&relays.backend, scale).await?);
    Ok(rows)
}

/// At full load nginx answers dozens of calls each time it wakes, which it cannot at a steady rate.
#[derive(Clone, Copy)]
enum Load {
    Full(usize),
    Steady(usize),
}

async fn whole_calls(relays: &Relays, scale: Scale) -> Result<Vec<Row>> {
    let large = format!("a call with {} kB of messages", calls::large().body.len() / 1000);
    let mut rows = Vec::new();
    for (what, call, count) in
        [("a small call", calls::small(), 10_000), (&large, calls::large(), 3_000)]
    {
        let steady = call_cost(relays, &call, Load::Steady(scale.of(3_000))).await?;
        rows.push(steady.cpu_row(&format!("Relaying {what}, {STEADY_RATE} a second")));
        let full = call_cost(relays, &call, Load::Full(scale.of(count))).await?;
        rows.push(full.cpu_row("The same at full load"));
    }
    let omitting = calls::omitting_request(calls::large());
    let omitting = call_cost(relays, &omitting, Load::Full(scale.of(3_000))).await?;
    rows.push(omitting.cpu_row("The same with `vin-request: omit`"));
    Ok(rows)
}

/// The CPU time of a call that is not streamed, in microseconds.
async fn call_cost(relays: &Relays, call: &Call, load: Load) -> Result<Comparison> {
    let text = relays.backend.play(Script::default());
    let turn = async |relay: Relay<'_>| {
        let run = match load {
            Load::Steady(count) => {
                relay.server.steadily(&vec![call.clone(); count], STEADY_RATE).await?
            }
            Load::Full(count) => {
                let count = if relay.signer.is_some() { count } else { NGINX_CALLS * count };
                relay.server.saturate(&vec![call.clone(); count]).await?
            }
        };
        relays.backend.expect_calls(run.replies.len())?;
        replies::check_completions(relay.signer, call, &run.replies, &text)?;
        Ok(run.cpu_micros)
    };
    relays.compare(turn).await
}
