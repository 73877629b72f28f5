//! A Chat Completions request. Its turns lose only what no model sees, such as `annotations`.

use serde_json::Value;

use crate::call::{CallBuilder, image_part, text_part};
use crate::conversation::TEXTS;
use crate::error::RequestError;
use crate::fields::{Fields, object};
use crate::message::ToolCall;
use crate::params::is_neutral;

/// Takes one top-level member.
pub(crate) fn take(call: &mut CallBuilder, name: &str, value: Value) -> Result<(), RequestError> {
    match name {
        "messages" => {
            let Value::Array(turns) = value else {
                return Err(RequestError::new(name, "must be a list"));
            };
            let tidy = |(index, given)| match is_tidy(&given) {
                true => Ok(given),
                false => turn(Fields::of(format!("{name}[{index}]"), given)?),
            };
            call.messages = turns.into_iter().enumerate().map(tidy).collect::<Result<_, _>>()?;
        }
        "tools" | "response_format" if is_neutral(name, &value) => {}
        "tools" => match value {
            Value::Array(tools) => call.tools = tools,
            _ => return Err(RequestError::new(name, "must be a list")),
        },
        "response_format" => call.response_format = Some(value),
        "max_completion_tokens" => call.param(name, "max_tokens", value)?,
        "stream_options" => {
            let mut options = Fields::of(name, value)?;
            let asked = options.take("include_usage").map_or(Some(false), |on| on.as_bool());
            call.delivery.has_usage_chunk =
                asked.ok_or_else(|| options.wrong("include_usage", "must be true or false"))?;
        }
        _ => call.member(name, value)?,
    }
    Ok(())
}

/// Most turns are a role and a text, and need not be taken apart.
fn is_tidy(turn: &Value) -> bool {
    turn.as_object().is_some_and(|members| members.len() == 2)
        && ["role", "content"].iter().all(|key| turn.get(key).is_some_and(Value::is_string))
}

fn turn(mut given: Fields) -> Result<Value, RequestError> {
    let is_used = |value: &Value| value.as_array().is_none_or(|items| !items.is_empty());
    for key in ["audio", "function_call"] {
        if given.take(key).is_some_and(|value| is_used(&value)) {
            return Err(RequestError::unsupported(given.path(key)));
        }
    }
    let content = match given.take("content") {
        Some(parts @ Value::Array(_)) => {
            let parts = Fields::each(&given.path("content"), parts)?;
            parts.into_iter().map(part).collect::<Result<_, _>>()?
        }
        other => other.unwrap_or_default(),
    };
    let mut kept = vec![("role", given.required("role")?), ("content", content)];
    let calls = given.list("tool_calls")?.into_iter().map(tool_call);
    let calls = ("tool_calls", Some(calls.collect::<Result<_, _>>()?));
    let other_spelling = given.take("reasoning").filter(Value::is_string);
    let members = TEXTS.into_iter().chain(["reasoning_details", "prefix"]).map(|key| match key {
        "reasoning_content" => (key, given.take(key).or_else(|| other_spelling.clone())),
        _ => (key, given.take(key)),
    });
    kept.extend(
        members.chain([calls]).filter_map(|(key, value)| Some((key, value.filter(is_used)?))),
    );
    Ok(kept.into_iter().collect())
}

fn part(mut given: Fields) -> Result<Value, RequestError> {
    if let Some(text) = given.optional_text("text")? {
        return Ok(text_part(text));
    }
    match given.text("type")?.as_str() {
        "refusal" => {
            Ok(object([("type", "refusal".into()), ("refusal", given.text("refusal")?.into())]))
        }
        "image_url" => match given.required("image_url")? {
            Value::String(url) => image_part(&mut given, "image_url", url),
            image => {
                let mut image = Fields::of(given.path("image_url"), image)?;
                let url = image.text("url")?;
                image_part(&mut image, "url", url)
            }
        },
        "text" => Err(given.wrong("text", "is missing")),
        other => Err(given.wrong_type(other, "send text or image_url")),
    }
}

fn tool_call(mut given: Fields) -> Result<Value, RequestError> {
    let mut function = given.object("function")?;
    let id = given.text("id")?;
    Ok(ToolCall { id, name: function.text("name")?, arguments: function.text("arguments")? }.into())
}
