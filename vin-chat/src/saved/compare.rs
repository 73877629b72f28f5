//! Where a saved reply differs from the one that the signed answer makes.

use serde_json::{Map, Value};
use vin_core::Bundle;
use vin_core::json::parse_wide;
use vin_support::text::excerpt;

/// Members that no signature covers, and that change nothing a client does.
const UNSIGNED: [&str; 2] = ["created_at", "sequence_number"];
/// Members that are the model's or the client's own JSON, where a null is not nothing.
const VERBATIM: [&str; 2] = ["input", "parameters"];
/// Members that the provenance signs.
const STATED: [&str; 6] =
    ["model", "usage", "finish_reason", "stop_reason", "status", "incomplete_details"];
/// What clients add to a reply, each beside the texts that it may be parsed from.
const PARSED: [(&str, &[&str]); 3] = [
    ("parsed", &["content", "text"]),
    ("parsed_output", &["text"]),
    ("parsed_arguments", &["arguments"]),
];

/// A place at which a reply is not what was signed.
#[derive(Debug, Default, thiserror::Error)]
#[error("the reply's {} is not what was signed", self.place())]
pub struct Mismatch {
    /// From the inside out.
    path: Vec<String>,
}

impl Mismatch {
    /// Whether it is the provenance that says otherwise, rather than the receipt.
    pub fn is_of_provenance(&self) -> bool {
        self.path.iter().any(|step| STATED.contains(&step.as_str()))
    }

    pub(super) fn at(step: impl ToString) -> Self {
        Self::default().within(step)
    }

    pub(super) fn within(mut self, step: impl ToString) -> Self {
        self.path.push(excerpt(&step.to_string(), 48));
        self
    }

    fn place(&self) -> String {
        self.path.iter().rev().map(String::as_str).collect::<Vec<_>>().join(".")
    }
}

/// Whether a value says nothing. Clients save each member that they know, as null or empty.
pub(super) fn is_blank(value: &Value) -> bool {
    match value {
        Value::Null => true,
        Value::String(text) => text.is_empty(),
        Value::Array(items) => items.is_empty(),
        Value::Object(members) => members.values().all(is_blank),
        Value::Bool(_) | Value::Number(_) => false,
    }
}

/// Holds `shown` to `expected`. A member that is blank counts as absent.
pub(super) fn compare(shown: &Value, expected: &Value) -> Result<(), Mismatch> {
    match (shown, expected) {
        (Value::Object(shown), Value::Object(expected)) => {
            let added = shown.keys().filter(|key| !expected.contains_key(*key));
            let mut keys = expected.keys().chain(added);
            keys.try_for_each(|key| {
                compare_member(key, shown, expected).map_err(|inner| inner.within(key))
            })
        }
        (Value::Array(shown), Value::Array(expected)) => compare_lists(shown, expected),
        _ => require(is_same(shown, expected) || is_blank(shown) && is_blank(expected)),
    }
}

pub(super) fn compare_lists(shown: &[Value], expected: &[Value]) -> Result<(), Mismatch> {
    (0..shown.len().max(expected.len())).try_for_each(|index| {
        let both = shown.get(index).zip(expected.get(index)).ok_or_else(Mismatch::default);
        both.and_then(|(shown, expected)| compare(shown, expected))
            .map_err(|inner| inner.within(index))
    })
}

fn compare_member(
    key: &str,
    shown: &Map<String, Value>,
    expected: &Map<String, Value>,
) -> Result<(), Mismatch> {
    let own = shown.get(key).unwrap_or(&Value::Null);
    let signed = expected.get(key).unwrap_or(&Value::Null);
    if let Some((_, sources)) = PARSED.iter().find(|(name, _)| *name == key) {
        let source = sources.iter().find_map(|source| expected.get(*source)?.as_str());
        return require(own.is_null() || source.is_some_and(|text| is_parsed_from(own, text)));
    }
    match key {
        _ if UNSIGNED.contains(&key) => Ok(()),
        _ if VERBATIM.contains(&key) => require(is_same(own, signed)),
        _ => compare(own, signed),
    }
}

pub(super) fn is_parsed_from(shown: &Value, text: &str) -> bool {
    parse_wide(text.as_bytes()).is_ok_and(|parsed| is_same(shown, &parsed))
}

/// Equality, except that a number may have been saved in another spelling, such as 1 for 1.0.
fn is_same(a: &Value, b: &Value) -> bool {
    match (a, b) {
        (Value::Number(a), Value::Number(b)) if a.is_f64() || b.is_f64() => {
            let is_exact = |number: &serde_json::Number| {
                number.as_i128().is_none_or(|whole| whole as f64 as i128 == whole)
            };
            a.as_f64() == b.as_f64() && is_exact(a) && is_exact(b)
        }
        (Value::Array(a), Value::Array(b)) => {
            a.len() == b.len() && a.iter().zip(b).all(|(a, b)| is_same(a, b))
        }
        (Value::Object(a), Value::Object(b)) => {
            a.len() == b.len() && a.iter().all(|(key, a)| b.get(key).is_some_and(|b| is_same(a, b)))
        }
        _ => a == b,
    }
}

pub(super) fn require(holds: bool) -> Result<(), Mismatch> {
    if holds { Ok(()) } else { Err(Mismatch::default()) }
}

/// Without a provenance, nothing signs the finish that a reply states.
pub(super) fn require_provenance(bundle: &Bundle) -> Result<(), Mismatch> {
    require(bundle.proof("provenance").is_some()).map_err(|inner| inner.within("finish_reason"))
}
