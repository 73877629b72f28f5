//! One client that waits for the answer to a call.

use std::sync::Arc;

use tokio::sync::watch;

use super::shared::ActiveCall;
use super::state::{SentSoFar, State};
use super::step::Step;

/// One client's place in an active call.
pub(in crate::proxy) struct Listener {
    pub(in crate::proxy) active: Arc<ActiveCall>,
    changes: watch::Receiver<State>,
    sent: Option<SentSoFar>,
}

impl Listener {
    pub(super) fn to(active: Arc<ActiveCall>) -> Self {
        active.quietly(|state| state.listeners += 1);
        Self::counted(active)
    }

    pub(super) fn counted(active: Arc<ActiveCall>) -> Self {
        Self { changes: active.state.subscribe(), active, sent: None }
    }

    /// Dropping the future loses nothing.
    pub(in crate::proxy) async fn next(&mut self, is_streamed: bool) -> Step {
        loop {
            if let Some(step) = self.active.quietly(|state| state.step(&mut self.sent, is_streamed))
            {
                return step;
            }
            let _never_closed = self.changes.changed().await;
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.active.state.send_modify(|state| {
            state.listeners -= 1;
            match self.sent {
                Some(sent) if sent.attempt < state.failed.len() => state.spoiled -= 1,
                Some(_) => state.live.readers -= 1,
                None => {}
            }
        });
    }
}
