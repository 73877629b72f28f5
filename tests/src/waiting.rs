//! Waiting for what another process will do.

use std::time::{Duration, Instant};

/// Waits until something holds. The deadline only ends a test that would hang.
pub async fn eventually(what: &str, holds: impl AsyncFn() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(90);
    while !holds().await {
        assert!(Instant::now() < deadline, "it never came to pass that {what}");
        tokio::time::sleep(Duration::from_millis(25)).await;
    }
}
