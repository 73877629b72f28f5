//! The content of `uptime.json`, and how a round is counted in it.
//!
//! A week of 10,000 steady nodes at 12 rounds an hour takes 9 MB, and 64 MB if every node has three
//! keys and an outage in every hour.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};

use serde::{Deserialize, Serialize};
use vin_core::NodeKey;

use super::changes::Changes;
use super::hours::{Hour, Hours, State};
use super::keys::{KeyRecord, state_of_key};
use super::urls::UrlRecord;
use crate::node_result::{NodeResult, Status};

/// A key that is forgotten and comes back takes over its URL's past, so it gains nothing.
const KEYS_FOR_EACH_URL: usize = 3;
/// How many URLs are remembered beyond the length of the longest list.
const SPARE_URLS: usize = 10_000;

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Record {
    schema: Schema,
    /// The names of the rounds that must not be counted again, in the order of counting.
    pub(super) counted: Vec<String>,
    longest_list: usize,
    pub(crate) urls: BTreeMap<String, UrlRecord>,
    pub(crate) keys: BTreeMap<NodeKey, KeyRecord>,
}

#[derive(Default, Serialize, Deserialize)]
pub(super) enum Schema {
    #[default]
    #[serde(rename = "posw.uptime.v0")]
    V0,
}

impl Record {
    /// Counts the round that began at `at_ms`.
    pub(super) fn count(
        &mut self,
        results: &[NodeResult],
        at_ms: u64,
        now: Hour,
        log: &mut Changes,
    ) {
        // Keys come first, since they may copy a URL's hours as those were before this round.
        self.add_new_keys(results, at_ms, now);
        self.count_keys(results, at_ms, now);
        for result in results {
            self.urls.entry(result.url.to_string()).or_default().count(result, at_ms, now, log);
        }
        self.longest_list = self.longest_list.max(results.len());
        self.forget_surplus();
    }

    pub(super) fn expire(&mut self, now: Hour) {
        let of_keys = self.keys.values_mut().filter_map(|key| key.hours.as_mut());
        for hours in self.urls.values_mut().map(|url| &mut url.hours).chain(of_keys) {
            hours.expire(now);
        }
    }

    /// The URL that last held a key, and the key's hours.
    pub(crate) fn of_key(&self, key: NodeKey) -> Option<(&str, &Hours)> {
        let KeyRecord { holder, hours, .. } = self.keys.get(&key)?;
        let hours = hours.as_ref().or_else(|| Some(&self.urls.get(&holder.url)?.hours))?;
        Some((&holder.url, hours))
    }

    /// A new key takes over its holder's past, so that a node cannot shed its outages with its key.
    ///
    /// The holder may be a proxy that was only listed first. So a duplicate's past is taken if that is better.
    fn add_new_keys(&mut self, results: &[NodeResult], at_ms: u64, now: Hour) {
        let mut duplicates = HashMap::<_, Vec<_>>::new();
        for result in results.iter().filter(|result| result.status == Status::Duplicate) {
            duplicates.entry(result.claimed_pubkey).or_default().push(result.url.as_str());
        }
        let share = |url: &str| self.urls.get(url)?.hours.uptime(now).week.share;
        let better = |best, other| {
            if share(other).unwrap_or(1.0) > share(best).unwrap_or(1.0) { other } else { best }
        };
        for result in results {
            let Some(key) = result.node_pubkey else { continue };
            self.keys.entry(key).or_insert_with(|| {
                let others = duplicates.get(&Some(key)).into_iter().flatten().copied();
                KeyRecord::heir_of(others.fold(result.url.as_str(), better), at_ms)
            });
        }
    }

    fn count_keys(&mut self, results: &[NodeResult], at_ms: u64, now: Hour) {
        let by_url: HashMap<_, _> = results.iter().map(|it| (it.url.as_str(), it)).collect();
        let by_key: HashMap<_, _> =
            results.iter().filter_map(|it| Some((it.node_pubkey?, it))).collect();
        for (key, record) in &mut self.keys {
            let held = by_key.get(key);
            let result = held.or_else(|| by_url.get(record.url_at(at_ms)?));
            let state = result.map(|it| state_of_key(*key, it, record.first_held_ms <= at_ms));

            let url = record.holder.url.as_str();
            let moved = held.is_some_and(|result| result.url.as_str() != url);
            if record.hours.is_none() && (moved || state != by_url.get(url).map(|it| State::of(it)))
            {
                record.hours =
                    Some(self.urls.get(url).map(|it| it.hours.clone()).unwrap_or_default());
            }
            if let Some((hours, state)) = record.hours.as_mut().zip(state) {
                hours.add(state, Hour::at(at_ms), now);
            }
            if let Some(result) = held {
                record.held_by(result.url.as_str(), at_ms, now);
            }
        }
    }

    /// Neither a list that keeps changing nor a node that keeps changing its key makes the record grow.
    fn forget_surplus(&mut self) {
        let surplus = self.urls.len().saturating_sub(self.longest_list.saturating_add(SPARE_URLS));
        if surplus > 0 {
            let mut urls: Vec<_> =
                self.urls.iter().map(|(url, record)| (record.listed_ms, url.clone())).collect();
            urls.sort_unstable();
            for (_, url) in urls.iter().take(surplus) {
                self.urls.remove(url);
            }
        }
        let mut by_holder = HashMap::<_, Vec<_>>::new();
        for (key, record) in &self.keys {
            by_holder
                .entry(&record.holder.url)
                .or_default()
                .push((Reverse(record.last_held_ms), *key));
        }
        let mut forgotten = Vec::new();
        for (url, mut keys) in by_holder {
            keys.sort_unstable();
            let kept = if self.urls.contains_key(url) { KEYS_FOR_EACH_URL } else { 0 };
            forgotten.extend(keys.into_iter().skip(kept).map(|(_, key)| key));
        }
        for key in forgotten {
            self.keys.remove(&key);
        }
    }
}
