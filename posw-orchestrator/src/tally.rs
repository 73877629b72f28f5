//! Adding up a node's outcomes.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::cause::Cause;
use crate::challenge::Grade;
use crate::evidence::Miss;
use crate::outcome::Outcome;

/// What some outcomes add up to.
#[derive(Default)]
pub(crate) struct Tally {
    pub(crate) counts: Counts,
    pub(crate) failures: BTreeMap<Cause, Reason>,
    pub(crate) untested: BTreeMap<Cause, Reason>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Counts {
    pub(crate) sent: u64,
    pub(crate) completed: u64,
    pub(crate) receipts_valid: u64,
    pub(crate) receipts_attested: u64,
    pub(crate) answers_graded: u64,
    pub(crate) answers_correct: u64,
    pub(crate) passed: u64,
}

/// How often one cause applied, with the first instance.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Reason {
    pub(crate) count: u64,
    pub(crate) detail: String,
}

impl Tally {
    pub(crate) fn of(outcomes: &mut [Outcome]) -> Self {
        Self::by(Cause::is_untested, outcomes)
    }

    pub(crate) fn by(is_untested: fn(Cause) -> bool, outcomes: &mut [Outcome]) -> Self {
        catch_constant(outcomes);
        let mut tally = Self::default();
        for outcome in outcomes {
            let is_sent = outcome.miss.as_ref().is_none_or(|miss| !is_untested(miss.cause));
            tally.counts += Counts::of(outcome, is_sent);
            if let Some(Miss { cause, detail }) = &outcome.miss {
                let reasons = if is_sent { &mut tally.failures } else { &mut tally.untested };
                let first = || Reason { count: 0, detail: detail.clone() };
                reasons.entry(*cause).or_insert_with(first).count += 1;
            }
        }
        tally
    }
}

/// One text for every question shows only across a node's challenges. Answers that were cut off
/// before they began are alike too, and keep their own cause.
fn catch_constant(outcomes: &mut [Outcome]) {
    let grades: Vec<_> = outcomes.iter().filter_map(|outcome| outcome.grade).collect();
    if !Grade::is_constant(&grades) {
        return;
    }
    for outcome in outcomes.iter_mut().filter(|outcome| outcome.grade.is_some()) {
        let miss = outcome.miss.get_or_insert_with(|| Miss::new(Cause::ConstantAnswer, ""));
        if miss.cause != Cause::CutOff {
            miss.cause = Cause::ConstantAnswer;
        }
    }
}

impl Counts {
    fn of(outcome: &Outcome, is_sent: bool) -> Self {
        let passed = outcome.miss.is_none();
        Self {
            sent: is_sent.into(),
            completed: outcome.latency_us.is_some().into(),
            receipts_valid: outcome.valid.into(),
            receipts_attested: outcome.attested.into(),
            answers_graded: outcome.grade.is_some().into(),
            answers_correct: (passed && outcome.grade.is_some()).into(),
            passed: passed.into(),
        }
    }
}

impl std::ops::AddAssign for Counts {
    fn add_assign(&mut self, other: Self) {
        self.sent += other.sent;
        self.completed += other.completed;
        self.receipts_valid += other.receipts_valid;
        self.receipts_attested += other.receipts_attested;
        self.answers_graded += other.answers_graded;
        self.answers_correct += other.answers_correct;
        self.passed += other.passed;
    }
}
