//! `posw.round.v0`: the tasks that an orchestrator puts to every node.

use std::collections::HashSet;

use serde_json::Value;

use crate::Digest;
use crate::json::check_integers;
use crate::schema::{Fields, SchemaError, as_received, text_at};

/// A well-formed round, as received.
#[derive(Clone, Debug, PartialEq)]
pub struct Round {
    json: Value,
    issued_at: u64,
    expires_at: u64,
}

as_received!(Round);

impl Round {
    /// The value of a round's `schema`.
    pub const SCHEMA: &str = "posw.round.v0";

    /// Checks the shape of a round.
    pub fn from_value(json: Value) -> Result<Self, SchemaError> {
        let fields = Fields::with_schema("round", &json, Self::SCHEMA)?;
        fields.text("round_id")?;
        let (issued_at, expires_at) =
            (fields.whole_number("issued_at")?, fields.whole_number("expires_at")?);
        if expires_at <= issued_at {
            return Err(fields.wrong("expires_at", "must be after issued_at"));
        }
        let tasks = fields.required("tasks")?.as_array().filter(|tasks| !tasks.is_empty());
        let tasks =
            tasks.ok_or_else(|| fields.wrong("tasks", "must be an array of at least one task"))?;
        let mut ids = HashSet::new();
        for (index, task) in tasks.iter().enumerate() {
            let name = format!("round.tasks[{index}]");
            let task = Fields::of(&name, task)?;
            task.text("action_type").and(task.text("policy_id")).and(task.required("inputs"))?;
            if !ids.insert(task.text("task_id")?.to_owned()) {
                return Err(task.wrong("task_id", "is that of an earlier task"));
            }
        }
        check_integers(&json).map_err(|error| SchemaError(error.to_string()))?;
        Ok(Self { json, issued_at, expires_at })
    }

    /// Its name.
    pub fn round_id(&self) -> &str {
        text_at(&self.json, "round_id")
    }

    /// When it starts, in Unix seconds.
    pub fn issued_at(&self) -> u64 {
        self.issued_at
    }

    /// The last second at which an answer counts.
    pub fn expires_at(&self) -> u64 {
        self.expires_at
    }

    /// The tasks: objects with `task_id`, `action_type`, `policy_id` and `inputs`.
    pub fn tasks(&self) -> &[Value] {
        self.json.get("tasks").and_then(Value::as_array).map_or(&[], Vec::as_slice)
    }

    /// The hash of its canonical JSON: a score's `round_hash`.
    pub fn hash(&self) -> Digest {
        Digest::of_json(&self.json)
    }
}
