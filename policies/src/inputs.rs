//! The shape that a policy gives its inputs.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::{Map, Value, json};

use crate::prompt::{ConversationError, Message, ROLES};

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Input {
    #[serde(rename = "type")]
    kind: Kind,
    #[serde(default)]
    pub(crate) required: bool,
    description: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Kind {
    Any,
    String,
    Number,
    Boolean,
    Array,
    Object,
    Messages,
}

impl Input {
    /// Some value of its type.
    pub(crate) fn sample(&self) -> Value {
        match self.kind {
            Kind::Any | Kind::String => json!("text"),
            Kind::Number => json!(1),
            Kind::Boolean => json!(true),
            Kind::Array => json!(["text"]),
            Kind::Object => json!({"key": "text"}),
            Kind::Messages => json!([{"role": "user", "content": "text"}]),
        }
    }

    pub(crate) fn is_conversation(&self) -> bool {
        self.kind == Kind::Messages
    }
}

impl Kind {
    /// Its type in JSON Schema.
    fn json_type(self) -> Option<&'static str> {
        match self {
            Self::Any => None,
            Self::String => Some("string"),
            Self::Number => Some("number"),
            Self::Boolean => Some("boolean"),
            Self::Array | Self::Messages => Some("array"),
            Self::Object => Some("object"),
        }
    }

    fn fits(self, value: &Value) -> bool {
        match self {
            Self::Any => true,
            Self::String => value.is_string(),
            Self::Number => value.is_number(),
            Self::Boolean => value.is_boolean(),
            Self::Array | Self::Messages => value.is_array(),
            Self::Object => value.is_object(),
        }
    }
}

/// How a request's inputs differ from those that its policy declares.
#[derive(Debug, thiserror::Error)]
pub(crate) enum InputError {
    #[error("inputs must be a JSON object")]
    NotAnObject,
    #[error("inputs.{0} is missing")]
    Missing(String),
    #[error("inputs.{name} must be of type {expected}")]
    WrongType { name: String, expected: &'static str },
    #[error(transparent)]
    Conversation(#[from] ConversationError),
}

/// Checks the declared inputs, and returns the conversation among them, which is empty if there is none.
pub(crate) fn check(
    declared: &BTreeMap<String, Input>,
    inputs: &Value,
) -> Result<Vec<Message>, InputError> {
    let inputs = inputs.as_object().ok_or(InputError::NotAnObject)?;
    let mut conversation = Vec::new();
    for (name, input) in declared {
        match inputs.get(name).filter(|value| !value.is_null()) {
            None if input.required => return Err(InputError::Missing(name.clone())),
            Some(value) if !input.kind.fits(value) => {
                let expected = input.kind.json_type().unwrap_or_default();
                return Err(InputError::WrongType { name: name.clone(), expected });
            }
            Some(Value::Array(turns)) if input.is_conversation() => {
                conversation = Message::conversation(name, turns)?
            }
            _ => {}
        }
    }
    Ok(conversation)
}

pub(crate) fn json_schema(declared: &BTreeMap<String, Input>) -> Value {
    let property = |input: &Input| {
        let turn = json!({"type": "object", "required": ["role", "content"], "properties": {"role": {"enum": ROLES}}});
        let members = [
            ("type", input.kind.json_type().map(Value::from)),
            ("description", input.description.as_deref().map(Value::from)),
            ("items", input.is_conversation().then_some(turn)),
        ];
        members.into_iter().filter_map(|(key, value)| Some((key, value?))).collect()
    };
    let properties: Map<_, _> =
        declared.iter().map(|(name, input)| (name.clone(), property(input))).collect();
    let required: Vec<_> =
        declared.iter().filter(|(_, input)| input.required).map(|(name, _)| name).collect();
    json!({"type": "object", "properties": properties, "required": required})
}
