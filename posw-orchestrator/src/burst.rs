//! A node's throughput under many calls at once.

use std::collections::BTreeMap;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::cause::Cause;
use crate::challenge::{Task, Tier};
use crate::outcome::Outcome;
use crate::stats::per_second;
use crate::tally::{Reason, Tally};

/// The figures are null unless all the calls were sent, since fewer are a lighter load.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Burst {
    pub(crate) calls: u64,
    pub(crate) sent: u64,
    pub(crate) passed: u64,
    /// From the start of all calls to the end of the last, whether or not that was answered.
    pub(crate) elapsed_us: Option<u64>,
    /// Of passed calls only, as are the tokens.
    pub(crate) answers_per_second: Option<f64>,
    pub(crate) tokens_per_second: Option<f64>,
    pub(crate) failures: BTreeMap<Cause, Reason>,
    pub(crate) untested: BTreeMap<Cause, Reason>,
}

/// Tasks like the round's generated ones, or else of the basic tier. A written one could be
/// answered from memory.
pub(crate) fn tasks(calls: u16, scored: &[Task]) -> Result<Vec<Task>> {
    let like = |models: &[Task]| {
        let models: Vec<_> = models.iter().filter(|task| task.is_generated()).collect();
        let numbered = models.into_iter().cycle().zip(1..=calls);
        numbered.map(|(task, number)| task.renamed(format!("burst-{number}"))).collect::<Vec<_>>()
    };
    if scored.iter().any(Task::is_generated) {
        return Ok(like(scored));
    }
    let basic = Task::of_tier(Tier::Basic, calls.into());
    Ok(like(&basic.iter().map(Task::read).collect::<Result<Vec<_>>>()?))
}

impl Burst {
    pub(crate) fn of(outcomes: &mut [Outcome]) -> Self {
        let Tally { counts, failures, untested } = Tally::of(outcomes);
        let ends = outcomes.iter().map(|outcome| outcome.latency_us.or(outcome.waited_us));
        let ends = ends.collect::<Option<Vec<_>>>().filter(|_| untested.is_empty());
        let elapsed_us = ends.and_then(|ends| ends.into_iter().max());
        let passed = outcomes.iter().filter(|outcome| outcome.miss.is_none());
        let tokens = passed.map(|outcome| outcome.sample.tokens).sum::<Option<u64>>();
        Self {
            calls: outcomes.len() as u64,
            sent: counts.sent,
            passed: counts.passed,
            elapsed_us,
            answers_per_second: elapsed_us.and_then(|micros| per_second(counts.passed, micros)),
            tokens_per_second: tokens.zip(elapsed_us).and_then(|(n, micros)| per_second(n, micros)),
            failures,
            untested,
        }
    }
}
