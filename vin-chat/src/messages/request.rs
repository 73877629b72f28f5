//! A Messages request, as Chat Completions' turns and parameters.

use serde_json::{Value, json};

use crate::call::{CallBuilder, content, function_tool, image_part, text_part, tool_result, turn};
use crate::error::RequestError;
use crate::fields::{Fields, items_at, object, text_at};
use crate::message::ToolCall;
use crate::params::ECHO;

/// Takes one top-level member.
pub(crate) fn take(call: &mut CallBuilder, name: &str, value: Value) -> Result<(), RequestError> {
    match name {
        "system" => {
            let parts = parts(name, value)?;
            if !parts.is_empty() {
                call.messages.insert(0, turn("system", content(parts)));
            }
        }
        "messages" => {
            for given in Fields::each(name, value)? {
                add_turns(given, &mut call.messages)?;
            }
            // In this API the answer continues a prefill, and does not repeat it.
            if call.messages.last().is_some_and(|last| text_at(last, "role") == "assistant") {
                call.param(name, ECHO, false.into())?;
            }
        }
        "tools" => {
            call.tools =
                Fields::each(name, value)?.into_iter().map(tool).collect::<Result<_, _>>()?;
        }
        "tool_choice" => tool_choice(call, Fields::of(name, value)?)?,
        "stop_sequences" => call.param(name, "stop", value)?,
        "thinking" => thinking(call, Fields::of(name, value)?)?,
        "output_format" => call.response_format = Some(format(Fields::of(name, value)?)?),
        "output_config" => {
            let mut config = Fields::of(name, value)?;
            if let Some(given) = config.take("format") {
                call.response_format = Some(format(Fields::of("output_config.format", given)?)?);
            }
            if let Some(effort) = config.take("effort") {
                call.overrule("output_config.effort", "reasoning_effort", effort)?;
            }
            config.finish()?;
        }
        "context_management" if items_at(&value, "edits").iter().all(keeps_all) => {}
        _ => call.member(name, value)?,
    }
    Ok(())
}

fn keeps_all(edit: &Value) -> bool {
    text_at(edit, "keep") == "all"
}

/// One turn of theirs is several of chat's if it holds tools' results.
fn add_turns(mut given: Fields, turns: &mut Vec<Value>) -> Result<(), RequestError> {
    let role = given.text("role")?;
    if !matches!(role.as_str(), "user" | "assistant" | "system") {
        return Err(given.wrong("role", "must be user or assistant"));
    }
    let blocks = match given.required("content")? {
        text @ Value::String(_) => {
            turns.push(turn(&role, text));
            return Ok(());
        }
        list => Fields::each(&given.path("content"), list)?,
    };
    let before = turns.len();
    let mut parts = Vec::new();
    let mut calls: Vec<Value> = Vec::new();
    let mut reasoning: Option<String> = None;
    for mut block in blocks {
        match (role.as_str(), block.text("type")?.as_str()) {
            ("assistant", "thinking") => {
                reasoning.get_or_insert_default().push_str(&block.text("thinking")?);
            }
            ("assistant", "tool_use") => {
                let arguments = block.required("input")?.to_string();
                calls.push(
                    ToolCall { id: block.text("id")?, name: block.text("name")?, arguments }.into(),
                );
            }
            ("user", "tool_result") => {
                let result = block.take("content").unwrap_or_else(|| "".into());
                let result = content(self::parts(&block.path("content"), result)?);
                turns.push(tool_result(block.text("tool_use_id")?, result));
            }
            (_, kind) => parts.push(part(kind, &mut block)?),
        }
    }
    if !parts.is_empty() || turns.len() == before {
        turns.push(object([
            ("role", role.into()),
            ("content", content(parts)),
            ("reasoning_content", reasoning.into()),
            ("tool_calls", Some(calls).filter(|calls| !calls.is_empty()).into()),
        ]));
    }
    Ok(())
}

fn parts(place: &str, given: Value) -> Result<Vec<Value>, RequestError> {
    match given {
        Value::String(text) => Ok(vec![text_part(text)]),
        list => {
            let read = |mut block: Fields| part(&block.text("type")?, &mut block);
            Fields::each(place, list)?.into_iter().map(read).collect()
        }
    }
}

fn part(kind: &str, block: &mut Fields) -> Result<Value, RequestError> {
    match kind {
        "text" => block.text("text").map(text_part),
        "image" => {
            let mut source = block.object("source")?;
            let url = match source.optional_text("data")? {
                Some(data) => format!("data:{};base64,{data}", source.text("media_type")?),
                None => source.optional_text("url")?.unwrap_or_default(),
            };
            image_part(block, "source", url)
        }
        other => Err(block.wrong_type(
            other,
            "send text, image, the assistant's thinking and tool_use, or the user's tool_result",
        )),
    }
}

fn tool(mut given: Fields) -> Result<Value, RequestError> {
    if let Some(kind) = given.optional_text("type")?.filter(|kind| kind != "custom") {
        return Err(given.wrong_type(&kind, "the node takes custom tools, and runs no tool itself"));
    }
    let function = object([
        ("name", given.text("name")?.into()),
        ("description", given.take("description").into()),
        ("parameters", given.required("input_schema")?),
        ("strict", given.take("strict").into()),
    ]);
    let _hints = ["cache_control", "eager_input_streaming"].map(|key| given.take(key));
    given.finish().map(|()| function_tool(function))
}

fn tool_choice(call: &mut CallBuilder, mut given: Fields) -> Result<(), RequestError> {
    let choice = match given.text("type")?.as_str() {
        same @ ("auto" | "none") => same.into(),
        "any" => "required".into(),
        "tool" => function_tool(json!({"name": given.text("name")?})),
        other => return Err(given.wrong_type(other, "send auto, any, tool or none")),
    };
    if given.take("disable_parallel_tool_use").is_some_and(|disabled| disabled == true) {
        call.param("tool_choice", "parallel_tool_calls", false.into())?;
    }
    call.param("tool_choice", "tool_choice", choice)
}

/// Chat has no budget, so the nearest effort stands for it.
fn thinking(call: &mut CallBuilder, mut given: Fields) -> Result<(), RequestError> {
    let effort = match given.text("type")?.as_str() {
        "adaptive" => return Ok(()),
        "disabled" => "none",
        "enabled" => match given.required("budget_tokens")?.as_u64() {
            Some(..4_096) => "low",
            Some(..16_384) => "medium",
            Some(_) => "high",
            None => return Err(given.wrong("budget_tokens", "must be a whole number")),
        },
        other => return Err(given.wrong_type(other, "send enabled, adaptive or disabled")),
    };
    call.suggest("reasoning_effort", effort.into());
    Ok(())
}

fn format(mut given: Fields) -> Result<Value, RequestError> {
    match given.text("type")?.as_str() {
        "json_schema" => {
            let schema = given.required("schema")?;
            let named =
                object([("name", "output".into()), ("strict", true.into()), ("schema", schema)]);
            Ok(object([("type", "json_schema".into()), ("json_schema", named)]))
        }
        other => Err(given.wrong_type(other, "send json_schema")),
    }
}
