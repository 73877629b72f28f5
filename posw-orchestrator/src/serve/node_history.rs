//! One node's past: its uptime, and its result in each round that is kept.

use anyhow::Result;
use serde::Serialize;
use serde_json::{Value, json};
use vin_buyer::BaseUrl;
use vin_core::NodeKey;

use crate::folder::{Folder, NodeSelector};
use crate::history::{History, started_ms};
use crate::node_result::NodeResult;
use crate::uptime::{Hour, Hours, Record, State, UptimeFile, UrlRecord, state_of_key};

pub(super) struct NodeHistory {
    pub(super) node: NodeSelector,
    pub(super) now: Hour,
    /// Newest first.
    pub(super) rounds: Vec<Entry>,
    /// Absent if the uptime record does not know the node.
    pub(super) recorded: Option<Recorded>,
}

#[derive(Serialize)]
pub(super) struct Entry {
    pub(super) id: String,
    round_id: String,
    issued_at: Option<Value>,
    #[serde(skip)]
    pub(super) started_ms: u64,
    pub(super) state: State,
    pub(super) result: NodeResult,
}

pub(super) struct Recorded {
    /// For a key, the URL that last held it.
    pub(super) url: String,
    pub(super) of_url: UrlRecord,
    pub(super) hours: Hours,
}

impl NodeHistory {
    /// The rounds are given even if the uptime record cannot be read. Each round logs why it cannot.
    pub(super) fn read(history: &History, node: NodeSelector, now_ms: u64) -> Result<Self> {
        let kept = history.rounds()?;
        let record = UptimeFile::beside(history).read(now_ms).unwrap_or_default();
        let rounds = match &node {
            NodeSelector::Key(key) => rounds_of_key(*key, &kept, &record),
            NodeSelector::Url(_) => {
                let entry = |folder| {
                    let result = Folder::result_of(folder, &node).ok()??;
                    Entry::new(folder, State::of(&result), result)
                };
                kept.iter().filter_map(entry).collect()
            }
        };
        Ok(Self { recorded: Recorded::take(record, &node), now: Hour::at(now_ms), node, rounds })
    }

    pub(super) fn is_known(&self) -> bool {
        self.recorded.is_some() || !self.rounds.is_empty()
    }

    /// The reply of `/v1/history`.
    pub(super) fn to_json(&self) -> Value {
        let recorded = self.recorded.as_ref();
        let changes = recorded.iter().flat_map(|it| it.of_url.key_changes.iter().rev());
        let changes =
            changes.map(|it| json!({"at": it.at_ms / 1_000, "from": it.from, "to": it.to}));
        json!({
            "url": recorded.map(|it| &it.url),
            "uptime": recorded.map(|it| it.hours.uptime(self.now)),
            "key_changes": changes.collect::<Value>(),
            "rounds": self.rounds,
        })
    }
}

/// In each round, the result of the URL that holds the key, or else of the one that last held it.
fn rounds_of_key(key: NodeKey, kept: &[Folder], record: &Record) -> Vec<Entry> {
    let recorded = record.keys.get(&key);
    let mut holder: Option<BaseUrl> = None;
    let entry = |folder: &Folder| {
        let at_ms = started_ms(folder).unwrap_or_default();
        let result = match folder.result_of(&NodeSelector::Key(key)).ok()? {
            Some(result) => {
                holder = Some(result.url.clone());
                result
            }
            None => {
                let url = holder.clone().or_else(|| recorded?.url_at(at_ms)?.parse().ok())?;
                folder.result_of(&NodeSelector::Url(url)).ok()??
            }
        };
        let was_held = holder.is_some() || recorded.is_some_and(|it| it.first_held_ms <= at_ms);
        Entry::new(folder, state_of_key(key, &result, was_held), result)
    };
    let mut rounds: Vec<_> = kept.iter().rev().filter_map(entry).collect();
    rounds.reverse();
    rounds
}

impl Entry {
    fn new(folder: &Folder, state: State, result: NodeResult) -> Option<Self> {
        let score = folder.score().ok()?;
        Some(Self {
            id: folder.name().to_owned(),
            round_id: score.round_id().to_owned(),
            issued_at: score.as_json().get("issued_at").cloned(),
            started_ms: started_ms(folder).unwrap_or_default(),
            state,
            result,
        })
    }
}

impl Recorded {
    fn take(mut record: Record, node: &NodeSelector) -> Option<Self> {
        let (url, hours) = match node {
            NodeSelector::Key(key) => record.of_key(*key)?,
            NodeSelector::Url(url) => (url.as_str(), &record.urls.get(url.as_str())?.hours),
        };
        let (url, hours) = (url.to_owned(), hours.clone());
        Some(Self { of_url: record.urls.remove(&url)?, url, hours })
    }
}
