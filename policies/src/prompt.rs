//! What a model is given: any earlier turns of a conversation, then the rendered template as the user's turn.

use serde::Serialize;
use serde_json::{Value, json};
use vin_core::Digest;

pub(crate) const ROLES: [&str; 4] = ["system", "developer", "user", "assistant"];

/// One turn.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Message {
    /// `system`, `developer`, `user` or `assistant`; under the chat policy also `tool`.
    pub role: &'static str,
    /// Its text.
    pub content: String,
}

/// One or more turns. Under a policy with a template, the last is the user's.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Prompt {
    pub(crate) turns: Vec<Message>,
    /// Under the chat policy the model is given the inputs themselves, and the turns hold only
    /// their text.
    pub(crate) inputs_commitment: Option<Digest>,
}

impl Prompt {
    /// The turns, for a backend that takes a conversation.
    pub fn messages(&self) -> &[Message] {
        &self.turns
    }

    /// For a backend that takes one text: a lone turn as it is, or else one `role: content` line for each turn.
    pub fn text(&self) -> String {
        match self.turns.as_slice() {
            [only] => only.content.clone(),
            turns => turns
                .iter()
                .map(|turn| format!("{}: {}", turn.role, turn.content))
                .collect::<Vec<_>>()
                .join("\n"),
        }
    }

    /// The hash of the turns as canonical JSON, `[{"content", "role"}, …]`. Under the chat policy
    /// it is that of the inputs.
    pub fn hash(&self) -> Digest {
        self.inputs_commitment.unwrap_or_else(|| Digest::of_json(&json!(self.turns)))
    }
}

/// Why an input of type `messages` is refused.
#[derive(Debug, thiserror::Error)]
pub(crate) enum ConversationError {
    #[error("{name}[{index}]: {source}")]
    Turn { name: String, index: usize, source: TurnError },
    #[error("{name} must end with a turn whose role is \"user\"")]
    LastTurn { name: String },
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum TurnError {
    #[error("role must be one of {}", ROLES.join(", "))]
    Role,
    #[error("{0} is not supported")]
    Unsupported(&'static str),
    #[error("content must be a string or a list of text parts")]
    Content,
}

impl Message {
    /// Reads turns in OpenAI's shape. What a text model would never see is refused, not dropped.
    pub(crate) fn conversation(
        name: &str,
        turns: &[Value],
    ) -> Result<Vec<Self>, ConversationError> {
        let read = |(index, turn)| {
            Self::read(turn).map_err(|source| ConversationError::Turn {
                name: name.to_owned(),
                index,
                source,
            })
        };
        let messages = turns.iter().enumerate().map(read).collect::<Result<Vec<_>, _>>()?;
        match messages.last() {
            Some(last) if last.role == "user" => Ok(messages),
            _ => Err(ConversationError::LastTurn { name: name.to_owned() }),
        }
    }

    fn read(turn: &Value) -> Result<Self, TurnError> {
        let role =
            ROLES.into_iter().find(|role| turn.get("role").is_some_and(|given| given == role));
        let role = role.ok_or(TurnError::Role)?;
        let used =
            |key: &&str| turn.get(key).is_some_and(|value| !value.is_null() && *value != json!([]));
        if let Some(key) = ["name", "tool_calls", "function_call", "audio"].into_iter().find(used) {
            return Err(TurnError::Unsupported(key));
        }
        let content = match turn.get("content") {
            Some(Value::String(text)) => Some(text.clone()),
            Some(Value::Array(parts)) => {
                let texts = parts.iter().map(|part| part.get("text")?.as_str());
                texts.collect::<Option<Vec<_>>>().map(|texts| texts.join("\n"))
            }
            _ => None,
        };
        Ok(Self { role, content: content.ok_or(TurnError::Content)? })
    }
}
