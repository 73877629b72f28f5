//! A saved stream of server-sent events from `/v1/chat/completions`.

use std::collections::BTreeMap;

use anyhow::bail;
use serde_json::{Value, json};
use vin_core::json::{JsonError, parse};
use vin_core::{Bundle, Verdict};

use super::input::malformed;

/// How the lines that carry no data begin.
const OTHER_FIELDS: [&str; 4] = [":", "event:", "id:", "retry:"];

pub(super) fn is_stream(text: &str) -> bool {
    OTHER_FIELDS.iter().chain(&["data:"]).any(|field| text.trim_start().starts_with(field))
}

/// The completion that the stream adds up to, so that the verifier compares the joined deltas with the signed text.
///
/// The two kinds of error are those of [`super::input::read_json`].
pub(super) fn to_completion(text: &str) -> anyhow::Result<Result<Value, Verdict>> {
    let (mut texts, mut bundle) = (BTreeMap::from([(0, String::new())]), None);
    for (line, number) in text.lines().flat_map(|line| line.split('\r')).map(str::trim).zip(1..) {
        let data = match line.strip_prefix("data:").map(str::trim) {
            Some("" | "[DONE]") => continue,
            Some(data) => data,
            None if line.is_empty() || is_stream(line) => continue,
            None => bail!("line {number} is not part of an event stream"),
        };
        let added = match parse(data.as_bytes()) {
            Ok(chunk) => add(chunk, &mut texts, &mut bundle).map_err(str::to_owned),
            Err(JsonError::Refused(cause)) => Err(cause),
            Err(error) => bail!("the event on line {number} is {error}"),
        };
        if let Err(cause) = added {
            return Ok(Err(malformed(format!("the event on line {number}: {cause}"))));
        }
    }
    let choices: Vec<Value> = texts.into_values().map(|text| json!({"message": {"content": text}})).collect();
    let completion = bundle.map(|bundle| json!({"choices": choices, Bundle::CHAT_FIELD: bundle}));
    Ok(completion.ok_or_else(|| malformed("the stream ends without its x_vin bundle; save it to its last chunk")))
}

fn add(mut chunk: Value, texts: &mut BTreeMap<u64, String>, bundle: &mut Option<Value>) -> Result<(), &'static str> {
    for choice in chunk.get("choices").and_then(Value::as_array).into_iter().flatten() {
        let text = texts.entry(choice.get("index").and_then(Value::as_u64).unwrap_or(0)).or_default();
        match choice.pointer("/delta/content") {
            Some(Value::String(piece)) => text.push_str(piece),
            None | Some(Value::Null) => {}
            Some(_) => return Err("its delta is not text"),
        }
    }
    let carried = chunk.get_mut(Bundle::CHAT_FIELD).map(Value::take).filter(|carried| !carried.is_null());
    match carried.and_then(|carried| bundle.replace(carried)) {
        Some(_) => Err("it carries a second bundle; save each stream to its own file"),
        None => Ok(()),
    }
}
