//! Relaying chat completions: a free node beside nginx, which only passes the bytes on.

mod backend;
mod calls;
mod nginx;
mod replies;
mod streams;
mod turns;

use anyhow::Result;

use self::backend::Script;
use self::turns::{Comparison, Relay, Relays};
use super::load::Call;
use super::{Row, Scale};

/// nginx gets this many times the node's calls, so that its CPU time too is many clock ticks long.
const NGINX_CALLS: usize = 3;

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

async fn whole_calls(relays: &Relays, scale: Scale) -> Result<Vec<Row>> {
    let small = call_cost(relays, calls::small(), scale.of(10_000)).await?;
    let large = call_cost(relays, calls::large(), scale.of(3_000)).await?;
    let omitting = calls::omitting_request(calls::large());
    let omitting = call_cost(relays, omitting, scale.of(3_000)).await?;
    let kilobytes = calls::large().body.len() / 1000;
    Ok(vec![
        small.cpu_row("Relaying a small call", 5.0),
        large.cpu_row(&format!("Relaying a call with {kilobytes} kB of messages"), 8.0),
        Row::new("The same with `vin-request: omit`", omitting.as_cpu()),
    ])
}

/// The CPU time of a call that is not streamed, in microseconds.
async fn call_cost(relays: &Relays, call: Call, count: usize) -> Result<Comparison> {
    let text = relays.backend.play(Script::default());
    let turn = async |relay: Relay<'_>| {
        let count = if relay.signer.is_some() { count } else { NGINX_CALLS * count };
        let run = relay.server.saturate(&vec![call.clone(); count]).await?;
        relays.backend.expect_calls(count)?;
        replies::check_completions(relay.signer, &call, &run.replies, &text)?;
        Ok(run.cpu_micros)
    };
    relays.compare(turn).await
}
