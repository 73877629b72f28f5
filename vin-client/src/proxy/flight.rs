//! A call in flight: one buyer at work, and any number of clients who wait for its answer.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::Instant;
use vin_chat::{Answer, Delta, Head, Message};
use vin_core::Bundle;

use super::call::{CallKey, Intent};
use super::failure::Failure;
use crate::journal::Claim;
use crate::transport::Piece;

/// A retry can arrive before the end of its first connection is seen.
const HANG_UP_GRACE: Duration = Duration::from_millis(100);
/// For one that says it is a retry.
const RETRY_GRACE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Flights(Mutex<HashMap<CallKey, Vec<Weak<Flight>>>>);

pub(super) struct Flight {
    pub(super) key: CallKey,
    pub(super) began: Instant,
    state: watch::Sender<State>,
    all: Arc<Flights>,
}

/// A verified answer.
pub(super) struct Answered {
    pub(super) bundle: Bundle,
    pub(super) answer: Answer,
    /// Its file among the bundles, unless it could not be saved.
    pub(super) file: Option<String>,
}

#[derive(Default)]
struct State {
    /// What the present attempt has written. It is not verified.
    live: Live,
    /// Why each earlier attempt ended.
    failed: Vec<Failure>,
    outcome: Option<Result<Arc<Answered>, Failure>>,
    /// The answer's place in the journal, until it is delivered.
    claim: Option<Claim>,
    listeners: usize,
    /// How many of those have been sent text that no answer will continue.
    spoiled: usize,
    is_delivered: bool,
}

#[derive(Default)]
struct Live {
    head: Option<Head>,
    written: Message,
    /// How many listeners have been sent some of it.
    readers: usize,
    is_paid: bool,
}

/// One client's place in a flight.
pub(super) struct Listener {
    pub(super) flight: Arc<Flight>,
    changes: watch::Receiver<State>,
    sent: Option<Sent>,
}

/// How much of which attempt a client has been sent, in bytes.
#[derive(Clone, Copy)]
struct Sent {
    attempt: usize,
    reasoning: usize,
    text: usize,
}

pub(super) enum Joined {
    /// Nobody is at work on it yet.
    New(Listener),
    UnderWay(Listener),
}

pub(super) enum Step {
    Written(Head, Vec<Delta>),
    /// With what the client has not been sent of it.
    Answered(Arc<Answered>, Vec<Delta>),
    Failed(Failure),
}

impl Flights {
    /// The same request from a client that still waits is another call: agents sample in parallel.
    pub(super) async fn join(self: &Arc<Self>, key: &CallKey, intent: Intent) -> Joined {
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
    pub(super) fn begin_alone(self: &Arc<Self>, key: &CallKey) -> Option<Arc<Flight>> {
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

impl Flight {
    /// Says whether listeners may be sent the piece. Without a head, no event can be written.
    pub(super) fn show(&self, piece: Piece<'_>) -> bool {
        self.state.send_if_modified(|State { live, .. }| {
            let (whole, more) = match piece {
                Piece::Head(head) => {
                    live.head = Some(head.clone());
                    return false;
                }
                Piece::Text(more) => (&mut live.written.content, more),
                Piece::Reasoning(more) => (&mut live.written.reasoning, more),
            };
            live.head.is_some() && {
                whole.push_str(more);
                true
            }
        })
    }

    /// From now on the attempt is finished even if nobody waits.
    pub(super) fn mark_paid(&self) {
        self.quietly(|state| state.live.is_paid = true);
    }

    /// Ends the present attempt for those who were sent its text, and says whether it was paid.
    pub(super) fn fail_attempt(&self, failure: Failure) -> bool {
        let mut was_paid = false;
        self.state.send_modify(|state| was_paid = state.fail_attempt(failure));
        was_paid
    }

    /// Ends it if nobody waits and nothing is being paid for.
    pub(super) fn end_if_unwanted(&self) -> bool {
        self.quietly(|state| {
            if state.is_unwanted() {
                state.outcome = Some(Err(Failure::new(503, "abandoned", "its client has gone")));
            }
            state.is_unwanted()
        })
    }

    /// Returns when it has ended so.
    pub(super) async fn unwanted(&self) {
        let mut changes = self.state.subscribe();
        while !self.end_if_unwanted() {
            let _never_closed = changes.changed().await;
        }
    }

    pub(super) fn succeed(&self, answered: Arc<Answered>, claim: Option<Claim>) {
        self.state.send_modify(|state| {
            let signed = &answered.answer.head;
            if state
                .live
                .head
                .as_ref()
                .is_some_and(|it| (it.nonce, &it.model) != (signed.nonce, &signed.model))
            {
                let message =
                    "the node signed its answer under another id or model than it streamed";
                state.fail_attempt(Failure::new(502, "node_failed", message));
            }
            state.outcome = Some(Ok(answered));
            state.claim = claim;
        });
    }

    pub(super) fn fail(&self, failure: Failure) {
        self.state.send_modify(|state| state.outcome = Some(Err(failure)));
    }

    /// Gives the answer's place in the journal, once.
    pub(super) fn mark_delivered(&self) -> Option<Claim> {
        self.quietly(|state| {
            state.is_delivered = true;
            state.claim.take()
        })
    }

    /// Changes the state, and wakes nobody.
    fn quietly<T: Default>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut result = T::default();
        self.state.send_if_modified(|state| {
            result = change(state);
            false
        });
        result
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

impl State {
    fn is_awaited(&self) -> bool {
        self.listeners > self.spoiled
    }

    fn is_unwanted(&self) -> bool {
        !(self.is_awaited() || self.live.is_paid)
    }

    fn fail_attempt(&mut self, failure: Failure) -> bool {
        let ended = std::mem::take(&mut self.live);
        self.spoiled += ended.readers;
        self.failed.push(failure);
        ended.is_paid
    }

    /// What a client is due next, if anything.
    fn step(&mut self, sent: &mut Option<Sent>, is_streamed: bool) -> Option<Step> {
        if let Some(failure) = sent.and_then(|sent| self.failed.get(sent.attempt)) {
            return Some(Step::Failed(failure.clone()));
        }
        let so_far = sent.unwrap_or(Sent { attempt: self.failed.len(), reasoning: 0, text: 0 });
        match &self.outcome {
            Some(Err(failure)) => Some(Step::Failed(failure.clone())),
            Some(Ok(answered)) => {
                let Answer { message, logprobs, .. } = &answered.answer;
                Some(Step::Answered(answered.clone(), so_far.rest(message).deltas(logprobs)))
            }
            None => {
                let Live { head, written, readers, .. } = &mut self.live;
                let head = head.as_ref().filter(|_| is_streamed)?;
                let deltas = Some(so_far.rest(written).deltas(&[])).filter(|it| !it.is_empty())?;
                *readers += usize::from(sent.is_none());
                *sent = Some(Sent {
                    reasoning: written.reasoning.len(),
                    text: written.content.len(),
                    ..so_far
                });
                Some(Step::Written(head.clone(), deltas))
            }
        }
    }
}

impl Sent {
    /// A purchase succeeds only if the signed message bears out all that was shown.
    fn rest(self, message: &Message) -> Message {
        let after = |text: &str, sent: usize| text.get(sent..).unwrap_or_default().to_owned();
        Message {
            content: after(&message.content, self.text),
            reasoning: after(&message.reasoning, self.reasoning),
            reasoning_details: message.reasoning_details.clone(),
            refusal: message.refusal.clone(),
            tool_calls: message.tool_calls.clone(),
        }
    }
}

impl Listener {
    fn to(flight: Arc<Flight>) -> Self {
        flight.quietly(|state| state.listeners += 1);
        Self::counted(flight)
    }

    fn counted(flight: Arc<Flight>) -> Self {
        Self { changes: flight.state.subscribe(), flight, sent: None }
    }

    /// Dropping the future loses nothing.
    pub(super) async fn next(&mut self, is_streamed: bool) -> Step {
        loop {
            if let Some(step) = self.flight.quietly(|state| state.step(&mut self.sent, is_streamed))
            {
                return step;
            }
            let _never_closed = self.changes.changed().await;
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.flight.state.send_modify(|state| {
            state.listeners -= 1;
            match self.sent {
                Some(sent) if sent.attempt < state.failed.len() => state.spoiled -= 1,
                Some(_) => state.live.readers -= 1,
                None => {}
            }
        });
    }
}
