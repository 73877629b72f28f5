//! The inputs of a chat request: exactly what the backend is sent.
//!
//! Canonical JSON sorts keys, yet the order of a schema's keys changes the answer. So `tools` and
//! `response_format` are held as JSON text, and the commitment covers their order.

use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::{Map, Value};

use crate::error::RequestError;
use crate::fields::{items_at, text_at};

/// How many images one request may hold.
pub const MAX_IMAGES: usize = 20;

pub(crate) const ROLES: [&str; 5] = ["system", "developer", "user", "assistant", "tool"];
/// The members of a turn that hold one text.
pub(crate) const TEXTS: [&str; 4] = ["name", "tool_call_id", "reasoning_content", "refusal"];

/// A view of a request's inputs.
#[derive(Clone, Copy, Debug)]
pub struct Conversation<'a>(&'a Value);

impl<'a> Conversation<'a> {
    /// Whatever is not as [`Self::check`] demands reads as absent.
    pub fn of(inputs: &'a Value) -> Self {
        Self(inputs)
    }

    /// Refuses what a backend would ignore, or would have to fetch.
    pub fn check(self) -> Result<(), RequestError> {
        let members = self.0.as_object();
        let members = members.ok_or_else(|| RequestError::new("inputs", "must be an object"))?;
        for (name, value) in members {
            match name.as_str() {
                "messages" => {}
                "tools" => check_tools(&embedded::<Vec<_>>(name, value, "a list of objects")?)?,
                "response_format" => {
                    check_format(&embedded(name, value, "an object with a type")?)?
                }
                _ => return Err(RequestError::unsupported(format!("inputs.{name}"))),
            }
        }
        if self.messages().is_empty() {
            return Err(RequestError::new("messages", "must be a list of one turn or more"));
        }
        for (index, turn) in self.messages().iter().enumerate() {
            check_turn(turn).map_err(|why| RequestError::new(format!("messages[{index}]"), why))?;
        }
        match self.images() {
            ..=MAX_IMAGES => Ok(()),
            images => Err(RequestError::new(
                "messages",
                format!("hold {images} images; send at most {MAX_IMAGES}"),
            )),
        }
    }

    /// The turns, in Chat Completions' shape.
    pub fn messages(self) -> &'a [Value] {
        items_at(self.0, "messages")
    }

    /// The functions that the model may call, as JSON text.
    pub fn tools(self) -> Option<&'a str> {
        self.raw("tools")
    }

    /// The form that the answer must have, as JSON text.
    pub fn response_format(self) -> Option<&'a str> {
        self.raw("response_format")
    }

    /// How many images it holds.
    pub fn images(self) -> usize {
        let parts = self.messages().iter().flat_map(|turn| items_at(turn, "content"));
        parts.filter(|part| text_at(part, "type") == "image_url").count()
    }

    /// Whether it offers tools, or holds their calls or results.
    pub fn uses_tools(self) -> bool {
        let is_of_tool =
            |turn: &Value| turn.get("tool_calls").is_some() || text_at(turn, "role") == "tool";
        self.0.get("tools").is_some() || self.messages().iter().any(is_of_tool)
    }

    /// Whether it ends with the user's turn, and no turn has a `name`.
    pub fn has_plain_turns(self) -> bool {
        self.messages().last().is_some_and(|last| text_at(last, "role") == "user")
            && self.messages().iter().all(|turn| turn.get("name").is_none())
    }

    /// The start of the answer, if the last turn is the assistant's.
    pub fn prefill(self) -> Option<String> {
        self.messages().last().filter(|last| text_at(last, "role") == "assistant").map(turn_text)
    }

    /// Each turn's role and text. Parts are joined by a line break, as servers join them.
    pub fn turns(self) -> impl Iterator<Item = (&'static str, String)> {
        self.messages().iter().filter_map(|turn| Some((role(turn)?, turn_text(turn))))
    }

    /// The texts that every chat template shows to the model.
    pub fn texts(self) -> impl Iterator<Item = &'a str> {
        self.messages().iter().flat_map(content_texts)
    }

    /// How many characters it has, without its images.
    pub fn chars(self) -> usize {
        let others = self.messages().iter().flat_map(|turn| {
            let calls = items_at(turn, "tool_calls").iter();
            let arguments =
                calls.filter_map(|call| call.get("function")?.get("arguments")?.as_str());
            TEXTS.map(|key| text_at(turn, key)).into_iter().chain(arguments)
        });
        let schemas = ["tools", "response_format"].map(|key| text_at(self.0, key));
        self.texts().chain(others).chain(schemas).map(|text| text.chars().count()).sum()
    }

    /// About how many bytes a body that holds it has, to size a buffer.
    pub fn size_hint(self) -> usize {
        let texts: usize = self.texts().map(str::len).sum();
        1024 + 64 * self.messages().len() + texts + texts / 8 + text_at(self.0, "tools").len()
    }

    fn raw(self, key: &str) -> Option<&'a str> {
        self.0.get(key)?.as_str()
    }
}

fn role(turn: &Value) -> Option<&'static str> {
    let given = text_at(turn, "role");
    ROLES.into_iter().find(|role| *role == given)
}

fn content_texts(turn: &Value) -> impl Iterator<Item = &str> {
    let parts = items_at(turn, "content").iter().filter_map(|part| part.get("text")?.as_str());
    turn.get("content").and_then(Value::as_str).into_iter().chain(parts)
}

fn turn_text(turn: &Value) -> String {
    content_texts(turn).collect::<Vec<_>>().join("\n")
}

/// The members that are checked. The rest is skipped, so that a large schema costs no memory.
#[derive(Deserialize)]
struct Outline {
    #[serde(default)]
    r#type: String,
    function: Option<Function>,
    json_schema: Option<IgnoredAny>,
}

#[derive(Deserialize)]
struct Function {
    #[serde(default)]
    name: String,
}

fn embedded<T: DeserializeOwned>(
    name: &str,
    value: &Value,
    shape: &str,
) -> Result<T, RequestError> {
    let advice = "must be a string that holds its JSON, so that the order of its keys is kept";
    let text = value.as_str().ok_or_else(|| RequestError::new(name, advice))?;
    serde_json::from_str(text).map_err(|_| RequestError::new(name, format!("must be {shape}")))
}

fn check_tools(tools: &[Outline]) -> Result<(), RequestError> {
    let is_function = |tool: &Outline| {
        tool.r#type == "function"
            && tool.function.as_ref().is_some_and(|function| !function.name.is_empty())
    };
    match tools.iter().position(|tool| !is_function(tool)) {
        None => Ok(()),
        Some(index) => Err(RequestError::new(
            format!("tools[{index}]"),
            "must be of type function, with a name; the node runs no tool itself",
        )),
    }
}

fn check_format(format: &Outline) -> Result<(), RequestError> {
    let problem = match format.r#type.as_str() {
        "json_object" => return Ok(()),
        "json_schema" if format.json_schema.is_some() => return Ok(()),
        "json_schema" => "must hold its schema under json_schema",
        _ => "must be of type text, json_object or json_schema",
    };
    Err(RequestError::new("response_format", problem))
}

/// What is wrong with a turn. Its message follows the turn's place, as in `messages[2]`.
#[derive(Debug, thiserror::Error)]
enum TurnError {
    #[error("needs a role among {}", ROLES.join(", "))]
    Role,
    #[error("has a {0} that is not as Chat Completions writes it")]
    Member(String),
    #[error("needs a content")]
    NoContent,
    #[error("needs a tool_call_id")]
    NoToolCallId,
}

fn check_turn(turn: &Value) -> Result<(), TurnError> {
    let role = role(turn).ok_or(TurnError::Role)?;
    for (key, value) in turn.as_object().into_iter().flat_map(Map::iter) {
        let fits = match (key.as_str(), value) {
            ("role", _) | ("content", Value::String(_) | Value::Null) => true,
            ("content", Value::Array(parts)) => parts.iter().all(is_part),
            ("tool_calls", Value::Array(calls)) => calls.iter().all(is_call),
            ("reasoning_details", Value::Array(_)) | ("prefix", Value::Bool(_)) => true,
            (key, value) => TEXTS.contains(&key) && value.is_string(),
        };
        if !fits {
            return Err(TurnError::Member(vin_support::text::excerpt(key, 48)));
        }
    }
    if role != "assistant" && turn.get("content").is_none_or(Value::is_null) {
        return Err(TurnError::NoContent);
    }
    if role == "tool" && turn.get("tool_call_id").is_none() {
        return Err(TurnError::NoToolCallId);
    }
    Ok(())
}

fn is_part(part: &Value) -> bool {
    let kind = text_at(part, "type");
    // A server might act on a further member, such as a second address.
    let body = part.get(kind).filter(|_| part.as_object().is_some_and(|all| all.len() == 2));
    match kind {
        "text" | "refusal" => body.is_some_and(Value::is_string),
        "image_url" => body.is_some_and(|image| is_inline_image(text_at(image, "url"))),
        _ => false,
    }
}

fn is_call(call: &Value) -> bool {
    let has = |pointer| call.pointer(pointer).is_some_and(Value::is_string);
    ["/id", "/function/name", "/function/arguments"].into_iter().all(has)
}

/// Any other URL commits to no bytes, and a backend would fetch it from its operator's network.
pub(crate) fn is_inline_image(url: &str) -> bool {
    let head = url.strip_prefix("data:image/").and_then(|rest| rest.split_once(','));
    head.is_some_and(|(kind, _)| kind.ends_with(";base64"))
}
