//! The real orchestrator against real, simulated and cheating nodes.

mod auditing;
mod bursts;
mod dodging;
mod paying;
mod profiles;
mod reasoning;
mod rounds;
mod serving;

use serde_json::Value;
use vin_tests::swarm::solve;
use vin_tests::upstream::{Act, Upstream};

/// A backend that answers every question rightly.
fn solver() -> Upstream {
    let upstream = Upstream::start();
    upstream.script(|prompt| Act::Say(solve(prompt).unwrap()));
    upstream
}

/// The causes under a result's `failures` or `untested`, with their counts.
fn causes<'a>(result: &'a Value, member: &str) -> Vec<(&'a str, u64)> {
    let causes = result[member].as_object().unwrap().iter();
    causes.map(|(cause, reason)| (cause.as_str(), reason["count"].as_u64().unwrap())).collect()
}
