//! The log's lines about nodes that went down, came back or changed their keys.

use std::collections::BTreeMap;

use tracing::field::display;
use vin_buyer::BaseUrl;
use vin_core::NodeKey;
use vin_support::text::excerpt;

use crate::node_result::NodeResult;

/// How many nodes are named for each kind of change. One more line counts the rest.
const NAMED: usize = 50;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Change {
    /// Down in the first round that tested it.
    NeverUp,
    Down,
    Back {
        down_seconds: u64,
    },
    Key {
        from: NodeKey,
    },
}

/// By the message that they are logged with.
#[derive(Default)]
pub(crate) struct Changes(BTreeMap<&'static str, Batch>);

#[derive(Default)]
struct Batch {
    named: Vec<Named>,
    unnamed: usize,
}

struct Named {
    url: BaseUrl,
    key: Option<NodeKey>,
    change: Change,
    /// Its most frequent failure.
    cause: String,
    detail: String,
}

impl Change {
    fn message(self) -> &'static str {
        match self {
            Self::NeverUp => "node is down",
            Self::Down => "node went down",
            Self::Back { .. } => "node came back",
            Self::Key { .. } => "node changed its key",
        }
    }
}

impl Changes {
    pub(super) fn add(&mut self, result: &NodeResult, key: Option<NodeKey>, change: Change) {
        let batch = self.0.entry(change.message()).or_default();
        if batch.named.len() == NAMED {
            batch.unnamed += 1;
            return;
        }
        let failure = result.failures.iter().max_by_key(|(_, reason)| reason.count);
        batch.named.push(Named {
            url: result.url.clone(),
            key,
            change,
            cause: failure.map(|(cause, _)| cause.code()).unwrap_or_default(),
            detail: failure.map(|(_, reason)| excerpt(&reason.detail, 200)).unwrap_or_default(),
        });
    }

    /// Leaves out the nodes that were never up, for a command whose table shows them.
    pub(crate) fn without_never_up(mut self) -> Self {
        self.0.remove(Change::NeverUp.message());
        self
    }

    pub(crate) fn log(&self) {
        for (message, Batch { named, unnamed }) in &self.0 {
            for Named { url, key, change, cause, detail } in named {
                let key = key.map(display);
                match change {
                    Change::NeverUp | Change::Down => {
                        tracing::warn!(%url, key, %cause, detail, "{message}");
                    }
                    Change::Back { down_seconds } => {
                        tracing::info!(%url, key, down_seconds, "{message}");
                    }
                    Change::Key { from } => {
                        tracing::warn!(%url, key, previous_key = %from, "{message}");
                    }
                }
            }
            if *unnamed > 0 {
                tracing::warn!("{message}: {unnamed} more, which are not named here");
            }
        }
    }

    #[cfg(test)]
    pub(super) fn named(&self) -> Vec<(&str, Change)> {
        let named = self.0.values().flat_map(|batch| &batch.named);
        named.map(|it| (it.url.as_str(), it.change)).collect()
    }
}
