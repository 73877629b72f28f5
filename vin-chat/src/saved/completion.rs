//! A saved chat completion.
//!
//! Frameworks rebuild a completion in their own types, and earlier releases wrote other chunks. So
//! this dialect is checked by what it says, where the others are checked by writing them again.

use serde_json::{Map, Value};
use vin_core::Bundle;

use super::compare::{Mismatch, compare, is_blank, require, require_provenance};
use crate::answer::Answer;
use crate::call::POLICY;
use crate::chat::completion;
use crate::fields::text_at;

const COUNTS: [&str; 5] = [
    "/prompt_tokens",
    "/completion_tokens",
    "/total_tokens",
    "/prompt_tokens_details/cached_tokens",
    "/completion_tokens_details/reasoning_tokens",
];

/// Whether it is the last event of a stream that shows no message there.
pub(super) fn is_last_event(shown: &Value) -> bool {
    text_at(shown, "object") == "chat.completion.chunk" || text_at(shown, "type") == "message_stop"
}

/// Checks a completion, or the last chunk of a stream.
pub(super) fn check(shown: &Value, bundle: &Bundle, answer: &Answer) -> Result<(), Mismatch> {
    // Under the chat policy a node always gives a message and a finish, so neither may be missing.
    let is_strict = bundle.request.policy_id() == POLICY;
    let expected = completion(answer);
    let choices = match shown.get("choices").unwrap_or(&Value::Null) {
        Value::Array(choices) => choices.as_slice(),
        Value::Null => &[],
        // JavaScript reads an object's member "0" as `choices[0]` too.
        _ => return Err(Mismatch::at("choices")),
    };
    let is_last_event = is_last_event(shown)
        && choices.iter().all(|choice| choice.get("message").is_none_or(Value::is_null));
    match choices {
        [] if is_last_event || !is_strict => {}
        [only] => {
            let signed = expected.pointer("/choices/0").unwrap_or(&Value::Null);
            check_choice(only, signed, bundle, is_strict && !is_last_event)
                .map_err(|inner| inner.within(0).within("choices"))?;
        }
        _ => return Err(Mismatch::at("choices")),
    }
    if bundle.proof("provenance").is_none() {
        return if is_strict { require_provenance(bundle) } else { Ok(()) };
    }
    let id = is_strict.then_some("id");
    for key in ["model", "error"].into_iter().chain(id) {
        check_if_shown(shown.get(key), expected.get(key)).map_err(|inner| inner.within(key))?;
    }
    let count = |reply: &'_ Value, at: &str| reply.get("usage")?.pointer(at).cloned();
    COUNTS.into_iter().try_for_each(|at| {
        let own = count(shown, at);
        let signed = count(&expected, at);
        // Frameworks fill in a detail that they were not given as 0.
        let is_filled_in = signed.is_none() && own.as_ref().is_some_and(|own| own == 0);
        let own = own.filter(|_| !is_filled_in);
        check_if_shown(own.as_ref(), signed.as_ref()).map_err(|inner| inner.within("usage"))
    })
}

fn check_if_shown(shown: Option<&Value>, signed: Option<&Value>) -> Result<(), Mismatch> {
    let shown = shown.filter(|shown| !shown.is_null());
    shown.map_or(Ok(()), |shown| compare(shown, signed.unwrap_or(&Value::Null)))
}

fn check_choice(
    shown: &Value,
    signed: &Value,
    bundle: &Bundle,
    must_be_whole: bool,
) -> Result<(), Mismatch> {
    require(shown.is_object())?;
    let member = |choice: &'_ Value, key: &str| choice.get(key).cloned().unwrap_or_default();
    let signed_message = member(signed, "message");
    for key in ["message", "delta"] {
        let message = as_signed(member(shown, key), bundle);
        let has_text =
            shown.get(key).and_then(|own| own.get("content")).is_some_and(Value::is_string);
        let says_more = message.as_object().is_none_or(|all| {
            all.iter()
                .any(|(key, value)| !is_blank(value) && (key != "role" || value != "assistant"))
        });
        if says_more || key == "message" && (has_text || must_be_whole) {
            compare(&message, &signed_message).map_err(|inner| inner.within(key))?;
        }
    }
    for key in ["finish_reason", "logprobs"] {
        let own = member(shown, key);
        if must_be_whole || !is_blank(&own) {
            compare(&own, &member(signed, key)).map_err(|inner| inner.within(key))?;
        }
    }
    // The text of the older Completions API, which some clients fall back on.
    require(is_blank(&member(shown, "text"))).map_err(|inner| inner.within("text"))
}

/// A message without what clients and earlier releases spell differently.
fn as_signed(message: Value, bundle: &Bundle) -> Value {
    let mut members = match message {
        Value::Object(members) => members,
        Value::Null => Map::new(),
        other => return other,
    };
    if members.get("role").is_none_or(Value::is_null) {
        members.insert("role".to_owned(), "assistant".into());
    }
    let has_manifest = bundle.output.text.starts_with(&bundle.output.clean_text)
        && bundle.request.policy_id() != POLICY;
    if has_manifest && members.get("content").is_some_and(|text| *text == bundle.output.text) {
        members.insert("content".to_owned(), bundle.output.clean_text.as_str().into());
    }
    // LiteLLM repeats members here.
    if let Some(Value::Object(repeated)) = members.get("provider_specific_fields")
        && repeated.iter().all(|(key, value)| is_blank(value) || members.get(key) == Some(value))
    {
        members.shift_remove("provider_specific_fields");
    }
    let calls = members.get_mut("tool_calls").and_then(Value::as_array_mut).into_iter().flatten();
    for (index, call) in calls.filter_map(Value::as_object_mut).enumerate() {
        if call.get("index").is_some_and(|own| *own == index) {
            call.shift_remove("index");
        }
    }
    members.into()
}
