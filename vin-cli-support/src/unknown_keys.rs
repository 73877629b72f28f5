//! Keys that nothing reads, in JSON that people write.

use serde_json::{Map, Value};
use vin_policies::{Policies, Policy};
use vin_support::text::{near_miss, suggestion};

/// The members of a request. A receipt commits to no other, and a node applies no other.
const MEMBERS: [&str; 8] =
    ["schema", "request_id", "action_type", "policy_id", "inputs", "constraints", "llm", "client"];

const INPUTS: &str = "inputs.";

/// A key that misses a known one only by case, separators or a typo.
#[derive(Debug, thiserror::Error)]
#[error("unknown key {typed:?}; did you mean {meant:?}?")]
pub struct Misspelt {
    typed: String,
    meant: String,
}

/// An object within a request, and the keys that are read there.
struct Part<'a> {
    /// Such as `llm.params.`
    prefix: &'static str,
    known: Vec<&'a str>,
}

/// Refuses a near miss of a `known` key. Any other key is its writer's own note.
pub fn check_keys(object: &Value, known: &[&str]) -> Result<(), Misspelt> {
    Part { prefix: "", known: known.to_vec() }.check(object)
}

/// As [`check_keys`], within the `inputs`, `constraints` and `llm` of a request or a task.
pub fn check_parts(request: &Value, policies: &Policies) -> Result<(), Misspelt> {
    let policy = request.get("policy_id").and_then(|id| policies.get(id.as_str()?));
    let schema = policy.map(Policy::input_schema).unwrap_or_default();
    parts(&declared(&schema)).iter().try_for_each(|part| part.check(request))
}

/// Refuses a near miss anywhere in a request whose policy declares these `inputs`.
pub fn check_request(request: &Value, inputs: &[&str]) -> Result<(), Misspelt> {
    check_keys(request, &MEMBERS)?;
    parts(inputs).iter().try_for_each(|part| part.check(request))
}

/// A warning for each key outside `inputs` that has no effect.
pub fn without_effect(request: &Value, inputs: &[&str]) -> Vec<String> {
    let top = Part { prefix: "", known: MEMBERS.to_vec() };
    let all = Vec::from_iter([top].into_iter().chain(parts(inputs)));
    let mut warnings = Vec::new();
    for part in all.iter().filter(|part| part.prefix != INPUTS) {
        for key in part.keys(request).filter(|key| !part.known.contains(key)) {
            let elsewhere = all.iter().find_map(|other| other.path_of(key));
            let hint = match elsewhere.filter(|_| part.path_of(key).is_none()) {
                Some(path) => format!("; did you mean {path:?}?"),
                None => suggestion(key, part.known.iter().copied()),
            };
            let path = part.path(key);
            warnings.push(format!("{path:?} is not part of a request, so it has no effect{hint}"));
        }
    }
    warnings
}

/// The inputs that a policy's JSON Schema names.
pub fn declared(schema: &Value) -> Vec<&str> {
    keys(schema.get("properties")).collect()
}

fn parts<'a>(inputs: &[&'a str]) -> [Part<'a>; 4] {
    [
        Part { prefix: INPUTS, known: inputs.to_vec() },
        Part { prefix: "constraints.", known: vec!["max_chars", "language", "style_tags"] },
        Part { prefix: "llm.", known: vec!["provider", "model_id", "params"] },
        Part {
            prefix: "llm.params.",
            known: Vec::<&'static str>::from_iter(vin_chat::params::all()),
        },
    ]
}

fn keys(object: Option<&Value>) -> impl Iterator<Item = &str> {
    object.and_then(Value::as_object).into_iter().flat_map(Map::keys).map(String::as_str)
}

impl Part<'_> {
    fn keys<'r>(&self, request: &'r Value) -> impl Iterator<Item = &'r str> + use<'r> {
        keys(self.prefix.split_terminator('.').try_fold(request, |outer, key| outer.get(key)))
    }

    fn path(&self, key: &str) -> String {
        format!("{}{key}", self.prefix)
    }

    /// Where this key belongs, if it is one of these or nearly so.
    fn path_of(&self, key: &str) -> Option<String> {
        let exact = self.known.iter().copied().find(|known| *known == key);
        exact.or_else(|| near_miss(key, &self.known)).map(|known| self.path(known))
    }

    fn check(&self, request: &Value) -> Result<(), Misspelt> {
        self.keys(request).try_for_each(|key| match near_miss(key, &self.known) {
            Some(meant) => Err(Misspelt { typed: self.path(key), meant: meant.to_owned() }),
            None => Ok(()),
        })
    }
}
