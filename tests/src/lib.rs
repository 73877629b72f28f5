//! What the end-to-end tests and the benchmark share: the real binaries as processes, rigs and test doubles.

pub mod bench;
pub mod binaries;
pub mod chain;
pub mod chat;
pub mod cocore;
pub mod dstack;
pub mod facilitator;
pub mod ledger;
pub mod llama;
pub mod metered;
pub mod node;
pub mod pds;
pub mod postgres;
pub mod proxy;
pub mod registry;
pub mod relay;
pub mod served;
pub mod stored;
pub mod swarm;
pub mod upstream;
pub mod vllm;

use std::time::{Duration, Instant};

/// Waits until something holds. The deadline only ends a test that would hang.
pub async fn eventually(what: &str, holds: impl AsyncFn() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(90);
    while !holds().await {
        assert!(Instant::now() < deadline, "it never came to pass that {what}");
        tokio::time::sleep(Duration::from_millis(25)).await;
    }
}
