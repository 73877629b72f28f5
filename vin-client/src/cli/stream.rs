//! A saved stream of server-sent events from `/v1/chat/completions`.

use std::collections::BTreeMap;

use anyhow::bail;
use serde_json::{Map, Value, json};
use vin_core::json::{JsonError, parse};
use vin_core::{Bundle, Verdict};

use super::input::malformed;

/// How the lines that carry no data begin.
const OTHER_FIELDS: [&str; 4] = [":", "event:", "id:", "retry:"];

pub(super) fn is_stream(text: &str) -> bool {
    OTHER_FIELDS.iter().chain(&["data:"]).any(|field| text.trim_start().starts_with(field))
}

/// The completion that the stream adds up to, so that the verifier compares all that it says with what was signed.
///
/// The two kinds of error are those of [`super::input::read_json`].
pub(super) fn to_completion(text: &str) -> anyhow::Result<Result<Value, Verdict>> {
    let mut sum = Sum { choices: BTreeMap::from([(0, Choice::default())]), members: Map::new() };
    for (line, number) in text.lines().flat_map(|line| line.split('\r')).map(str::trim).zip(1..) {
        let data = match line.strip_prefix("data:").map(str::trim) {
            Some("" | "[DONE]") => continue,
            Some(data) => data,
            None if line.is_empty() || is_stream(line) => continue,
            None => bail!("line {number} is not part of an event stream"),
        };
        let added = match parse(data.as_bytes()) {
            Ok(chunk) => sum.add(chunk),
            Err(JsonError::Refused(cause)) => Err(cause),
            Err(error) => bail!("the event on line {number} is {error}"),
        };
        if let Err(cause) = added {
            return Ok(Err(malformed(format!("the event on line {number}: {cause}"))));
        }
    }
    Ok(sum.finish().ok_or_else(|| {
        malformed("the stream ends without its x_vin bundle; save it to its last chunk")
    }))
}

/// The chunks so far.
struct Sum {
    choices: BTreeMap<u64, Choice>,
    members: Map<String, Value>,
}

#[derive(Default)]
struct Choice {
    text: String,
    /// Whatever else its deltas held.
    message: Map<String, Value>,
}

impl Sum {
    fn add(&mut self, mut chunk: Value) -> Result<(), String> {
        match chunk.get("choices") {
            Some(Value::Array(choices)) => {
                choices.iter().try_for_each(|choice| self.add_choice(choice))?
            }
            None | Some(Value::Null) => {}
            Some(_) => return Err("its choices are not a list".to_owned()),
        }
        for key in ["model", "usage"] {
            chunk.get(key).map(|value| keep(&mut self.members, key, value)).transpose()?;
        }
        let carried =
            chunk.get_mut(Bundle::CHAT_FIELD).map(Value::take).filter(|carried| !carried.is_null());
        match carried
            .and_then(|carried| self.members.insert(Bundle::CHAT_FIELD.to_owned(), carried))
        {
            Some(_) => {
                Err("it carries a second bundle; save each stream to its own file".to_owned())
            }
            None => Ok(()),
        }
    }

    fn add_choice(&mut self, choice: &Value) -> Result<(), String> {
        if choice.get("message").is_some_and(|message| !message.is_null()) {
            return Err("it has a message where a stream has a delta".to_owned());
        }
        let sum = self
            .choices
            .entry(choice.get("index").and_then(Value::as_u64).unwrap_or(0))
            .or_default();
        let delta = match choice.get("delta") {
            Some(Value::Object(delta)) => delta,
            None | Some(Value::Null) => return Ok(()),
            Some(_) => return Err("its delta is not an object".to_owned()),
        };
        for (key, value) in delta {
            match (key.as_str(), value) {
                ("content", Value::String(piece)) => sum.text.push_str(piece),
                ("content", Value::Null) => {}
                ("content", _) => return Err("its delta is not text".to_owned()),
                _ => keep(&mut sum.message, key, value)?,
            }
        }
        Ok(())
    }

    fn finish(self) -> Option<Value> {
        let Self { choices, mut members } = self;
        let whole = |Choice { text, mut message }| {
            message.insert("content".to_owned(), text.into());
            json!({"message": message})
        };
        members.insert("choices".to_owned(), choices.into_values().map(whole).collect());
        members.contains_key(Bundle::CHAT_FIELD).then(|| members.into())
    }
}

/// Keeps a member that a completion holds once. A second value is refused, since one of the two would go unchecked.
fn keep(members: &mut Map<String, Value>, key: &str, value: &Value) -> Result<(), String> {
    if value.is_null() || members.entry(key).or_insert_with(|| value.clone()) == value {
        Ok(())
    } else {
        Err(format!("its {key:?} differs from an earlier event's"))
    }
}
