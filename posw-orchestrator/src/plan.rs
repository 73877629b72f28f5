//! `round.json`: a `posw.round.v0`, with everything else that is fixed before the first request.

use std::collections::HashSet;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::Deserialize;
use serde_json::{Map, Value};
use vin_cli_support::input::read_value;
use vin_cli_support::unknown_keys::check_keys;
use vin_core::Digest;
use vin_core::posw::Round;
use vin_support::files::display_name;
use vin_verify::Verifier;

use crate::challenge::Task;
use crate::follow_up::FollowUp;
use crate::format1;
use crate::rules::{FORMAT, FORMAT_1, Rules};

/// How far another clock may be from the orchestrator's, in seconds.
pub(crate) const CLOCK_SKEW: u64 = 60;

pub(crate) struct Plan {
    pub(crate) round: Round,
    pub(crate) hash: Digest,
    pub(crate) rules: Rules,
    /// What every node is asked and scored on.
    pub(crate) tasks: Vec<Task>,
    pub(crate) follow_ups: Vec<FollowUp>,
}

impl Plan {
    /// Completes a template. `seconds_for` says how long so many tasks may take, unless the template says when it expires.
    pub(crate) fn new(
        template: RoundTemplate,
        rules: &Rules,
        name: &str,
        seconds_for: impl Fn(u64) -> u64,
    ) -> Result<Self> {
        let (RoundTemplate(mut members), now) = (template, vin_support::now());
        let tasks = members.get("tasks").and_then(Value::as_array).map_or(0, Vec::len);
        members.entry("round_id").or_insert(name.into());
        members.entry("issued_at").or_insert(now.into());
        members.entry("expires_at").or_insert((now + seconds_for(tasks as u64)).into());
        if let Value::Object(rules) = serde_json::to_value(rules)? {
            members.extend(rules);
        }
        Self::read(members.into())
    }

    pub(crate) fn read(json: Value) -> Result<Self> {
        // The tasks keep their spelling, which an expected answer is graded by.
        let mut respelled = json.clone();
        vin_core::json::respell_integers(&mut respelled);
        let format = respelled.get("format").unwrap_or(&Value::Null);
        let rules = match format.as_u64() {
            Some(FORMAT) => Rules::deserialize(&respelled)?,
            Some(FORMAT_1) => format1::rules(&respelled)?,
            _ => bail!("the round has format {format}, and this release reads 1 to {FORMAT}"),
        };
        let urls: HashSet<_> = rules.nodes.iter().map(|node| &node.url).collect();
        ensure!(urls.len() == rules.nodes.len(), "the round lists a URL twice");
        let round = Round::from_value(json)?;
        let mut tasks = tasks(&round)?;
        if rules.is_format_1() {
            tasks.iter_mut().for_each(format1::word);
        }
        let follow_ups = FollowUp::all(&rules, &tasks)?;
        let plan = Self { hash: round.hash(), tasks, follow_ups, round, rules };
        let mut ids = HashSet::new();
        if let Some((_, Task { id, .. })) = plan.all_tasks().find(|(_, it)| !ids.insert(&it.id)) {
            bail!("the round adds a task {id:?} of its own; give yours another task_id");
        }
        Ok(plan)
    }

    /// Every task that a node may be asked, with the index that its instances are drawn under.
    pub(crate) fn all_tasks(&self) -> impl Iterator<Item = (usize, &Task)> {
        self.tasks.iter().enumerate().chain(self.follow_ups.iter().flat_map(FollowUp::tasks))
    }
}

fn tasks(round: &Round) -> Result<Vec<Task>> {
    let read = |(index, task)| Task::read(task).with_context(|| format!("round.tasks[{index}]"));
    round.tasks().iter().enumerate().map(read).collect()
}

/// Only for a round that is yet to run: a stored one is read as it was then.
fn check_spelling(round: &Value) -> Result<()> {
    check_keys(round, &["schema", "round_id", "issued_at", "expires_at", "tasks"])?;
    let verifier = Verifier::new()?;
    let tasks = round.get("tasks").and_then(Value::as_array).into_iter().flatten();
    tasks.enumerate().try_for_each(|(index, task)| {
        Task::check_spelling(task, &verifier).with_context(|| format!("round.tasks[{index}]"))
    })
}

/// A round that may still lack its id and its times.
pub(crate) struct RoundTemplate(Map<String, Value>);

impl RoundTemplate {
    pub(crate) fn of_tasks(tasks: Vec<Value>) -> Self {
        Self(Map::from_iter([
            ("schema".to_owned(), Round::SCHEMA.into()),
            ("tasks".to_owned(), tasks.into()),
        ]))
    }

    /// A challenger's own round, checked now so that an error names the file.
    pub(crate) fn read(path: &Path) -> Result<Self> {
        let name = display_name(path);
        let Value::Object(members) = read_value(path)? else {
            return Err(anyhow!(
                "{name}: a round is an object with \"schema\": {:?} and \"tasks\"",
                Round::SCHEMA
            ));
        };
        let (mut trial, now) = (members.clone(), vin_support::now());
        for (key, default) in [
            ("round_id", Value::from("")),
            ("issued_at", 0.into()),
            ("expires_at", u32::MAX.into()),
        ] {
            trial.entry(key).or_insert(default);
        }
        let trial = Value::from(trial);
        check_spelling(&trial).context(name.clone())?;
        let round = Round::from_value(trial).context(name.clone())?;
        tasks(&round).context(name.clone())?;
        let way_out = "leave out issued_at and expires_at to run it now";
        ensure!(
            now < round.expires_at(),
            "{name}: the round expired at {}; {way_out}",
            round.expires_at()
        );
        ensure!(
            round.issued_at() <= now + CLOCK_SKEW,
            "{name}: it starts only at {}; {way_out}",
            round.issued_at()
        );
        Ok(Self(members))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// Reads a round of one graded task, with a member added to the object at `pointer`.
    fn read_with(pointer: &str, key: &str) -> Result<(), String> {
        let mut round = json!({"schema": Round::SCHEMA, "tasks": [{
            "task_id": "a", "action_type": "generic", "policy_id": "G0_GENERIC_V1", "expected": "4",
            "inputs": {"prompt": "2 + 2?"}, "constraints": {}, "llm": {"params": {}},
        }]});
        round.pointer_mut(pointer).unwrap()[key] = json!("x");
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, round.to_string()).unwrap();
        RoundTemplate::read(file.path()).map(drop).map_err(|error| format!("{error:#}"))
    }

    #[test]
    fn a_near_miss_anywhere_in_a_round_is_refused() {
        for (pointer, typed, meant) in [
            ("", "expiresAt", "expires_at"),
            ("", "round-id", "round_id"),
            ("/tasks/0", "Expected", "expected"),
            ("/tasks/0", "optoins", "options"),
            ("/tasks/0", "Family", "family"),
            ("/tasks/0/inputs", "Challenge", "challenge"),
            ("/tasks/0/constraints", "maxChars", "max_chars"),
            ("/tasks/0/llm", "modelId", "model_id"),
            ("/tasks/0/llm/params", "temprature", "temperature"),
        ] {
            let error = read_with(pointer, typed).unwrap_err();
            assert!(error.ends_with(&format!("{typed}\"; did you mean {meant:?}?")), "{error}");
        }
    }

    #[test]
    fn a_round_keeps_its_writers_own_keys() {
        for pointer in ["", "/tasks/0", "/tasks/0/inputs", "/tasks/0/llm/params"] {
            for key in ["note", "tags", "expected_by", "description", "speed", "$comment"] {
                assert_eq!(read_with(pointer, key), Ok(()));
            }
        }
    }
}
