//! The chunks of a saved Chat Completions stream, added up as a client would.

use serde::de::{DeserializeOwned, Error as _};
use serde::{Deserialize, Deserializer};
use serde_json::{Map, Value, json};

use super::compare::is_blank;
use super::error::{ChunkError, SplitError};
use crate::message::{Delta, Message};

/// The completion that a stream adds up to.
pub(super) fn fold(chunks: &[Value]) -> Result<Value, SplitError> {
    // OpenAI's stream helper skips a chunk that does not say what it is.
    let is_chunk =
        |chunk: &Value| chunk.get("object").is_some_and(|kind| kind == "chat.completion.chunk");
    if !chunks.iter().all(is_chunk) && chunks.iter().any(|chunk| chunk.get("object").is_some()) {
        return Err(SplitError::UnmarkedChunk);
    }
    let mut completion = PartialCompletion::default();
    for (chunk, number) in chunks.iter().zip(1..) {
        completion.add(chunk).map_err(|cause| SplitError::Chunk { number, cause })?;
    }
    let mut message = completion.message.to_json();
    if let Some(members) = message.as_object_mut() {
        members.extend(completion.unknown);
    }
    let logprobs = json!({"content": completion.logprobs});
    let choice =
        json!({"message": message, "finish_reason": completion.finish, "logprobs": logprobs});
    completion.members.insert("choices".to_owned(), json!([choice]));
    Ok(completion.members.into())
}

#[derive(Default)]
struct PartialCompletion {
    members: Map<String, Value>,
    message: Message,
    /// Whatever else the deltas held.
    unknown: Map<String, Value>,
    logprobs: Vec<Value>,
    finish: Option<Value>,
}

#[derive(Deserialize)]
struct Choice {
    index: Option<u32>,
    delta: Option<Map<String, Value>>,
    finish_reason: Option<Value>,
    logprobs: Option<Object<Logprobs>>,
    message: Option<Value>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Logprobs {
    content: Option<Vec<Value>>,
    #[serde(rename = "refusal")]
    _refusal: Option<()>,
}

/// Clients disagree on a repeated id or name, so only a call's first fragment may have them.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Fragment {
    index: usize,
    id: Option<String>,
    r#type: Option<String>,
    function: Object<Function>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Function {
    name: Option<String>,
    arguments: Option<String>,
}

/// Serde also reads a struct from a list of its values, in which a client would find nothing.
struct Object<T>(T);

impl<'de, T: DeserializeOwned> Deserialize<'de> for Object<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        T::deserialize(Map::deserialize(deserializer)?).map(Self).map_err(D::Error::custom)
    }
}

impl PartialCompletion {
    fn add(&mut self, chunk: &Value) -> Result<(), ChunkError> {
        for key in ["id", "model", "usage", "error"] {
            chunk.get(key).map(|value| keep(&mut self.members, key, value)).transpose()?;
        }
        let choices = chunk.get("choices").unwrap_or(&Value::Null);
        match choices.as_array().map(Vec::as_slice) {
            None if choices.is_null() => Ok(()),
            Some([]) => Ok(()),
            Some([only]) if only.is_object() => self.add_choice(read(only)?),
            _ => Err(ChunkError::Choices),
        }
    }

    fn add_choice(&mut self, choice: Choice) -> Result<(), ChunkError> {
        if choice.message.is_some() || choice.index.is_some_and(|index| index > 0) {
            return Err(ChunkError::SecondAnswer);
        }
        for (key, value) in choice.delta.iter().flatten().filter(|(_, value)| !is_blank(value)) {
            if self.finish.is_some() {
                return Err(ChunkError::AfterFinish);
            }
            match key.as_str() {
                "content" => self.message.push(&Delta::text(read::<String>(value)?)),
                "reasoning_content" => self.message.push(&Delta::Reasoning(read(value)?)),
                "refusal" => self.message.push(&Delta::Refusal(read(value)?)),
                "reasoning_details" => {
                    let details =
                        read::<Vec<Value>>(value)?.into_iter().map(Delta::ReasoningDetail);
                    details.for_each(|detail| self.message.push(&detail));
                }
                "tool_calls" => {
                    read::<Vec<Object<Fragment>>>(value)?
                        .into_iter()
                        .try_for_each(|Object(call)| self.add_call(call))?;
                }
                _ => keep(&mut self.unknown, key, value)?,
            }
        }
        self.logprobs
            .extend(choice.logprobs.and_then(|Object(all)| all.content).unwrap_or_default());
        match choice.finish_reason.and_then(|finish| self.finish.replace(finish)) {
            Some(_) => Err(ChunkError::SecondFinish),
            None => Ok(()),
        }
    }

    fn add_call(
        &mut self,
        Fragment { index, id, r#type, function: Object(function) }: Fragment,
    ) -> Result<(), ChunkError> {
        let known = self.message.tool_calls.len();
        match (id, r#type.as_deref(), function.name) {
            (Some(id), Some("function"), Some(name)) if index == known => {
                self.message.push(&Delta::Call { id, name });
            }
            (None, None, None) if index < known => {}
            _ => return Err(ChunkError::ToolCall),
        }
        self.message
            .push(&Delta::Arguments { index, text: function.arguments.unwrap_or_default() });
        Ok(())
    }
}

fn read<'a, T: Deserialize<'a>>(value: &'a Value) -> Result<T, ChunkError> {
    T::deserialize(value).map_err(ChunkError::MalformedChoice)
}

/// Keeps a member that a completion holds once. Of two values, one would go unchecked.
fn keep(members: &mut Map<String, Value>, key: &str, value: &Value) -> Result<(), ChunkError> {
    if value.is_null() || members.entry(key).or_insert_with(|| value.clone()) == value {
        Ok(())
    } else {
        Err(ChunkError::Changed(vin_support::text::excerpt(key, 48)))
    }
}
