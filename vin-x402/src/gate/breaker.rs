//! Stops new work while settlements fail.
//!
//! The sales that failed are tried again, and any success ends the pause. They may be sales that
//! can never settle, so a new sale is let through as a trial: now and then, and at once if all
//! the failures were one other payer's.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use alloy_primitives::Address;

use crate::reason::Reason;

/// So many sales in a row must fail their first attempt.
const FAILURES: u32 = 5;

#[derive(Clone)]
pub(super) struct Breaker {
    /// The seconds between trials.
    period: u64,
    streak: Arc<Mutex<Option<Streak>>>,
}

/// The failures since the last success.
struct Streak {
    sales: u32,
    /// Whose sales they were, if one payer's.
    only_payer: Option<Address>,
    reason: Reason,
    last_failure: u64,
    next_trial: u64,
    has_trial: bool,
}

/// Leave to start one sale. Keep it until the sale's first attempt to settle has ended: if it is a
/// trial, there is no other meanwhile.
pub(super) struct BreakerPermit(Option<Breaker>);

impl Breaker {
    pub(super) fn new(period: u64) -> Self {
        Self { period, streak: Arc::default() }
    }

    /// Lets one new sale start, or says why not.
    pub(super) fn admit(&self, payer: Address, now: u64) -> Result<BreakerPermit, Reason> {
        let mut streak = self.streak();
        let Some(streak) = streak.as_mut().filter(|streak| streak.sales >= FAILURES) else {
            return Ok(BreakerPermit(None));
        };
        let is_due = now >= streak.next_trial || streak.only_payer.is_some_and(|it| it != payer);
        if streak.has_trial || !is_due {
            return Err(streak.reason);
        }
        streak.has_trial = true;
        Ok(BreakerPermit(Some(self.clone())))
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
    pub(super) fn failed(&self, payer: Address, reason: Reason, now: u64) {
        let mut streak = self.streak();
        let earlier = streak.as_ref();
        let sales = earlier.map_or(0, |earlier| earlier.sales).saturating_add(1);
        let is_only_payer = earlier.is_none_or(|earlier| earlier.only_payer == Some(payer));
        *streak = Some(Streak {
            sales,
            only_payer: is_only_payer.then_some(payer),
            reason,
            last_failure: now,
            next_trial: now.saturating_add(self.period),
            has_trial: earlier.is_some_and(|earlier| earlier.has_trial),
        });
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

impl Drop for BreakerPermit {
    fn drop(&mut self) {
        if let Some(breaker) = &self.0
            && let Some(streak) = breaker.streak().as_mut()
        {
            streak.has_trial = false;
        }
    }
}
