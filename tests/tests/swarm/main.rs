//! The real orchestrator against real, simulated and cheating nodes.

mod auditing;
mod paying;
mod rounds;
mod serving;

use serde_json::Value;

/// The causes under a result's `failures` or `untested`, with their counts.
fn causes<'a>(result: &'a Value, member: &str) -> Vec<(&'a str, u64)> {
    let causes = result[member].as_object().unwrap().iter();
    causes.map(|(cause, reason)| (cause.as_str(), reason["count"].as_u64().unwrap())).collect()
}
