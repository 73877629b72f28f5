//! Whether a model works, as its generations have shown.
//!
//! A failure may be one caller's doing, so the node then tries a prompt of its own, and that decides.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::time::Instant;

use crate::backend::Cause;

/// So many failures in a row count without a trial, and so many refusals call for one.
const RUN: u32 = 3;
const BETWEEN_TRIALS: Duration = Duration::from_secs(2);
/// Where a trial would be billed, failures count for this long. Then callers may find out.
const WITHOUT_TRIALS: Duration = Duration::from_secs(30);

pub(crate) struct Health {
    is_billed: bool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// Since the last answer.
    run: FailureStreak,
    is_on_trial: bool,
    last_trial: Option<Instant>,
    has_passed_trial: bool,
}

#[derive(Default)]
struct FailureStreak {
    failures: u32,
    refusals: u32,
    latest: Option<(Cause, Instant)>,
}

impl Health {
    pub(super) fn new(is_billed: bool) -> Self {
        Self { is_billed, state: Mutex::default() }
    }

    pub(crate) fn answered(&self) {
        self.state().run = FailureStreak::default();
    }

    pub(crate) fn failed(&self, cause: Cause) {
        let run = &mut self.state().run;
        if cause == Cause::Refused {
            run.refusals = run.refusals.saturating_add(1);
        } else {
            run.failures = run.failures.saturating_add(1);
            run.latest = Some((cause, Instant::now()));
        }
    }

    /// Why it fails, if it is known to.
    pub(crate) fn failure(&self) -> Option<Cause> {
        let state = self.state();
        // Or a caller could fail on purpose between two trials.
        let is_vouched_for = state.has_passed_trial && !state.has_rested();
        let (cause, at) =
            state.run.latest.filter(|_| state.run.failures >= RUN && !is_vouched_for)?;
        (!self.is_billed || at.elapsed() < WITHOUT_TRIALS).then_some(cause)
    }

    /// The next trial need not wait for the pause after the last.
    pub(super) fn allow_trial(&self) {
        self.state().last_trial = None;
    }

    pub(crate) fn needs_trial(&self) -> bool {
        !self.is_billed && self.state().needs_trial()
    }

    /// Says whether a trial is to be run. [`Self::end_trial`] must then follow.
    pub(crate) fn begin_trial(&self) -> bool {
        let mut state = self.state();
        let is_due = !self.is_billed && state.needs_trial();
        state.is_on_trial |= is_due;
        is_due
    }

    pub(crate) fn end_trial(&self, failure: Option<Cause>) {
        let mut state = self.state();
        state.is_on_trial = false;
        state.last_trial = Some(Instant::now());
        if let Some(cause) = failure {
            state.run =
                FailureStreak { failures: RUN, refusals: 0, latest: Some((cause, Instant::now())) };
        }
        state.has_passed_trial = state.run.failures == 0;
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    fn needs_trial(&self) -> bool {
        let is_in_doubt = self.run.failures > 0 || self.run.refusals >= RUN;
        is_in_doubt && self.has_rested() && !self.is_on_trial
    }

    fn has_rested(&self) -> bool {
        self.last_trial.is_none_or(|at| at.elapsed() >= BETWEEN_TRIALS)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn failures_just_after_a_passed_trial_wait_for_the_next() {
        let health = Health::new(false);
        health.failed(Cause::BadAnswer);
        assert!(health.begin_trial());
        health.answered();
        health.end_trial(None);
        (0..RUN).for_each(|_| health.failed(Cause::BadAnswer));
        assert_eq!(health.failure(), None);
        tokio::time::advance(BETWEEN_TRIALS).await;
        assert!(health.needs_trial());
    }

    #[tokio::test(start_paused = true)]
    async fn a_billed_model_is_never_tried_and_recovers_by_time() {
        let health = Health::new(true);
        for _ in 0..RUN {
            assert_eq!(health.failure(), None);
            health.failed(Cause::Unreachable);
        }
        assert_eq!(health.failure(), Some(Cause::Unreachable));
        assert!(!health.begin_trial());
        tokio::time::advance(WITHOUT_TRIALS).await;
        assert_eq!(health.failure(), None);
    }
}
