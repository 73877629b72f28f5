//! Discovery in the background. A search can take minutes, so only the first is waited for.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rand::seq::SliceRandom;
use tokio::task::JoinHandle;
use vin_buyer::discovery::{Discovery, Found};

const EVERY: Duration = Duration::from_secs(300);
const UNTIL_FOUND_EVERY: Duration = Duration::from_secs(10);
const WAIT: Duration = Duration::from_secs(2);

pub(super) struct Search {
    discovery: Arc<Discovery>,
    running: Option<JoinHandle<Found>>,
    last_ended: Option<Instant>,
    /// In random order, so that being listed first keeps nobody out.
    pub(super) found: Found,
}

impl Search {
    pub(super) fn new(discovery: Discovery) -> Self {
        Self {
            discovery: discovery.into(),
            running: None,
            last_ended: None,
            found: Found::default(),
        }
    }

    pub(super) async fn update(&mut self) {
        let every = if self.found.nodes.is_empty() { UNTIL_FOUND_EVERY } else { EVERY };
        if self.last_ended.is_some_and(|ended| ended.elapsed() < every) {
            return;
        }
        let discovery = self.discovery.clone();
        let begin = || tokio::spawn(async move { discovery.find().await });
        let patience = self.last_ended.map_or(Duration::MAX, |_| WAIT);
        if let Ok(found) =
            tokio::time::timeout(patience, self.running.get_or_insert_with(begin)).await
        {
            self.found = found.unwrap_or_default();
            self.found.nodes.shuffle(&mut rand::rng());
            self.running = None;
            self.last_ended = Some(Instant::now());
        }
    }
}
