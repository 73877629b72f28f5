//! A cache bounded in bytes, since strangers choose what goes into it.

use std::collections::VecDeque;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

/// Keeps lookups a short scan.
const MAX_ENTRIES: usize = 512;

/// Drops the entry that has gone unused longest.
#[derive(Debug)]
pub(crate) struct Cache<K, V> {
    entries: Mutex<VecDeque<Entry<K, V>>>,
    max_bytes: usize,
    lifetime: Duration,
}

#[derive(Debug)]
struct Entry<K, V> {
    key: K,
    value: V,
    bytes: usize,
    stored: Instant,
}

impl<K: PartialEq, V: Clone> Cache<K, V> {
    pub(crate) fn new(max_bytes: usize, lifetime: Duration) -> Self {
        Self { entries: Mutex::default(), max_bytes, lifetime }
    }

    pub(crate) fn get(&self, key: &K) -> Option<V> {
        let mut entries = self.lock();
        let place = entries.iter().position(|entry| entry.key == *key)?;
        let entry = entries.remove(place).filter(|entry| entry.stored.elapsed() < self.lifetime)?;
        let value = entry.value.clone();
        entries.push_front(entry);
        Some(value)
    }

    pub(crate) fn put(&self, key: K, value: V, bytes: usize) {
        let mut entries = self.lock();
        entries.retain(|entry| entry.key != key);
        entries.push_front(Entry { key, value, bytes, stored: Instant::now() });
        let mut total = 0;
        entries.retain(|entry| {
            total += entry.bytes;
            total <= self.max_bytes
        });
        entries.truncate(MAX_ENTRIES);
    }

    pub(crate) fn remove(&self, key: &K) {
        self.lock().retain(|entry| entry.key != *key);
    }

    fn lock(&self) -> MutexGuard<'_, VecDeque<Entry<K, V>>> {
        self.entries.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_entry_unused_longest_makes_room() {
        let cache = Cache::new(10, Duration::MAX);
        cache.put("a", 1, 4);
        cache.put("b", 2, 4);
        assert_eq!(cache.get(&"a"), Some(1));
        cache.put("c", 3, 4);
        assert_eq!(["a", "b", "c"].map(|key| cache.get(&key)), [Some(1), None, Some(3)]);
    }

    #[test]
    fn an_entry_lapses() {
        let cache = Cache::new(10, Duration::ZERO);
        cache.put("a", 1, 1);
        assert_eq!(cache.get(&"a"), None);
    }
}
