//! A chat request, and the bytes that co/core will commit to for it.

use serde_json::{Map, Value, json};

use super::ChatError;
use crate::Records;
use crate::canonical::{canonical, canonical_schema, commitment};

const DEFAULT_MAX_TOKENS: u32 = 1024;
const MAX_MESSAGES: usize = 256;
const MAX_TEXT_BYTES: usize = 1 << 20;
const ENVELOPE: &str = "messages-v1";

/// An OpenAI-style request that co/core will take, with what its receipt must then say.
#[derive(Clone, Debug)]
pub struct ChatRequest {
    pub(crate) body: Map<String, Value>,
    pub(crate) input: String,
    /// Whether the input is the `messages-v1` envelope.
    is_enveloped: bool,
    pub(crate) max_tokens: u32,
    pub(crate) tools: Option<Value>,
    pub(crate) output_schema: Option<Value>,
}

impl ChatRequest {
    /// The largest `max_tokens` that co/core takes.
    pub const MAX_TOKENS: u32 = 32_768;

    /// Refuses what co/core would answer with 400, and images that it would download itself.
    pub fn new(body: Value) -> Result<Self, ChatError> {
        let Value::Object(body) = body else {
            return Err(ChatError::Request("the request is not an object"));
        };
        Self::read(body).map_err(ChatError::Request)
    }

    /// A request whose first turn holds `salt`, followed by `turns` as `(role, content)`.
    ///
    /// co/core publishes the prompt's plain hash. A random salt keeps a short prompt from being guessed from it, and
    /// ties the provider's receipt to this one request. Stored bundles are verified with this wording: it cannot change.
    pub fn salted<'a>(
        model: &str,
        salt: &str,
        turns: impl IntoIterator<Item = (&'a str, &'a str)>,
        max_tokens: u32,
    ) -> Result<Self, ChatError> {
        let mut messages = vec![salt_turn(salt)];
        messages.extend(
            turns.into_iter().map(|(role, content)| json!({"role": role, "content": content})),
        );
        Self::new(json!({"model": model, "messages": messages, "max_tokens": max_tokens}))
    }

    /// The text whose SHA-256 is the job's `inputCommitment`.
    pub fn input(&self) -> &str {
        &self.input
    }

    /// The job's `maxTokensOut`.
    pub fn max_tokens(&self) -> u32 {
        self.max_tokens
    }

    /// The receipt's `params.toolSchemaHash`. There is none for tools that hold a fraction.
    pub fn tool_schema_hash(&self) -> Option<String> {
        self.tools.as_ref().and_then(schema_hash)
    }

    /// The receipt's `params.outputSchemaHash`. There is none for a schema that holds a fraction.
    pub fn output_schema_hash(&self) -> Option<String> {
        self.output_schema.as_ref().and_then(schema_hash)
    }

    /// The first member of the job or the receipt that shows other schemas, or another form of
    /// input, than this request has. A [`Verifier`](crate::Verifier) holds the two only to each other.
    pub fn differing_member(&self, records: &Records) -> Option<&'static str> {
        let of_job = |name| records.job.value.get(name).filter(|value| !value.is_null());
        let of_receipt = |name| records.receipt.value.get("params")?.get(name)?.as_str();
        let format = of_job("inputFormat").map_or(Some("text"), Value::as_str);
        let members = [
            ("inputFormat", format == Some(if self.is_enveloped { ENVELOPE } else { "text" })),
            ("outputSchema", of_job("outputSchema") == self.output_schema.as_ref()),
            (
                "outputSchemaHash",
                of_receipt("outputSchemaHash") == self.output_schema_hash().as_deref(),
            ),
            ("tools", offered(of_job("tools")) == offered(self.tools.as_ref())),
            ("toolSchemaHash", of_receipt("toolSchemaHash") == self.tool_schema_hash().as_deref()),
        ];
        members.into_iter().find(|(_, is_same)| !is_same).map(|(name, _)| name)
    }

    fn read(body: Map<String, Value>) -> Result<Self, &'static str> {
        body.get("model")
            .and_then(Value::as_str)
            .filter(|model| !model.is_empty())
            .ok_or("model must be a name")?;
        let max_tokens = body
            .get("max_tokens")
            .map_or(Some(DEFAULT_MAX_TOKENS), |number| u32::try_from(number.as_u64()?).ok())
            .filter(|number| (1..=Self::MAX_TOKENS).contains(number))
            .ok_or("max_tokens must be from 1 to 32768")?;
        let tools = body
            .get("tools")
            .map(|list| tools(list).ok_or("tools must be a list of functions"))
            .transpose()?;
        let schema =
            |format| output_schema(format).ok_or("response_format must be of type json_schema");
        let output_schema = body.get("response_format").map(schema).transpose()?;
        let messages = body.get("messages").and_then(Value::as_array);
        let messages = messages
            .filter(|all| (1..=MAX_MESSAGES).contains(&all.len()))
            .ok_or("co/core takes 1 to 256 messages, a salt's included")?;
        let messages: Vec<_> = messages.iter().map(message).collect::<Result<_, _>>()?;
        let contents = messages.iter().filter_map(|message| message.get("content"));
        if contents.map(text_bytes).sum::<usize>() > MAX_TEXT_BYTES {
            return Err("co/core takes at most 1 MiB of text in messages");
        }
        let lines = lines(&messages);
        let is_enveloped = lines.is_none();
        let input = lines.map_or_else(|| envelope(messages), Ok)?;
        Ok(Self { input, is_enveloped, max_tokens, tools, output_schema, body })
    }
}

/// An empty list offers no tool.
fn offered(tools: Option<&Value>) -> Option<&Value> {
    tools.filter(|tools| tools.as_array().is_none_or(|list| !list.is_empty()))
}

pub(super) fn salt_turn(salt: &str) -> Value {
    json!({"role": "system", "content": format!("Request reference, not to be repeated: {salt}")})
}

pub(crate) fn schema_hash(schema: &Value) -> Option<String> {
    canonical_schema(schema).ok().map(|text| commitment(&text))
}

/// `role: content` lines, unless a message has an image or a tool turn.
fn lines(messages: &[Map<String, Value>]) -> Option<String> {
    let line = |message: &Map<String, Value>| {
        let (role, content) = (message.get("role")?.as_str()?, message.get("content")?.as_str()?);
        (message.len() == 2).then(|| format!("{role}: {content}"))
    };
    messages.iter().map(line).collect::<Option<Vec<_>>>().map(|lines| lines.join("\n"))
}

fn envelope(messages: Vec<Map<String, Value>>) -> Result<String, &'static str> {
    canonical(&json!({"v": 1, "messages": messages}))
        .map_err(|_| "tool_calls have no canonical form")
}

fn text_bytes(content: &Value) -> usize {
    match content {
        Value::Array(parts) => {
            parts.iter().filter_map(|part| part.get("text")).map(text_bytes).sum()
        }
        text => text.as_str().map_or(0, str::len),
    }
}

fn message(sent: &Value) -> Result<Map<String, Value>, &'static str> {
    let role =
        sent.get("role").filter(|role| role.is_string()).ok_or("each message needs a role")?;
    let mut kept = Map::from_iter([
        ("role".into(), role.clone()),
        ("content".into(), content(sent.get("content"))?),
    ]);
    if let Some(calls) = sent.get("tool_calls") {
        kept.insert(
            "tool_calls".into(),
            calls.as_array().ok_or("tool_calls must be a list")?.clone().into(),
        );
    }
    if let Some(id) = sent.get("tool_call_id").and_then(Value::as_str).filter(|id| !id.is_empty()) {
        kept.insert("tool_call_id".into(), id.into());
    }
    Ok(kept)
}

fn content(sent: Option<&Value>) -> Result<Value, &'static str> {
    let parts: Vec<Value> = match sent {
        None | Some(Value::Null) => return Ok("".into()),
        Some(text @ Value::String(_)) => return Ok(text.clone()),
        Some(Value::Array(parts)) => parts
            .iter()
            .map(part)
            .collect::<Option<_>>()
            .ok_or("a part must be text, or an image in a data: URL")?,
        Some(_) => return Err("content must be text or a list of parts"),
    };
    let texts: Option<Vec<&str>> = parts.iter().map(|part| part.get("text")?.as_str()).collect();
    Ok(texts.map(|texts| texts.join("\n").into()).unwrap_or_else(|| parts.into()))
}

fn part(sent: &Value) -> Option<Value> {
    match sent.get("type")?.as_str()? {
        "text" => Some(json!({"type": "text", "text": sent.get("text")?.as_str()?})),
        "image_url" => {
            let (mime, data) = sent
                .pointer("/image_url/url")?
                .as_str()?
                .strip_prefix("data:")?
                .split_once(";base64,")?;
            Some(json!({"type": "image", "mime": mime, "data": data}))
        }
        _ => None,
    }
}

fn tools(sent: &Value) -> Option<Value> {
    let tool = |tool: &Value| {
        let function = only(tool.get("function")?, &["name", "description", "parameters"])?;
        Some(json!({"type": "function", "function": function}))
    };
    sent.as_array()?.iter().map(tool).collect()
}

fn output_schema(format: &Value) -> Option<Value> {
    only(
        format.get("json_schema").filter(|_| format["type"] == "json_schema")?,
        &["name", "strict", "schema"],
    )
}

fn only(object: &Value, keys: &[&str]) -> Option<Value> {
    let mut fields = object.as_object()?.clone();
    fields.retain(|key, _| keys.contains(&key.as_str()));
    Some(fields.into())
}
