//! Tasks beyond those that every node is scored on. A round and its audit both learn here who gets
//! them and what their outcomes mean.
//!
//! They are put once every node has had its scored tasks, so that they take neither budget nor time
//! from those. They are drawn, paid, recorded and judged like any other.

use anyhow::Result;
use vin_core::NodeKey;
use vin_reference::prompts;

use crate::burst::{self, Burst};
use crate::challenge::Task;
use crate::node_result::NodeResult;
use crate::outcome::Outcome;
use crate::rules::Rules;

pub(crate) struct FollowUp {
    kind: Kind,
    /// Indices go on from those of the tasks before, so that every question is a new one.
    first_index: usize,
    tasks: Vec<Task>,
}

enum Kind {
    Burst,
    /// Open-ended tasks, for the nodes that offer this model.
    Model(String),
}

/// How a node gets some tasks.
#[derive(Clone, Copy)]
pub(crate) enum Pace {
    InTurn,
    AtOnce,
}

impl FollowUp {
    /// Those that a round calls for, in the order in which they are put.
    pub(crate) fn all(rules: &Rules, scored: &[Task]) -> Result<Vec<Self>> {
        let mut wanted = Vec::new();
        if let Some(calls) = rules.burst {
            wanted.push((Kind::Burst, burst::tasks(calls, scored)?));
        }
        for (referenced, place) in rules.references.iter().zip(1..) {
            let task = |number| Task::open(format!("model-{place}-{number}"), &referenced.model);
            let tasks = (1..=prompts::ANSWERS).map(task).collect();
            wanted.push((Kind::Model(referenced.model.clone()), tasks));
        }
        let mut next_index = scored.len();
        let place = |(kind, tasks): (Kind, Vec<Task>)| {
            let first_index = next_index;
            next_index += tasks.len();
            Self { kind, first_index, tasks }
        };
        Ok(wanted.into_iter().map(place).collect())
    }

    pub(crate) fn tasks(&self) -> impl ExactSizeIterator<Item = (usize, &Task)> {
        self.tasks.iter().enumerate().map(|(place, task)| (self.first_index + place, task))
    }

    /// The model that these tasks try, if they do.
    pub(crate) fn model(&self) -> Option<&str> {
        if let Kind::Model(model) = &self.kind { Some(model) } else { None }
    }

    pub(crate) fn pace(&self) -> Pace {
        match self.kind {
            Kind::Burst => Pace::AtOnce,
            Kind::Model(_) => Pace::InTurn,
        }
    }

    /// The key to put these tasks to a result's URL under, unless they are not due to it.
    pub(crate) fn due(&self, result: &NodeResult) -> Option<NodeKey> {
        let is_due = match &self.kind {
            Kind::Burst => result.counts.passed > 0,
            Kind::Model(model) => {
                result.trial.as_ref().is_some_and(|it| it.referenced.model == *model)
            }
        };
        result.node_pubkey.filter(|_| is_due)
    }

    /// Takes the outcomes in the order of the tasks.
    pub(crate) fn record(&self, mut outcomes: Vec<Outcome>, result: &mut NodeResult) {
        result.add_costs(&outcomes);
        let Some(profile) = &mut result.profile else { return };
        // A node could keep a smaller model for when it is busy.
        profile.add_models(&outcomes);
        match self.kind {
            Kind::Burst => profile.burst = Some(Burst::of(&mut outcomes).into()),
            Kind::Model(_) => result.trial.iter_mut().for_each(|it| it.add_open(&mut outcomes)),
        }
    }
}
