//! A backend's events, folded into one message within limits of size and time.

use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use tokio::time::{Instant, Sleep, sleep_until};
use vin_chat::upstream::MAX_REPLY_BYTES;
use vin_chat::{Delta, Head};

use super::authorized::Authorized;
use super::finished::{Completion, Finished};
use super::plan::Plan;
use crate::backend::{BackendError, Cause, Ending, Event, Events};
use crate::error::ApiError;
use crate::metrics::Metrics;
use crate::queue::Permit;

/// Proxies and clients close a connection that is idle for 30 to 60 s.
pub(super) const TICK: Duration = Duration::from_secs(5);

/// Roughly, for a backend that does not count.
const BYTES_IN_A_TOKEN: usize = 4;

pub(crate) enum Step {
    /// More of the message.
    Written(Vec<Delta>),
    /// Some seconds have passed.
    Tick,
    Ended,
}

/// Work under way. Dropping it stops the backend.
///
/// It reads from the backend only when it is asked for its next step, so a slow reader slows the
/// backend and costs no more memory than the message.
pub(super) struct Generation {
    plan: Plan,
    events: Events,
    written: Completion,
    size: usize,
    ending: Option<Box<Ending>>,
    clock: Clock,
    metrics: Arc<Metrics>,
    /// Held until the backend is done.
    permit: Option<Permit>,
}

impl Generation {
    pub(super) fn start(authorized: Authorized, is_live: bool, metrics: Arc<Metrics>) -> Self {
        let (plan, permit) = authorized.into_parts();
        let source = &plan.source;
        // Otherwise a backend that works is as silent as one that hangs.
        let max_silence = (is_live && source.abilities.streams).then_some(source.max_silence);
        Self {
            events: source.backend.clone().run(plan.task.clone(), is_live),
            written: Completion { model: plan.task.model.clone(), ..Completion::default() },
            size: 0,
            ending: None,
            clock: Clock::start(source.timeout, max_silence),
            plan,
            metrics,
            permit,
        }
    }

    pub(super) async fn next(&mut self) -> Result<Step, BackendError> {
        if let Some(permit) = self.permit.as_mut().filter(|permit| permit.is_waiting()) {
            match tokio::time::timeout(TICK, permit.ready()).await {
                Ok(turn) => turn.map_err(|full| BackendError::Busy(Some(full.retry_after)))?,
                Err(_) => return Ok(Step::Tick),
            }
        }
        self.read().await.inspect_err(|error| self.note_failure(error.cause()))
    }

    async fn read(&mut self) -> Result<Step, BackendError> {
        while self.ending.is_none() {
            let event = tokio::select! {
                biased;
                tick = self.clock.tick() => return tick.map(|()| Step::Tick),
                event = self.events.next() => event,
            };
            self.clock.silent_since = None;
            match event
                .ok_or_else(|| BackendError::failed("the backend stopped unexpectedly"))??
            {
                Event::Model(model) => self.written.model = model,
                Event::Written(deltas) if deltas.is_empty() => {}
                Event::Written(deltas) => {
                    self.fold(&deltas)?;
                    return Ok(Step::Written(deltas));
                }
                Event::End(ending) => self.end(ending),
            }
        }
        Ok(Step::Ended)
    }

    /// What a stream states from its first event on. The model is final once anything is written.
    pub(super) fn head(&self) -> Head {
        let model = self.written.model.clone();
        Head { nonce: self.plan.task.nonce, created: vin_support::now(), model }
    }

    /// Ends the answer as a token limit would, if the backend was still writing when its time ran
    /// out and can vouch for a part. Says whether it did.
    pub(super) fn cut_at_deadline(&mut self, last_written: Instant) -> bool {
        let Clock { started, timeout, .. } = self.clock;
        let is_cut = started.elapsed() >= timeout && last_written >= started + timeout * 9 / 10;
        if is_cut {
            self.ending = self.plan.source.backend.broken_off(&self.plan.task).map(Box::new);
        }
        if self.ending.is_some() {
            self.plan.health.answered();
        }
        self.ending.is_some()
    }

    pub(super) async fn read_rest(&mut self) -> Result<(), BackendError> {
        while !matches!(self.next().await?, Step::Ended) {}
        Ok(())
    }

    /// Reads what is left, and makes the answer.
    pub(super) async fn finish(mut self) -> Result<Finished, ApiError> {
        loop {
            match self.ending.take() {
                Some(ending) => {
                    let written = std::mem::take(&mut self.written);
                    return Finished::new(&self.plan, written, *ending).inspect_err(|_| {
                        self.metrics.backend_failure(&self.plan.model_id, Cause::BadAnswer.code());
                    });
                }
                None => drop(self.next().await?),
            }
        }
    }

    fn end(&mut self, ending: Box<Ending>) {
        let counted = ending.usage.map(|usage| usage.completion_tokens as usize);
        if let Some(permit) = self.permit.take() {
            permit.finished(counted.unwrap_or(self.size / BYTES_IN_A_TOKEN));
        }
        self.plan.health.answered();
        self.ending = Some(ending);
    }

    fn note_failure(&mut self, cause: Cause) {
        if let Some(permit) = self.permit.take().filter(|_| cause == Cause::Timeout) {
            permit.timed_out();
        }
        self.metrics.backend_failure(&self.plan.model_id, cause.code());
        let is_turned_away = matches!(cause, Cause::Busy | Cause::RateLimited);
        // A backend that is at work on other calls is only full.
        if !is_turned_away || self.plan.source.queue.depth() == 0 {
            self.plan.health.failed(cause);
        }
    }

    fn fold(&mut self, deltas: &[Delta]) -> Result<(), BackendError> {
        for delta in deltas {
            self.size += delta.size();
            self.written.message.push(delta);
            if let Delta::Text { logprobs, .. } = delta {
                self.written.logprobs.extend_from_slice(logprobs);
            }
        }
        if self.size > MAX_REPLY_BYTES {
            return Err(BackendError::failed(vin_chat::upstream::UpstreamError::TooLarge));
        }
        Ok(())
    }
}

impl Drop for Generation {
    fn drop(&mut self) {
        self.metrics.stage("backend", self.clock.started.elapsed());
    }
}

/// One timer for the deadline, the silence and the ticks. It is set again only when it rings, and
/// not for each token.
struct Clock {
    alarm: Pin<Box<Sleep>>,
    started: Instant,
    timeout: Duration,
    max_silence: Option<Duration>,
    /// When the wait for the backend's next event began. Time spent on a slow reader is not silence.
    silent_since: Option<Instant>,
    next_tick: Instant,
}

impl Clock {
    fn start(timeout: Duration, max_silence: Option<Duration>) -> Self {
        let started = Instant::now();
        let first = TICK.min(timeout).min(max_silence.unwrap_or(TICK));
        let alarm = Box::pin(sleep_until(started + first));
        Self { alarm, started, timeout, max_silence, silent_since: None, next_tick: started + TICK }
    }

    /// Waits for the next tick, or for a limit to pass. It is safe to cancel.
    async fn tick(&mut self) -> Result<(), BackendError> {
        let silent_since = *self.silent_since.get_or_insert_with(Instant::now);
        let deadline = self.started + self.timeout;
        let silence_ends = self.max_silence.map_or(deadline, |most| silent_since + most);
        loop {
            self.alarm.as_mut().await;
            let now = Instant::now();
            if now >= deadline {
                let cause = format!("the backend gave no answer within {:?}", self.timeout);
                return Err(BackendError::Failed(Cause::Timeout.with(cause)));
            }
            if now >= silence_ends {
                let cause =
                    format!("the backend sent nothing for {:?}", silence_ends - silent_since);
                return Err(BackendError::Failed(Cause::Timeout.with(cause)));
            }
            let is_due = now >= self.next_tick;
            if is_due {
                self.next_tick = now + TICK;
            }
            self.alarm.as_mut().reset(self.next_tick.min(silence_ends).min(deadline));
            if is_due {
                return Ok(());
            }
        }
    }
}
