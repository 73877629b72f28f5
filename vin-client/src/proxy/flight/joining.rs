//! The flights under way, and which of them a call joins.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::Instant;

use super::{Flight, Listener};
use crate::proxy::call::{CallKey, Intent};

/// A retry can arrive before the end of its first connection is seen.
const HANG_UP_GRACE: Duration = Duration::from_millis(100);
/// For one that says it is a retry.
const RETRY_GRACE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Flights(Mutex<HashMap<CallKey, Vec<Weak<Flight>>>>);

pub(in crate::proxy) enum Joined {
    /// Nobody is at work on it yet.
    New(Listener),
    UnderWay(Listener),
}

impl Flights {
    /// The same request from a client that still waits is another call: agents sample in parallel.
    pub(in crate::proxy) async fn join(self: &Arc<Self>, key: &CallKey, intent: Intent) -> Joined {
        let grace = if intent == Intent::Retry { RETRY_GRACE } else { HANG_UP_GRACE };
        let deadline = Instant::now() + grace;
        // Held, so that none ends unseen during the wait.
        let mut twins = Vec::new();
        loop {
            match self.try_join(key, intent, &mut twins) {
                Some(joined) => return joined,
                None if Instant::now() < deadline => tokio::time::sleep(HANG_UP_GRACE / 2).await,
                None => return Joined::New(Listener::to(self.insert(key, &mut self.table()))),
            }
        }
    }

    /// One that a client may join, unless this key has a flight, which may be about to want the same purchase.
    pub(in crate::proxy) fn begin_alone(self: &Arc<Self>, key: &CallKey) -> Option<Arc<Flight>> {
        let mut table = self.table();
        (!table.contains_key(key)).then(|| self.insert(key, &mut table))
    }

    /// `None` while another client waits for the same. `twins` outlives the lock, which a
    /// flight's end takes too.
    fn try_join(
        self: &Arc<Self>,
        key: &CallKey,
        intent: Intent,
        twins: &mut Vec<Arc<Flight>>,
    ) -> Option<Joined> {
        let mut table = self.table();
        let mut must_wait = false;
        for flight in table.get(key).into_iter().flatten() {
            // One that is ending still holds its place in the journal.
            let Some(flight) = flight.upgrade() else {
                must_wait = true;
                continue;
            };
            twins.push(flight.clone());
            let is_joined = flight.quietly(|state| {
                let is_open = !matches!(state.outcome, Some(Err(_))) && !state.is_delivered;
                let is_joined = is_open && (intent == Intent::Named || !state.is_awaited());
                state.listeners += usize::from(is_joined);
                must_wait |= is_open;
                is_joined
            });
            if is_joined {
                return Some(Joined::UnderWay(Listener::counted(flight)));
            }
        }
        (!must_wait).then(|| Joined::New(Listener::to(self.insert(key, &mut table))))
    }

    fn insert(
        self: &Arc<Self>,
        key: &CallKey,
        table: &mut HashMap<CallKey, Vec<Weak<Flight>>>,
    ) -> Arc<Flight> {
        let state = watch::Sender::default();
        let flight =
            Arc::new(Flight { key: key.clone(), began: Instant::now(), state, all: self.clone() });
        table.entry(key.clone()).or_default().push(Arc::downgrade(&flight));
        flight
    }

    fn table(&self) -> MutexGuard<'_, HashMap<CallKey, Vec<Weak<Flight>>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Flight {
    fn drop(&mut self) {
        drop(self.quietly(|state| state.claim.take()));
        let mut table = self.all.table();
        if let Some(flights) = table.get_mut(&self.key) {
            flights.retain(|flight| !std::ptr::eq(flight.as_ptr(), self));
            if flights.is_empty() {
                table.remove(&self.key);
            }
        }
    }
}
