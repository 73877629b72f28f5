//! A bound on the failed generations that one authorization and one payer can cause.
//!
//! A failed generation is not charged, so a buyer could otherwise keep the backend busy for
//! nothing. After a few, each further try waits, for a time that doubles. Nobody is barred for
//! good, and one answer clears a payer's count.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use vin_x402::{Address, B256};

const FREE_FOR_AUTHORIZATION: u32 = 5;
const FREE_FOR_PAYER: u32 = 10;
/// In seconds, as are all times here.
const LONGEST_WAIT: u64 = 32;
const FORGOTTEN_AFTER: u64 = 600;
/// Each key takes a payment that the facilitator has verified, so only a flood reaches this.
const MAX_KEYS: usize = 65_536;

#[derive(Clone, Copy)]
pub(crate) struct Buyer {
    pub(crate) payer: Address,
    pub(crate) nonce: B256,
}

/// What came of a generation.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Outcome {
    Answered,
    /// The backend worked, and wrote nothing that can be sold.
    Wasted,
    /// The backend failed or ran out of time, which may be an outage.
    Broke,
    /// The backend refused the request without working on it.
    Refused,
}

#[derive(Default)]
pub(crate) struct FailureLimiter(Mutex<Counts>);

#[derive(Default)]
struct Counts {
    by_key: HashMap<Key, Count>,
    /// Of all buyers.
    answers: u64,
    next_sweep: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Key {
    Authorization(Address, B256),
    Payer(Address),
}

struct Count {
    failures: u32,
    /// When it last failed, or was last let through after a wait.
    at: u64,
    /// [`Counts::answers`] when it last failed.
    answers_before: u64,
}

impl Buyer {
    fn keys(self) -> [Key; 2] {
        [Key::Authorization(self.payer, self.nonce), Key::Payer(self.payer)]
    }
}

impl Count {
    fn wait(&self, key: Key) -> Option<u64> {
        let free = match key {
            Key::Authorization(..) => FREE_FOR_AUTHORIZATION,
            Key::Payer(_) => FREE_FOR_PAYER,
        };
        let beyond = self.failures.checked_sub(free)?;
        Some((2 << beyond.min(16)).min(LONGEST_WAIT))
    }
}

impl FailureLimiter {
    /// Lets one generation start, or gives the seconds to wait.
    pub(crate) fn admit(&self, buyer: Buyer, now: u64) -> Result<(), u64> {
        let by_key = &mut self.counts(now).by_key;
        let ends = buyer.keys().into_iter().filter_map(|key| {
            let count = by_key.get(&key)?;
            Some(count.at + count.wait(key)?)
        });
        if let Some(end) = ends.max().filter(|end| *end > now) {
            return Err(end - now);
        }
        // So that calls which come together do not all pass on one wait.
        for key in buyer.keys() {
            if let Some(count) = by_key.get_mut(&key).filter(|count| count.wait(key).is_some()) {
                count.at = now;
            }
        }
        Ok(())
    }

    pub(crate) fn record(&self, buyer: Buyer, outcome: Outcome, now: u64) {
        let Counts { by_key, answers, .. } = &mut *self.counts(now);
        if outcome == Outcome::Answered {
            *answers += 1;
            for key in buyer.keys() {
                by_key.remove(&key);
            }
            return;
        }
        for key in buyer.keys() {
            // Authorizations cost nothing, so they must leave room for payers.
            let room = if matches!(key, Key::Payer(_)) { 2 * MAX_KEYS } else { MAX_KEYS };
            if by_key.len() >= room && !by_key.contains_key(&key) {
                continue;
            }
            let blank = Count { failures: 0, at: now, answers_before: *answers };
            let count = by_key.entry(key).or_insert(blank);
            // An outage is not the payer's doing. It is none if the backend answers others.
            let is_counted = match (key, outcome) {
                (Key::Authorization(..), _) | (_, Outcome::Wasted) => true,
                (_, Outcome::Broke) => count.answers_before < *answers,
                _ => false,
            };
            count.answers_before = *answers;
            if is_counted {
                count.failures = count.failures.saturating_add(1);
                count.at = now;
            }
        }
    }

    fn counts(&self, now: u64) -> MutexGuard<'_, Counts> {
        let mut counts = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if now >= counts.next_sweep {
            counts.by_key.retain(|_, count| now < count.at + FORGOTTEN_AFTER);
            counts.next_sweep = now + LONGEST_WAIT;
        }
        counts
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn buyer(payer: u8, nonce: u64) -> Buyer {
        Buyer {
            payer: Address::repeat_byte(payer),
            nonce: B256::left_padding_from(&nonce.to_be_bytes()),
        }
    }

    /// How many generations run if `buyer_at` tries once a second for 300 s.
    fn runs(
        failure_limiter: &FailureLimiter,
        outcome: Outcome,
        buyer_at: impl Fn(u64) -> Buyer,
    ) -> usize {
        let ran = |now: &u64| {
            let buyer = buyer_at(*now);
            failure_limiter
                .admit(buyer, *now)
                .map(|()| failure_limiter.record(buyer, outcome, *now))
                .is_ok()
        };
        (0..300).filter(ran).count()
    }

    #[test]
    fn one_authorization_is_bounded_however_it_fails() {
        for outcome in [Outcome::Wasted, Outcome::Broke, Outcome::Refused] {
            assert_eq!(runs(&FailureLimiter::default(), outcome, |_| buyer(1, 0)), 17);
        }
    }

    #[test]
    fn one_payer_is_bounded_over_new_authorizations_and_others_are_not() {
        let failure_limiter = FailureLimiter::default();
        assert_eq!(runs(&failure_limiter, Outcome::Wasted, |now| buyer(1, now)), 22);
        assert!(failure_limiter.admit(buyer(1, 300), 300).is_err());
        assert_eq!(failure_limiter.admit(buyer(2, 300), 300), Ok(()));
    }

    #[test]
    fn an_outage_is_not_held_against_a_payer() {
        assert_eq!(runs(&FailureLimiter::default(), Outcome::Broke, |now| buyer(1, now)), 300);
    }

    #[test]
    fn failures_count_when_the_backend_answers_others_meanwhile() {
        let failure_limiter = FailureLimiter::default();
        let beside_others = |now| {
            failure_limiter.record(buyer(2, now), Outcome::Answered, now);
            buyer(1, now)
        };
        assert_eq!(runs(&failure_limiter, Outcome::Broke, beside_others), 23);
    }

    #[test]
    fn one_wait_lets_one_call_through_and_its_answer_clears_the_count() {
        let failure_limiter = FailureLimiter::default();
        (0..10).for_each(|nonce| failure_limiter.record(buyer(1, nonce), Outcome::Wasted, 0));
        assert_eq!(failure_limiter.admit(buyer(1, 10), 2), Ok(()));
        assert_eq!(failure_limiter.admit(buyer(1, 11), 2), Err(2));
        failure_limiter.record(buyer(1, 10), Outcome::Answered, 2);
        assert_eq!(failure_limiter.admit(buyer(1, 11), 2), Ok(()));
    }
}
