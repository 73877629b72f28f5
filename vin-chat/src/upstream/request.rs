//! The body of a call.

use crate::writer::write_json;
use serde_json::{Map, Value};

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

impl Body<'_> {
    /// Its JSON. The conversation must have passed [`Conversation::check`].
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(self.conversation.size_hint());
        out.extend_from_slice(br#"{"model":"#);
        write_json(&mut out, &self.model.into());
        out.extend_from_slice(br#","messages":["#);
        for (index, turn) in self.conversation.messages().iter().enumerate() {
            if index > 0 {
                out.push(b',');
            }
            write_json(&mut out, self.respelled(turn).as_ref().unwrap_or(turn));
        }
        out.push(b']');
        let mut add = |name: &str, json: &str| {
            [",\"", name, "\":", json]
                .iter()
                .for_each(|part| out.extend_from_slice(part.as_bytes()));
        };
        self.conversation.tools().into_iter().for_each(|tools| add("tools", tools));
        self.conversation
            .response_format()
            .into_iter()
            .for_each(|format| add("response_format", format));
        add("stream", if self.is_streamed { "true" } else { "false" });
        if self.is_streamed {
            add("stream_options", r#"{"include_usage":true}"#);
        }
        // The reader applies `echo: false`, which most servers do not know.
        for (name, value) in
            self.params.iter().filter(|(name, value)| *name != ECHO || **value == true)
        {
            add(name, &value.to_string());
        }
        out.push(b'}');
        out
    }

    /// The turn with its reasoning under the server's name, if that changes it.
    fn respelled(&self, turn: &Value) -> Option<Value> {
        let reasoning = turn.get("reasoning_content")?;
        if self.spelling == Some(Spelling::ReasoningContent) {
            return None;
        }
        let mut members = turn.as_object()?.clone();
        members.insert("reasoning".to_owned(), reasoning.clone());
        if self.spelling == Some(Spelling::Reasoning) {
            members.shift_remove("reasoning_content");
        }
        Some(members.into())
    }
}
