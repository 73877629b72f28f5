//! What the three dialects' requests have in common, and the action request that they become.
//!
//! A reply without its request is verified by translating the client's body again. So the
//! translation of a body that was once served must not change.

use serde_json::{Map, Value};
use vin_core::ActionRequest;

use crate::conversation::{Conversation, is_inline_image};
use crate::error::RequestError;
use crate::fields::{Fields, object};
use crate::params;

/// The id of the built-in policy that passes a conversation and its answer on unchanged.
pub const POLICY: &str = "C0_CHAT_V1";

/// A client's request, translated.
#[derive(Debug)]
pub struct Call {
    /// What the receipt will commit to.
    pub request: ActionRequest,
    /// How the client wants its answer.
    pub delivery: Delivery,
}

/// The part of a request that changes the reply's form and not the answer.
#[derive(Clone, Copy, Debug, Default)]
pub struct Delivery {
    /// Whether the reply is server-sent events.
    pub is_streamed: bool,
    /// Whether a Chat Completions stream ends with a chunk of token counts.
    pub has_usage_chunk: bool,
}

/// A request while it is being translated.
#[derive(Default)]
pub(crate) struct CallBuilder {
    pub(crate) messages: Vec<Value>,
    pub(crate) tools: Vec<Value>,
    pub(crate) response_format: Option<Value>,
    pub(crate) delivery: Delivery,
    model: Value,
    params: Map<String, Value>,
}

impl CallBuilder {
    /// Takes a top-level member that means the same in every dialect.
    pub(crate) fn member(&mut self, name: &str, value: Value) -> Result<(), RequestError> {
        match name {
            "model" => self.model = value,
            "stream" => {
                let wrong = || RequestError::new(name, "must be true or false");
                self.delivery.is_streamed = value.as_bool().ok_or_else(wrong)?;
            }
            "n" | "modalities" | "background" | "logprobs" if params::is_neutral(name, &value) => {}
            "n" => return Err(RequestError::new(name, "must be 1; a receipt signs one answer")),
            _ if params::is_hint(name) => self.hint(name, value),
            _ => self.param(name, name, value)?,
        }
        Ok(())
    }

    /// Sets the parameter `name`, which the client calls `written`.
    pub(crate) fn param(
        &mut self,
        written: &str,
        name: &str,
        value: Value,
    ) -> Result<(), RequestError> {
        if name == "stop" && params::is_neutral(name, &value) {
            return Ok(());
        }
        let value = params::check(written, name, &value)?;
        match self.params.insert(name.to_owned(), value.clone()) {
            Some(earlier) if earlier != value => {
                Err(RequestError::new(written, "is given under two names; keep one"))
            }
            _ => Ok(()),
        }
    }

    /// Sets a parameter, unless the client has stated it outright.
    pub(crate) fn suggest(&mut self, name: &str, value: Value) {
        self.params.entry(name).or_insert(value);
    }

    /// As [`Self::param`], over whatever was suggested.
    pub(crate) fn overrule(
        &mut self,
        written: &str,
        name: &str,
        value: Value,
    ) -> Result<(), RequestError> {
        self.params.shift_remove(name);
        self.param(written, name, value)
    }

    pub(crate) fn hint(&mut self, name: &str, value: Value) {
        self.params.insert(name.to_owned(), value);
    }

    pub(crate) fn finish(mut self, request_id: &str) -> Result<Call, RequestError> {
        if self.tools.is_empty() {
            // Servers refuse these two without tools, where they change nothing.
            self.params.shift_remove("parallel_tool_calls");
            let choice = self.params.shift_remove("tool_choice");
            if choice.is_some_and(|choice| choice != "none" && choice != "auto") {
                return Err(RequestError::new(
                    "tool_choice",
                    "demands a call, but there are no tools",
                ));
            }
        }
        let tools = Some(self.tools).filter(|tools| !tools.is_empty()).map(Value::from);
        let as_text = |json: Option<Value>| json.map(|json| json.to_string()).into();
        let inputs = object([
            ("messages", self.messages.into()),
            ("tools", as_text(tools)),
            ("response_format", as_text(self.response_format)),
        ]);
        Conversation::of(&inputs).check()?;
        let request = ActionRequest::from_value(object([
            ("schema", "vin.action_request.v0".into()),
            ("request_id", request_id.into()),
            ("action_type", "generic".into()),
            ("policy_id", POLICY.into()),
            ("inputs", inputs),
            ("llm", object([("model_id", self.model), ("params", self.params.into())])),
        ]));
        let request = request
            .map_err(|error| RequestError { param: String::new(), message: error.to_string() })?;
        Ok(Call { request, delivery: self.delivery })
    }
}

pub(crate) fn turn(role: &str, content: Value) -> Value {
    object([("role", role.into()), ("content", content)])
}

pub(crate) fn tool_result(call_id: String, content: Value) -> Value {
    object([("role", "tool".into()), ("tool_call_id", call_id.into()), ("content", content)])
}

pub(crate) fn text_part(text: String) -> Value {
    object([("type", "text".into()), ("text", text.into())])
}

/// `source` holds the image under `key`, and perhaps its `detail`.
pub(crate) fn image_part(
    source: &mut Fields,
    key: &str,
    url: String,
) -> Result<Value, RequestError> {
    if !is_inline_image(&url) {
        let advice =
            "must be the image itself, as data:image/TYPE;base64,…; the node fetches nothing";
        return Err(source.wrong(key, advice));
    }
    let image = object([("url", url.into()), ("detail", source.optional_text("detail")?.into())]);
    Ok(object([("type", "image_url".into()), ("image_url", image)]))
}

/// Parts as a turn's content. A lone text becomes a string, which every server takes.
pub(crate) fn content(mut parts: Vec<Value>) -> Value {
    match parts.as_mut_slice() {
        [] => "".into(),
        [only] => only.get_mut("text").map(Value::take).unwrap_or_else(|| parts.into()),
        _ => parts.into(),
    }
}

/// A tool in Chat Completions' shape, from its function's members.
pub(crate) fn function_tool(function: Value) -> Value {
    object([("type", "function".into()), ("function", function)])
}
