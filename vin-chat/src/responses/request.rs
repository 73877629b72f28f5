//! A Responses request, as Chat Completions' turns and parameters.
//!
//! Vercel's AI SDK sends `item_reference`, which is refused, unless it is given `store: false`. With
//! that option it sends no earlier reasoning back, whereas its `openai-compatible` provider does.

use serde_json::{Value, json};

use crate::call::{CallBuilder, content, function_tool, image_part, text_part, tool_result, turn};
use crate::error::RequestError;
use crate::fields::{Fields, object};
use crate::message::ToolCall;

const STATELESS: &str =
    "the node keeps no conversation; send all of it in input, with store: false";

/// Takes one top-level member.
pub(crate) fn take(call: &mut CallBuilder, name: &str, value: Value) -> Result<(), RequestError> {
    match name {
        "instructions" if value.is_string() => call.messages.insert(0, turn("system", value)),
        "instructions" => return Err(RequestError::new(name, "must be a string")),
        "input" if value.is_string() => call.messages.push(turn("user", value)),
        "input" => call.messages.extend(turns(Fields::each(name, value)?)?),
        "tools" => {
            call.tools =
                Fields::each(name, value)?.into_iter().map(tool).collect::<Result<_, _>>()?;
        }
        "tool_choice" => {
            let named = value
                .get("name")
                .filter(|_| value.get("type").is_some_and(|kind| kind == "function"));
            let named = named.map(|function| function_tool(json!({"name": function})));
            call.param(name, name, named.unwrap_or(value))?;
        }
        "max_output_tokens" => call.param(name, "max_tokens", value)?,
        "text" => text_options(call, Fields::of(name, value)?)?,
        "reasoning" => {
            let mut reasoning = Fields::of(name, value)?;
            if let Some(effort) = reasoning.take("effort") {
                call.param("reasoning.effort", "reasoning_effort", effort)?;
            }
            // The reasoning comes whole, so there is nothing to sum up.
            let _asked = ["summary", "generate_summary"].map(|key| reasoning.take(key));
            reasoning.finish()?;
        }
        "include" => {
            let mut wanted = value.as_array().into_iter().flatten();
            if wanted.any(|part| part == "message.output_text.logprobs") {
                call.param(name, "logprobs", true.into())?;
            }
        }
        "top_logprobs" if value == 0 => {}
        "top_logprobs" => {
            call.param(name, "logprobs", true.into())?;
            call.param(name, name, value)?;
        }
        "previous_response_id" | "conversation" | "prompt" => {
            return Err(RequestError::new(name, format!("is not supported: {STATELESS}")));
        }
        // A prompt that does not fit is refused, and no hosted tool runs.
        "truncation" | "max_tool_calls" => call.hint(name, value),
        "stream_options" => {}
        _ => call.member(name, value)?,
    }
    Ok(())
}

fn text_options(call: &mut CallBuilder, mut options: Fields) -> Result<(), RequestError> {
    if let Some(verbosity) = options.take("verbosity") {
        call.param("text.verbosity", "verbosity", verbosity)?;
    }
    if let Some(format) = options.take("format") {
        let mut format = Fields::of("text.format", format)?;
        call.response_format = match format.text("type")?.as_str() {
            "text" => None,
            "json_object" => Some(json!({"type": "json_object"})),
            "json_schema" => Some(object([
                ("type", "json_schema".into()),
                ("json_schema", format.rest().collect()),
            ])),
            other => return Err(format.wrong_type(other, "send text, json_object or json_schema")),
        };
    }
    options.finish()
}

fn tool(mut given: Fields) -> Result<Value, RequestError> {
    match given.text("type")?.as_str() {
        "function" => Ok(function_tool(given.rest().collect())),
        other => Err(given.wrong_type(other, "the node takes functions, and runs no tool itself")),
    }
}

/// The items of one answer, which chat holds in one turn.
#[derive(Default)]
struct AssistantTurn {
    reasoning: Option<String>,
    parts: Option<Vec<Value>>,
    calls: Vec<Value>,
}

impl AssistantTurn {
    fn close(&mut self, turns: &mut Vec<Value>) {
        let Self { reasoning, parts, calls } = std::mem::take(self);
        if reasoning.is_none() && parts.is_none() && calls.is_empty() {
            return;
        }
        turns.push(object([
            ("role", "assistant".into()),
            ("content", content(parts.unwrap_or_default())),
            ("reasoning_content", reasoning.into()),
            ("tool_calls", Some(calls).filter(|calls| !calls.is_empty()).into()),
        ]));
    }
}

fn turns(items: Vec<Fields>) -> Result<Vec<Value>, RequestError> {
    let mut turns = Vec::new();
    let mut assistant = AssistantTurn::default();
    for mut item in items {
        match item.optional_text("type")?.as_deref().unwrap_or("message") {
            "message" => {
                let role = item.text("role")?;
                let parts = parts(&mut item, "content")?;
                // A message after a call is of the same answer: the call's result must come next.
                if role != "assistant" || assistant.parts.is_some() && assistant.calls.is_empty() {
                    assistant.close(&mut turns);
                }
                match role.as_str() {
                    "assistant" => assistant.parts.get_or_insert_default().extend(parts),
                    "system" | "developer" | "user" => turns.push(turn(&role, content(parts))),
                    _ => {
                        return Err(
                            item.wrong("role", "must be system, developer, user or assistant")
                        );
                    }
                }
            }
            "reasoning" => {
                if let Some(text) = reasoning(&mut item)? {
                    assistant.reasoning.get_or_insert_default().push_str(&text);
                }
            }
            "function_call" => {
                let id = item.text("call_id")?;
                let call =
                    ToolCall { id, name: item.text("name")?, arguments: item.text("arguments")? };
                assistant.calls.push(call.into());
            }
            "function_call_output" => {
                assistant.close(&mut turns);
                turns
                    .push(tool_result(item.text("call_id")?, content(parts(&mut item, "output")?)));
            }
            kind @ "item_reference" => return Err(item.wrong_type(kind, STATELESS)),
            other => {
                let advice = "send messages, reasoning, function calls and their outputs";
                return Err(item.wrong_type(other, advice));
            }
        }
    }
    assistant.close(&mut turns);
    Ok(turns)
}

fn parts(item: &mut Fields, key: &str) -> Result<Vec<Value>, RequestError> {
    let part = |mut given: Fields| match given.text("type")?.as_str() {
        "input_text" | "output_text" | "text" => given.text("text").map(text_part),
        "refusal" => given.text("refusal").map(text_part),
        "input_image" => {
            let url = given.optional_text("image_url")?.unwrap_or_default();
            image_part(&mut given, "image_url", url)
        }
        other => Err(given.wrong_type(other, "send text or input_image")),
    };
    match item.required(key)? {
        Value::String(text) => Ok(vec![text_part(text)]),
        list => Fields::each(&item.path(key), list)?.into_iter().map(part).collect(),
    }
}

/// The reasoning itself, or else its summary.
fn reasoning(item: &mut Fields) -> Result<Option<String>, RequestError> {
    let mut parts = item.list("content")?;
    if parts.is_empty() {
        parts = item.list("summary")?;
    }
    let texts = parts.iter_mut().map(|part| part.text("text")).collect::<Result<Vec<_>, _>>()?;
    Ok((!texts.is_empty()).then(|| texts.join("\n")))
}
