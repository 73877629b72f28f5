//! Inputs that would be paid for, and that the model would never see.

use serde_json::{Map, Value, json};
use vin_core::ActionRequest;
use vin_policies::{Policy, Prompt};
use vin_support::text::{near_miss, suggestion};

/// The inputs that the built-in policies take their prompt from.
const PROMPTS: [&str; 4] = ["prompt", "challenge", "topic", "messages"];
/// Each input that is tried renders the prompt twice.
const MAX_TRIED: usize = 100;

/// The input that should hold the prompt, if it is blank and no other stands in for it.
///
/// A released policy makes `Respond to this: {"prompt":null}` of it, and stored bundles are verified
/// against that prompt. So only the buyer can refuse it.
pub(super) fn blank_prompt<'a>(inputs: &Value, declared: &[&str]) -> Option<&'a str> {
    let is_read = |name: &str| declared.is_empty() || declared.contains(&name);
    let inputs = inputs.as_object()?;
    let is_all_blank = inputs.iter().all(|(name, value)| !is_read(name) || is_blank(value));
    PROMPTS.into_iter().find(|name| is_all_blank && is_read(name) && inputs.contains_key(*name))
}

/// A warning for each input that the policy does not use, or that looks like one that it would.
///
/// Without the `policy` itself, there is only what the node lists as `declared`.
pub(super) fn warnings(
    request: &ActionRequest,
    policy: Option<&Policy>,
    declared: &[&str],
) -> Vec<String> {
    let id = request.policy_id();
    let inputs = request.inputs().as_object().into_iter().flatten();
    let warning = |(name, value): (&String, &Value)| {
        let is_declared = declared.contains(&name.as_str());
        let finding = match policy {
            Some(policy) if !is_blank(value) && is_unused(request, policy, name) => "does not use",
            None if !is_declared && !declared.is_empty() => "does not list",
            _ if near_miss(name, declared).is_some() => "does not list",
            _ => return None,
        };
        let hint = match is_declared {
            true => " beside the other inputs".to_owned(),
            false => suggestion(name, declared.iter().copied()),
        };
        Some(format!("the policy {id} {finding} {:?}{hint}", format!("inputs.{name}")))
    };
    inputs.take(MAX_TRIED).filter_map(warning).collect()
}

/// Whether the prompt is the same without this input, and with another value for it.
fn is_unused(request: &ActionRequest, policy: &Policy, name: &str) -> bool {
    let Some(inputs) = request.inputs().as_object() else { return false };
    let prompt = |inputs: Map<String, Value>| -> Option<Prompt> {
        Some(policy.admit(&request.clone().with("inputs", inputs).ok()?).ok()?.prompt)
    };
    let Some(whole) = prompt(inputs.clone()) else { return false };
    let mut without = inputs.clone();
    let other = match without.shift_remove(name) {
        Some(Value::String(text)) => json!(text + "?"),
        Some(Value::Bool(flag)) => json!(!flag),
        Some(Value::Number(number)) => json!(number.as_f64().map(|number| number + 1.0)),
        same => same.unwrap_or_default(),
    };
    let mut changed = without.clone();
    changed.insert(name.to_owned(), other);
    [without, changed].into_iter().all(|inputs| prompt(inputs).as_ref() == Some(&whole))
}

fn is_blank(value: &Value) -> bool {
    match value {
        Value::Null => true,
        Value::String(text) => text.trim().is_empty(),
        Value::Array(items) => items.is_empty(),
        Value::Object(members) => members.is_empty(),
        Value::Bool(_) | Value::Number(_) => false,
    }
}
