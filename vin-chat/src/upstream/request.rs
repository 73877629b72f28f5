//! The body of a call.

use serde::Serialize;
use serde::ser::{SerializeMap, Serializer};
use serde_json::{Map, Value, json};

use crate::conversation::Conversation;
use crate::params::ECHO;

/// The name under which a server writes reasoning, and so reads it back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Spelling {
    /// llama.cpp and DeepSeek.
    ReasoningContent,
    /// vLLM, Ollama and OpenRouter.
    Reasoning,
}

/// A Chat Completions request. It borrows all that is large.
#[derive(Clone, Copy, Debug)]
pub struct Body<'a> {
    /// As the server calls it.
    pub model: &'a str,
    /// What the model is given.
    pub conversation: Conversation<'a>,
    /// Checked, and under the server's names.
    pub params: &'a Map<String, Value>,
    /// Whether to ask for server-sent events.
    pub is_streamed: bool,
    /// Earlier reasoning goes under both names until this is known.
    pub spelling: Option<Spelling>,
}

impl Serialize for Body<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let turns = self.conversation.messages().iter().map(|turn| Turn(turn, self.spelling));
        let mut body = serializer.serialize_map(None)?;
        body.serialize_entry("model", self.model)?;
        body.serialize_entry("messages", &turns.collect::<Vec<_>>())?;
        if let Some(tools) = self.conversation.tools() {
            body.serialize_entry("tools", tools)?;
        }
        if let Some(format) = self.conversation.response_format() {
            body.serialize_entry("response_format", format)?;
        }
        body.serialize_entry("stream", &self.is_streamed)?;
        if self.is_streamed {
            body.serialize_entry("stream_options", &json!({"include_usage": true}))?;
        }
        // The reader applies `echo: false`, which most servers do not know.
        for (name, value) in
            self.params.iter().filter(|(name, value)| *name != ECHO || **value == true)
        {
            body.serialize_entry(name, value)?;
        }
        body.end()
    }
}

struct Turn<'a>(&'a Value, Option<Spelling>);

impl Serialize for Turn<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Self(turn, spelling) = *self;
        let mut written = serializer.serialize_map(None)?;
        for (key, value) in turn.as_object().into_iter().flatten() {
            let is_reasoning = key == "reasoning_content";
            if !is_reasoning || spelling != Some(Spelling::Reasoning) {
                written.serialize_entry(key, value)?;
            }
            if is_reasoning && spelling != Some(Spelling::ReasoningContent) {
                written.serialize_entry("reasoning", value)?;
            }
        }
        written.end()
    }
}
