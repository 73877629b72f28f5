//! What one run remembers of its own calls.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use vin_core::Digest;

use super::node::Node;
use crate::NodeUrl;

const FIRST_COOLDOWN: Duration = Duration::from_secs(15);
const LONGEST_COOLDOWN: Duration = Duration::from_secs(3_600);
/// At least so many of the latest conversations keep their node.
const CONVERSATIONS: usize = 10_000;

/// The nodes that failed last time. Each further failure doubles a cooldown.
#[derive(Default)]
pub(super) struct Cooldowns(HashMap<NodeUrl, Cooldown>);

struct Cooldown {
    since: Instant,
    length: Duration,
}

/// Which node last answered each conversation, and so has its prompt in a cache.
#[derive(Default)]
pub(super) struct Conversations {
    newer: HashMap<Digest, NodeUrl>,
    older: HashMap<Digest, NodeUrl>,
}

impl Cooldowns {
    pub(super) fn holds(&self, node: &NodeUrl) -> bool {
        self.0.get(node).is_some_and(|cooldown| cooldown.since.elapsed() < cooldown.length)
    }

    /// Calls that fail together count once.
    pub(super) fn begin(&mut self, node: &NodeUrl) {
        if !self.holds(node) {
            let length = self
                .0
                .get(node)
                .map_or(FIRST_COOLDOWN, |last| LONGEST_COOLDOWN.min(last.length * 2));
            self.0.insert(node.clone(), Cooldown { since: Instant::now(), length });
        }
    }

    pub(super) fn end(&mut self, node: &NodeUrl) {
        self.0.remove(node);
    }

    pub(super) fn keep_only(&mut self, nodes: &[Arc<Node>]) {
        self.0.retain(|url, _| nodes.iter().any(|node| node.url == *url));
    }
}

impl Conversations {
    pub(super) fn node_of(&self, conversation: Digest) -> Option<NodeUrl> {
        self.newer.get(&conversation).or_else(|| self.older.get(&conversation)).cloned()
    }

    pub(super) fn keep(&mut self, conversation: Digest, node: &NodeUrl) {
        if self.newer.len() >= CONVERSATIONS {
            self.older = std::mem::take(&mut self.newer);
        }
        self.newer.insert(conversation, node.clone());
    }
}
