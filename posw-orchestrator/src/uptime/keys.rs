//! What is remembered of one key: the URLs that held it, whose outages are its own.

use serde::{Deserialize, Serialize};
use vin_core::NodeKey;

use super::hours::{Hour, Hours, State};
use crate::node_result::NodeResult;

const EARLIER_HOLDERS_KEPT: usize = 3;

#[derive(Serialize, Deserialize)]
pub(crate) struct KeyRecord {
    /// The start of the first round in which a URL held it.
    pub(crate) first_held_ms: u64,
    pub(super) last_held_ms: u64,
    pub(super) holder: Holder,
    /// Oldest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    earlier: Vec<Holder>,
    /// Absent for as long as they are the same as its holder's, as they are for most keys.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) hours: Option<Hours>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Holder {
    pub(super) url: String,
    since_ms: u64,
}

impl KeyRecord {
    /// A new key, which takes over all of a URL's past.
    pub(super) fn heir_of(url: &str, at_ms: u64) -> Self {
        Self {
            first_held_ms: at_ms,
            last_held_ms: at_ms,
            holder: Holder { url: url.to_owned(), since_ms: 0 },
            earlier: Vec::new(),
            hours: None,
        }
    }

    /// The URL that answers for the key in a round in which none holds it.
    pub(crate) fn url_at(&self, at_ms: u64) -> Option<&str> {
        let mut holders = self.earlier.iter().chain([&self.holder]);
        holders.rfind(|holder| holder.since_ms <= at_ms).map(|holder| holder.url.as_str())
    }

    pub(super) fn held_by(&mut self, url: &str, at_ms: u64, now: Hour) {
        self.first_held_ms = self.first_held_ms.min(at_ms);
        if now.is_overtaken(at_ms, self.last_held_ms) {
            return;
        }
        self.holder.since_ms = self.holder.since_ms.min(at_ms);
        self.last_held_ms = at_ms;
        if url != self.holder.url {
            let holder = Holder { url: url.to_owned(), since_ms: at_ms };
            self.earlier.push(std::mem::replace(&mut self.holder, holder));
            self.earlier.drain(..self.earlier.len().saturating_sub(EARLIER_HOLDERS_KEPT));
        }
    }
}

/// What the result of the URL that answers for a key means for that key.
///
/// Once a key has been held, its URL's receipts under another key do not keep it up.
pub(crate) fn state_of_key(key: NodeKey, result: &NodeResult, was_held: bool) -> State {
    match State::of(result) {
        State::Up if was_held && result.node_pubkey != Some(key) => State::Down,
        state => state,
    }
}
