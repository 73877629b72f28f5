//! What co/core's console and a provider's agent make of a request. It uses none of the bridge's code.

use serde_json::{Value, json};

use super::signer::hash;

/// The text that the job commits to.
pub(super) fn input(request: &Value) -> String {
    let turns = request["messages"].as_array().unwrap().iter();
    if has_images(request) {
        let turn = |turn: &Value| json!({"role": turn["role"], "content": content(turn)});
        return sorted(json!({"v": 1, "messages": turns.map(turn).collect::<Value>()}));
    }
    let line = |turn: &Value| {
        format!("{}: {}", turn["role"].as_str().unwrap(), content(turn).as_str().unwrap())
    };
    turns.map(line).collect::<Vec<_>>().join("\n")
}

pub(super) fn add_terms(job: &mut Value, request: &Value) {
    job["model"] = request["model"].clone();
    job["maxTokensOut"] = request.get("max_tokens").cloned().unwrap_or(1024.into());
    if has_images(request) {
        job["inputFormat"] = "messages-v1".into();
    }
    if let Some(schema) = request.pointer("/response_format/json_schema") {
        // A repository does not keep the order of keys.
        job["outputSchema"] = schema.clone();
        job["outputSchema"].sort_all_objects();
    }
}

pub(super) fn add_schema_hash(receipt: &mut Value, job: &Value) {
    if let Some(schema) = job.get("outputSchema") {
        receipt["params"]["outputSchemaHash"] = hash(&sorted(schema.clone())).into();
    }
}

fn has_images(request: &Value) -> bool {
    request["messages"].as_array().unwrap().iter().any(|turn| content(turn).is_array())
}

fn content(turn: &Value) -> Value {
    let Some(parts) = turn["content"].as_array() else { return turn["content"].clone() };
    let texts: Option<Vec<_>> = parts.iter().map(|part| part["text"].as_str()).collect();
    let part = |part: &Value| match part["image_url"]["url"].as_str() {
        Some(url) => {
            let (mime, data) = url["data:".len()..].split_once(";base64,").unwrap();
            json!({"type": "image", "mime": mime, "data": data})
        }
        None => part.clone(),
    };
    texts.map_or_else(|| parts.iter().map(part).collect(), |texts| texts.join("\n").into())
}

fn sorted(mut value: Value) -> String {
    value.sort_all_objects();
    value.to_string()
}
