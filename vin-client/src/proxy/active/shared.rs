//! A call as its buyer and its clients share it, and the table in which it is found.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use tokio::sync::watch;
use tokio::time::Instant;
use vin_chat::Message;

use super::state::State;
use super::step::Answered;
use crate::journal::JournalClaim;
use crate::proxy::call::CallKey;
use crate::proxy::failure::CallFailure;
use crate::transport::Piece;

pub(in crate::proxy) struct ActiveCall {
    pub(in crate::proxy) key: CallKey,
    pub(in crate::proxy) began: Instant,
    pub(super) state: watch::Sender<State>,
    pub(super) table: Arc<Table>,
}

/// The active calls by their key. Each takes itself out when it is dropped.
#[derive(Default)]
pub(super) struct Table(Mutex<HashMap<CallKey, Vec<Weak<ActiveCall>>>>);

impl ActiveCall {
    /// Says whether listeners may be sent the piece. Without a head, no event can be written.
    pub(in crate::proxy) fn show(&self, piece: Piece<'_>) -> bool {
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
    pub(in crate::proxy) fn mark_paid(&self) {
        self.quietly(|state| state.live.is_paid = true);
    }

    /// Ends the present attempt for those who were sent its text, and says whether it was paid.
    pub(in crate::proxy) fn fail_attempt(&self, failure: CallFailure) -> bool {
        let mut was_paid = false;
        self.state.send_modify(|state| was_paid = state.fail_attempt(failure));
        was_paid
    }

    /// Ends it if nobody waits and nothing is being paid for.
    pub(in crate::proxy) fn end_if_unwanted(&self) -> bool {
        self.quietly(|state| {
            if state.is_unwanted() {
                state.outcome =
                    Some(Err(CallFailure::new(503, "abandoned", "its client has gone")));
            }
            state.is_unwanted()
        })
    }

    /// Returns when nobody waits, and says whether the present attempt had written anything.
    pub(in crate::proxy) async fn deserted(&self) -> bool {
        let mut changes = self.state.subscribe();
        let state = changes.wait_for(|state| !state.is_awaited()).await;
        state.is_ok_and(|state| state.live.written != Message::default())
    }

    /// Returns when it has ended as unwanted.
    pub(in crate::proxy) async fn unwanted(&self) {
        let mut changes = self.state.subscribe();
        while !self.end_if_unwanted() {
            let _never_closed = changes.changed().await;
        }
    }

    pub(in crate::proxy) fn succeed(&self, answered: Arc<Answered>, claim: Option<JournalClaim>) {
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
                state.fail_attempt(CallFailure::new(502, "node_failed", message));
            }
            state.outcome = Some(Ok(answered));
            state.claim = claim;
        });
    }

    pub(in crate::proxy) fn fail(&self, failure: CallFailure) {
        self.state.send_modify(|state| state.outcome = Some(Err(failure)));
    }

    /// Gives the answer's place in the journal, once.
    pub(in crate::proxy) fn mark_delivered(&self) -> Option<JournalClaim> {
        self.quietly(|state| {
            state.is_delivered = true;
            state.claim.take()
        })
    }

    /// Changes the state, and wakes nobody.
    pub(super) fn quietly<T: Default>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut result = T::default();
        self.state.send_if_modified(|state| {
            result = change(state);
            false
        });
        result
    }
}

impl Drop for ActiveCall {
    fn drop(&mut self) {
        drop(self.quietly(|state| state.claim.take()));
        let mut table = self.table.lock();
        if let Some(active_calls) = table.get_mut(&self.key) {
            active_calls.retain(|active| !std::ptr::eq(active.as_ptr(), self));
            if active_calls.is_empty() {
                table.remove(&self.key);
            }
        }
    }
}

impl Table {
    pub(super) fn lock(&self) -> MutexGuard<'_, HashMap<CallKey, Vec<Weak<ActiveCall>>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
