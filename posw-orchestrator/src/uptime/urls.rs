//! What is remembered of one URL, whichever keys it went by.

use serde::{Deserialize, Serialize};
use vin_core::NodeKey;

use super::changes::{Change, Changes};
use super::hours::{Hour, Hours, State};
use crate::cause::{Cause, RELAYED_BY};
use crate::node_result::NodeResult;

const KEY_CHANGES_KEPT: usize = 4;

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct UrlRecord {
    pub(crate) hours: Hours,
    /// The start of the last round that listed it.
    pub(crate) listed_ms: u64,
    /// What that round found.
    pub(crate) state: State,
    /// The run of rounds up, or of rounds down, that it is in. A round that does not test it ends no run.
    pub(crate) run: Option<Run>,
    /// The key that it last went by, proved or not.
    pub(crate) key: Option<NodeKey>,
    /// The latest ones, oldest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) key_changes: Vec<KeyChange>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Run {
    pub(crate) state: State,
    pub(crate) since_ms: u64,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct KeyChange {
    pub(crate) at_ms: u64,
    pub(crate) from: NodeKey,
    pub(crate) to: NodeKey,
}

impl UrlRecord {
    pub(super) fn count(&mut self, result: &NodeResult, at_ms: u64, now: Hour, log: &mut Changes) {
        let state = State::of(result);
        self.hours.add(state, Hour::at(at_ms), now);
        if now.is_overtaken(at_ms, self.listed_ms) {
            return;
        }
        self.listed_ms = at_ms;
        self.state = state;

        let shown = key_shown(result);
        if let Some((from, to)) = self.key.zip(shown).filter(|(from, to)| from != to) {
            self.key_changes.push(KeyChange { at_ms, from, to });
            self.key_changes.drain(..self.key_changes.len().saturating_sub(KEY_CHANGES_KEPT));
            log.add(result, Some(to), Change::Key { from });
        }
        self.key = shown.or(self.key).or(result.node_pubkey);

        if state == State::Untested || self.run.is_some_and(|run| run.state == state) {
            return;
        }
        match (self.run.replace(Run { state, since_ms: at_ms }), state) {
            (None, State::Down) => log.add(result, self.key, Change::NeverUp),
            (Some(_), State::Down) => log.add(result, self.key, Change::Down),
            (Some(outage), _) => {
                let down_seconds = at_ms.saturating_sub(outage.since_ms) / 1_000;
                log.add(result, self.key, Change::Back { down_seconds });
            }
            (None, _) => {}
        }
    }
}

/// The key that the URL itself gave in this round. A pin is only the list's word, so a pinned URL shows its key by signing.
fn key_shown(result: &NodeResult) -> Option<NodeKey> {
    if result.node_pubkey.is_none() || result.counts.receipts_valid > 0 {
        return result.node_pubkey.or(result.claimed_pubkey);
    }
    result.failures.get(&Cause::Relayed)?.detail.strip_prefix(RELAYED_BY)?.parse().ok()
}
