//! Stops new work while settlements fail.
//!
//! The sales that failed are tried again, and any success ends the pause. They may be sales that
//! can never settle, so one new sale is let through now and then as a trial.

use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::reason::Reason;

/// So many sales in a row must fail their first attempt.
const FAILURES: u32 = 5;

pub(super) struct Breaker {
    /// The seconds between trials.
    period: u64,
    streak: Mutex<Option<Streak>>,
}

/// The failures since the last success.
struct Streak {
    sales: u32,
    reason: Reason,
    last_failure: u64,
    next_trial: u64,
}

impl Breaker {
    pub(super) fn new(period: u64) -> Self {
        Self { period, streak: Mutex::default() }
    }

    /// Lets one new sale start, or says why not.
    pub(super) fn admit(&self, now: u64) -> Result<(), Reason> {
        match self.streak().as_mut().filter(|streak| streak.sales >= FAILURES) {
            Some(streak) if now < streak.next_trial => return Err(streak.reason),
            Some(streak) => streak.next_trial = now.saturating_add(self.period),
            None => {}
        }
        Ok(())
    }

    /// Why settlements fail. It lapses once nothing is left to try, since a seller that is not
    /// ready gets no call to make a trial of.
    pub(super) fn cause(&self, now: u64) -> Option<Reason> {
        let streak = self.streak();
        let streak = streak.as_ref().filter(|streak| streak.sales >= FAILURES)?;
        (now < streak.last_failure.saturating_add(self.period)).then_some(streak.reason)
    }

    pub(super) fn succeeded(&self) {
        if self.streak().take().is_some_and(|streak| streak.sales >= FAILURES) {
            tracing::info!("a settlement went through, so new work is taken again");
        }
    }

    /// A sale has failed its first attempt.
    pub(super) fn failed(&self, reason: Reason, now: u64) {
        let mut streak = self.streak();
        let sales = streak.as_ref().map_or(0, |streak| streak.sales).saturating_add(1);
        let next_trial = now.saturating_add(self.period);
        *streak = Some(Streak { sales, reason, last_failure: now, next_trial });
        if sales == FAILURES {
            let reason = reason.code;
            tracing::error!(reason, "{FAILURES} settlements in a row failed; no new work is taken");
        }
    }

    /// A later attempt at such a sale has failed too.
    pub(super) fn failed_again(&self, reason: Reason, now: u64) {
        if let Some(streak) = self.streak().as_mut() {
            streak.reason = reason;
            streak.last_failure = now;
        }
    }

    fn streak(&self) -> MutexGuard<'_, Option<Streak>> {
        self.streak.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
