//! A model's message, the pieces in which it arrives, and the output that a receipt signs for it.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use vin_core::Output;
use vin_core::json::canonical;

use crate::fields::{items_at, object, text_at};

/// No text under the chat policy has more. JSON in a longer one is a stranger's, and is not parsed.
pub(crate) const MAX_TEXT_BYTES: usize = 4_000_000;

/// What a model wrote. Every text is byte for byte as it came.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Message {
    /// The answer.
    pub content: String,
    /// What it thought first.
    pub reasoning: String,
    /// OpenRouter's form of the reasoning, which some of its providers need to be sent back.
    pub reasoning_details: Vec<Value>,
    /// Why it would not answer.
    pub refusal: String,
    /// The tools that it wants run.
    pub tool_calls: Vec<ToolCall>,
}

/// One call of a function.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ToolCall {
    /// What the result will name.
    pub id: String,
    /// The function.
    pub name: String,
    /// JSON, unless the model erred or was cut short.
    pub arguments: String,
}

/// The next piece of a message.
#[derive(Clone, Debug, PartialEq)]
pub enum Delta {
    /// More of the answer. It is empty where the tokens went to the reasoning or to a call.
    Text {
        /// The text.
        text: String,
        /// The tokens that came with it.
        logprobs: Vec<Logprob>,
    },
    /// More of the reasoning.
    Reasoning(String),
    /// An entry of `reasoning_details`, or more of the last one.
    ReasoningDetail(Value),
    /// More of the refusal.
    Refusal(String),
    /// One more call, so far without arguments.
    Call {
        /// What the result will name.
        id: String,
        /// The function.
        name: String,
    },
    /// More of a call's arguments.
    Arguments {
        /// Which call, counted from 0.
        index: usize,
        /// The text.
        text: String,
    },
}

/// How likely one token was.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Logprob {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    id: Option<u32>,
    token: String,
    /// Null for minus infinity.
    logprob: Option<f64>,
    bytes: Option<Vec<u8>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    top_logprobs: Option<Vec<Logprob>>,
}

/// Why a model stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Finish {
    /// It had said all, or wrote a stop sequence.
    Stop,
    /// It reached `max_tokens` or the end of its context.
    Length,
    /// It waits for its tools' results.
    ToolCalls,
    /// The backend's filter withheld the rest.
    ContentFilter,
    /// The backend ended the answer, and nothing shows whether it is whole.
    Unknown,
}

impl Message {
    /// Adds the next piece.
    pub fn push(&mut self, delta: &Delta) {
        match delta {
            Delta::Text { text, .. } => self.content.push_str(text),
            Delta::Reasoning(text) => self.reasoning.push_str(text),
            Delta::ReasoningDetail(detail) => self.push_detail(detail),
            Delta::Refusal(text) => self.refusal.push_str(text),
            Delta::Call { id, name } => self.tool_calls.push(ToolCall {
                id: id.clone(),
                name: name.clone(),
                arguments: String::new(),
            }),
            Delta::Arguments { index, text } => {
                if let Some(call) = self.tool_calls.get_mut(*index) {
                    call.arguments.push_str(text);
                }
            }
        }
    }

    /// The message in as few pieces as it can have.
    pub fn deltas(&self, logprobs: &[Logprob]) -> Vec<Delta> {
        let mut deltas = vec![Delta::Reasoning(self.reasoning.clone())];
        deltas.extend(self.reasoning_details.iter().cloned().map(Delta::ReasoningDetail));
        deltas.push(Delta::Text { text: self.content.clone(), logprobs: logprobs.to_vec() });
        deltas.push(Delta::Refusal(self.refusal.clone()));
        for (index, call) in self.tool_calls.iter().enumerate() {
            deltas.push(Delta::Call { id: call.id.clone(), name: call.name.clone() });
            deltas.push(Delta::Arguments { index, text: call.arguments.clone() });
        }
        deltas.retain(|delta| delta.size() > 0);
        deltas
    }

    /// What the receipt signs. `clean_text` is the content. So is `text`, unless the message holds
    /// more: then it is the canonical JSON of the whole message.
    pub fn into_output(self) -> Output {
        let whole = (!self.is_plain()).then(|| canonical(&self.to_json()));
        let mut output = Output::plain(self.content);
        if let Some(whole) = whole {
            output.text = String::from_utf8_lossy(&whole).into_owned();
        }
        output
    }

    /// The message that an output holds. Any output but that of a whole message is a plain text.
    pub fn of_output(output: &Output) -> Self {
        let whole = || {
            let message = Self::from_json(&serde_json::from_str(&output.text).ok()?);
            let is_its_form = canonical(&message.to_json()) == output.text.as_bytes();
            (is_its_form && message.content == output.clean_text).then_some(message)
        };
        let may_be_whole = output.text != output.clean_text && output.text.len() <= MAX_TEXT_BYTES;
        let whole = may_be_whole.then(whole).flatten();
        whole.unwrap_or_else(|| Self { content: output.clean_text.clone(), ..Self::default() })
    }

    /// Whether it is a text and nothing more.
    pub fn is_plain(&self) -> bool {
        self.reasoning.is_empty()
            && self.reasoning_details.is_empty()
            && self.refusal.is_empty()
            && self.tool_calls.is_empty()
    }

    /// As Chat Completions writes it. Receipts sign this form, so it cannot change.
    pub(crate) fn to_json(&self) -> Value {
        let text = |text: &str| if text.is_empty() { Value::Null } else { text.into() };
        let list = |items: Vec<Value>| if items.is_empty() { Value::Null } else { items.into() };
        object([
            ("role", "assistant".into()),
            ("content", self.content.as_str().into()),
            ("reasoning_content", text(&self.reasoning)),
            ("reasoning_details", list(self.reasoning_details.clone())),
            ("refusal", text(&self.refusal)),
            ("tool_calls", list(self.tool_calls.iter().cloned().map(Value::from).collect())),
        ])
    }

    fn from_json(json: &Value) -> Self {
        let call = |call: &Value| {
            let function = call.get("function").unwrap_or(&Value::Null);
            ToolCall {
                id: text_at(call, "id").to_owned(),
                name: text_at(function, "name").to_owned(),
                arguments: text_at(function, "arguments").to_owned(),
            }
        };
        Self {
            content: text_at(json, "content").to_owned(),
            reasoning: text_at(json, "reasoning_content").to_owned(),
            reasoning_details: items_at(json, "reasoning_details").to_vec(),
            refusal: text_at(json, "refusal").to_owned(),
            tool_calls: items_at(json, "tool_calls").iter().map(call).collect(),
        }
    }

    /// A stream sends one entry's text in pieces, each under its type and index, and its signature last.
    fn push_detail(&mut self, detail: &Value) {
        let is_same = |last: &&mut Value| {
            matches!(text_at(detail, "type"), "reasoning.text" | "reasoning.summary")
                && detail.get("index").is_some_and(Value::is_number)
                && ["type", "index"].iter().all(|key| last.get(key) == detail.get(key))
                && text_at(last, "signature").is_empty()
        };
        let last = self.reasoning_details.last_mut().filter(is_same).and_then(Value::as_object_mut);
        let Some((last, more)) = last.zip(detail.as_object()) else {
            return self.reasoning_details.push(detail.clone());
        };
        for (key, value) in more.iter().filter(|(_, value)| !value.is_null()) {
            match (key.as_str(), last.get_mut(key), value) {
                ("text" | "summary", Some(Value::String(text)), Value::String(piece)) => {
                    text.push_str(piece);
                }
                _ => drop(last.insert(key.clone(), value.clone())),
            }
        }
    }
}

impl From<ToolCall> for Value {
    fn from(call: ToolCall) -> Self {
        let function = object([("name", call.name.into()), ("arguments", call.arguments.into())]);
        object([("id", call.id.into()), ("type", "function".into()), ("function", function)])
    }
}

impl Delta {
    /// More of the answer, without log probabilities.
    pub fn text(text: impl Into<String>) -> Self {
        Self::Text { text: text.into(), logprobs: Vec::new() }
    }

    /// About how many bytes it adds to a reply.
    pub fn size(&self) -> usize {
        match self {
            Self::Text { text, logprobs } => text.len() + Logprob::size_of(logprobs),
            Self::Reasoning(text) | Self::Refusal(text) | Self::Arguments { text, .. } => {
                text.len()
            }
            Self::ReasoningDetail(detail) => detail.to_string().len(),
            Self::Call { id, name } => 64 + id.len() + name.len(),
        }
    }
}

impl Logprob {
    fn size_of(all: &[Self]) -> usize {
        let size = |one: &Self| {
            let own = 64 + one.token.len() + 4 * one.bytes.as_ref().map_or(0, Vec::len);
            own + Self::size_of(one.top_logprobs.as_deref().unwrap_or_default())
        };
        all.iter().map(size).sum()
    }
}

impl Finish {
    /// Its name in Chat Completions and in the provenance.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Stop => "stop",
            Self::Length => "length",
            Self::ToolCalls => "tool_calls",
            Self::ContentFilter => "content_filter",
            Self::Unknown => "unknown",
        }
    }

    /// Reads any server's name for it. One that is not known may mean that the answer broke off.
    pub fn from_name(name: &str) -> Option<Self> {
        Some(match name.to_ascii_lowercase().as_str() {
            "stop" | "eos" | "eos_token" | "stop_sequence" | "end_turn" => Self::Stop,
            "length" | "model_length" | "max_tokens" => Self::Length,
            "tool_calls" | "tool_use" | "function_call" => Self::ToolCalls,
            "content_filter" => Self::ContentFilter,
            _ => return None,
        })
    }

    /// Reads what a provenance says. Only a node may call a finish unknown: a server's would hide a failure.
    pub(crate) fn from_signed(name: &str) -> Option<Self> {
        Self::from_name(name).or((name == Self::Unknown.as_str()).then_some(Self::Unknown))
    }

    /// Whether the model is known to have had more to say.
    pub fn is_cut(self) -> bool {
        matches!(self, Self::Length | Self::ContentFilter)
    }
}
