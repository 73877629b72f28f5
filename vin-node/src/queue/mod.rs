//! A backend's queue: it takes the work that can be done in time, and shares it among callers.

mod capacity;
mod scheduler;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::time::{Instant, timeout_at};

use self::capacity::Sample;
pub(crate) use self::capacity::Settings;
pub(crate) use self::scheduler::Caller;
use self::scheduler::{Scheduler, StartSignal, Ticket};
use crate::error::ApiError;

/// Clones share everything.
#[derive(Clone)]
pub(crate) struct Queue(Arc<Mutex<Scheduler>>);

/// A call's slot in the queue or at the backend, until it is dropped.
pub(crate) struct Permit {
    queue: Queue,
    caller: Caller,
    ticket: Ticket,
    stage: Stage,
}

enum Stage {
    Waiting { signal: StartSignal, until: Instant },
    Running { load: usize, since: Instant },
}

/// There is no room for a call.
#[derive(Debug)]
pub(crate) struct Full {
    /// The seconds after which there may be.
    pub(crate) retry_after: u64,
}

impl Queue {
    pub(crate) fn new(settings: Settings) -> Self {
        Self(Arc::new(Mutex::new(Scheduler::new(settings))))
    }

    /// What it has learnt, and the calls under way, stay.
    pub(crate) fn configure(&self, settings: Settings) {
        let mut scheduler = self.scheduler();
        scheduler.capacity.configure(settings);
        scheduler.advance();
    }

    /// As [`Self::admit`], without taking the permit. `caller` is asked only if it matters.
    pub(crate) fn check(&self, caller: impl FnOnce() -> Caller) -> Result<(), Full> {
        if self.scheduler().has_room_for_all() {
            return Ok(());
        }
        let caller = caller();
        let mut scheduler = self.scheduler();
        if scheduler.admits(caller) { Ok(()) } else { Err(Full::of(&scheduler)) }
    }

    pub(crate) fn admit(&self, caller: Caller) -> Result<Permit, Full> {
        let mut scheduler = self.scheduler();
        if !scheduler.admits(caller) {
            return Err(Full::of(&scheduler));
        }
        let (ticket, signal) = scheduler.take(caller);
        let stage = Stage::Waiting { signal, until: Instant::now() + scheduler.max_wait() };
        Ok(Permit { queue: self.clone(), caller, ticket, stage })
    }

    /// How many generations run or wait.
    pub(crate) fn depth(&self) -> usize {
        self.scheduler().taken()
    }

    /// How many the backend is known to run at once.
    pub(crate) fn parallel(&self) -> usize {
        self.scheduler().capacity.limits.parallel
    }

    fn scheduler(&self) -> MutexGuard<'_, Scheduler> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Permit {
    pub(crate) fn is_waiting(&self) -> bool {
        matches!(self.stage, Stage::Waiting { .. })
    }

    /// Waits until the call may go to the backend. It is safe to cancel.
    pub(crate) async fn ready(&mut self) -> Result<(), Full> {
        let Stage::Waiting { signal, until } = &mut self.stage else { return Ok(()) };
        let load = match timeout_at(*until, &mut *signal).await {
            Ok(load) => load.ok(),
            Err(_) => {
                self.queue.scheduler().end_wait(self.ticket);
                signal.try_recv().ok()
            }
        };
        let load = load.ok_or_else(|| Full::of(&self.queue.scheduler()))?;
        self.stage = Stage::Running { load, since: Instant::now() };
        Ok(())
    }

    /// The backend has finished an answer of so many tokens.
    pub(crate) fn finished(self, tokens: usize) {
        self.record(Some(tokens.max(1) as f64));
    }

    pub(crate) fn timed_out(self) {
        self.record(None);
    }

    fn record(self, tokens: Option<f64>) {
        if let Stage::Running { load, since } = self.stage {
            let seconds = since.elapsed().as_secs_f64().max(1e-6);
            self.queue.scheduler().record(Sample { load: load as f64, seconds, tokens });
        }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let mut scheduler = self.queue.scheduler();
        let was_running = match &mut self.stage {
            Stage::Waiting { signal, .. } => signal.try_recv().is_ok(),
            Stage::Running { .. } => true,
        };
        scheduler.release(self.caller, self.ticket, was_running);
    }
}

impl Full {
    fn of(scheduler: &Scheduler) -> Self {
        Self { retry_after: (scheduler.capacity.limits.usual.as_secs() / 2).clamp(2, 60) }
    }
}

impl From<Full> for ApiError {
    fn from(full: Full) -> Self {
        let message = "the node has more work than it can finish in time; nothing was charged; \
                       try again";
        Self::unavailable("overloaded", message).retry_after(full.retry_after)
    }
}

#[cfg(test)]
mod tests;
