//! A call in flight: one buyer at work, and any number of clients who wait for its answer.

mod joining;
mod state;

use std::sync::Arc;

use tokio::sync::watch;
use tokio::time::Instant;
use vin_chat::{Answer, Delta, Head, Message};
use vin_core::Bundle;

pub(crate) use self::joining::Flights;
pub(super) use self::joining::Joined;
use self::state::{Sent, State};
use super::call::CallKey;
use super::failure::Failure;
use crate::journal::Claim;
use crate::transport::Piece;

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

/// One client's place in a flight.
pub(super) struct Listener {
    pub(super) flight: Arc<Flight>,
    changes: watch::Receiver<State>,
    sent: Option<Sent>,
}

pub(super) enum Step {
    Written(Head, Vec<Delta>),
    /// With what the client has not been sent of it.
    Answered(Arc<Answered>, Vec<Delta>),
    Failed(Failure),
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

    /// Returns when nobody waits, and says whether the present attempt had written anything.
    pub(super) async fn deserted(&self) -> bool {
        let mut changes = self.state.subscribe();
        let state = changes.wait_for(|state| !state.is_awaited()).await;
        state.is_ok_and(|state| state.live.written != Message::default())
    }

    /// Returns when it has ended as unwanted.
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
