//! The calls under way, and which of them a call joins.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::Instant;

use super::listener::Listener;
use super::shared::{ActiveCall, Table};
use crate::proxy::call::{CallKey, Intent};

/// A retry can arrive before the end of its first connection is seen.
const HANG_UP_GRACE: Duration = Duration::from_millis(100);
/// For one that says it is a retry.
const RETRY_GRACE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct ActiveCalls(Arc<Table>);

pub(in crate::proxy) enum Joined {
    /// Nobody is at work on it yet.
    New(Listener),
    UnderWay(Listener),
}

impl ActiveCalls {
    /// The same request from a client that still waits is another call: agents sample in parallel.
    pub(in crate::proxy) async fn join(&self, key: &CallKey, intent: Intent) -> Joined {
        let grace = if intent == Intent::Retry { RETRY_GRACE } else { HANG_UP_GRACE };
        let deadline = Instant::now() + grace;
        // Held, so that none ends unseen during the wait.
        let mut twins = Vec::new();
        loop {
            match self.try_join(key, intent, &mut twins) {
                Some(joined) => return joined,
                None if Instant::now() < deadline => tokio::time::sleep(HANG_UP_GRACE / 2).await,
                None => return Joined::New(Listener::to(self.insert(key, &mut self.0.lock()))),
            }
        }
    }

    /// One that a client may join, unless this key has an active call, which may be about to want the same purchase.
    pub(in crate::proxy) fn begin_alone(&self, key: &CallKey) -> Option<Arc<ActiveCall>> {
        let mut table = self.0.lock();
        (!table.contains_key(key)).then(|| self.insert(key, &mut table))
    }

    /// `None` while another client waits for the same. `twins` outlives the lock, which a
    /// call's end takes too.
    fn try_join(
        &self,
        key: &CallKey,
        intent: Intent,
        twins: &mut Vec<Arc<ActiveCall>>,
    ) -> Option<Joined> {
        let mut table = self.0.lock();
        let mut must_wait = false;
        for active in table.get(key).into_iter().flatten() {
            // One that is ending still holds its place in the journal.
            let Some(active) = active.upgrade() else {
                must_wait = true;
                continue;
            };
            twins.push(active.clone());
            let is_joined = active.quietly(|state| {
                let is_open = !matches!(state.outcome, Some(Err(_))) && !state.is_delivered;
                let is_joined = is_open && (intent == Intent::Named || !state.is_awaited());
                state.listeners += usize::from(is_joined);
                must_wait |= is_open;
                is_joined
            });
            if is_joined {
                return Some(Joined::UnderWay(Listener::counted(active)));
            }
        }
        (!must_wait).then(|| Joined::New(Listener::to(self.insert(key, &mut table))))
    }

    fn insert(
        &self,
        key: &CallKey,
        table: &mut HashMap<CallKey, Vec<Weak<ActiveCall>>>,
    ) -> Arc<ActiveCall> {
        let state = watch::Sender::default();
        let active = Arc::new(ActiveCall {
            key: key.clone(),
            began: Instant::now(),
            state,
            table: self.0.clone(),
        });
        table.entry(key.clone()).or_default().push(Arc::downgrade(&active));
        active
    }
}
