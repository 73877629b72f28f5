//! The three APIs that clients speak.

use serde_json::{Map, Value};
use vin_core::ActionRequest;

use crate::answer::{Answer, Head};
use crate::call::{Call, CallBuilder, Delivery};
use crate::error::{ErrorReply, RequestError};
use crate::stream::EventStream;
use crate::{chat, messages, responses};

/// An API for asking a model.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    /// OpenAI's Chat Completions.
    Chat,
    /// OpenAI's Responses.
    Responses,
    /// Anthropic's Messages.
    Messages,
}

impl Dialect {
    /// Every dialect.
    pub const ALL: [Self; 3] = [Self::Chat, Self::Responses, Self::Messages];

    /// Where its clients post.
    pub const fn route(self) -> &'static str {
        match self {
            Self::Chat => "/v1/chat/completions",
            Self::Responses => "/v1/responses",
            Self::Messages => "/v1/messages",
        }
    }

    /// Turns a body into an action request under the chat policy.
    ///
    /// Whatever would change the answer and cannot be passed on is refused by name.
    pub fn translate(self, body: Value, request_id: &str) -> Result<Call, RequestError> {
        let Value::Object(members) = body else {
            let message = "the body must be a JSON object".to_owned();
            return Err(RequestError { param: String::new(), message });
        };
        let conversation = if self == Self::Responses { "input" } else { "messages" };
        let is_given =
            |value: &Value| !value.is_null() && value.as_array().is_none_or(|all| !all.is_empty());
        let has_conversation = members.get(conversation).is_some_and(is_given);
        let mut builder = CallBuilder::default();
        for (name, value) in members.into_iter().filter(|(_, value)| !value.is_null()) {
            match self {
                Self::Chat => chat::take(&mut builder, &name, value),
                Self::Responses => responses::take(&mut builder, &name, value),
                Self::Messages => messages::take(&mut builder, &name, value),
            }?;
        }
        if !has_conversation {
            return Err(RequestError::new(conversation, "is missing or empty"));
        }
        builder.finish(request_id)
    }

    /// The members of an error's body.
    pub fn error(self, error: ErrorReply<'_>) -> Map<String, Value> {
        match self {
            Self::Chat | Self::Responses => Map::from_iter([("error".into(), error.for_openai())]),
            Self::Messages => Map::from_iter([
                ("type".into(), "error".into()),
                ("error".into(), error.for_anthropic()),
            ]),
        }
    }

    /// The reply that is not streamed, without its bundle.
    pub(crate) fn whole(self, request: &ActionRequest, answer: &Answer) -> Value {
        match self {
            Self::Chat => chat::completion(answer),
            Self::Responses => responses::response(request, answer),
            Self::Messages => messages::message(answer),
        }
    }

    pub(crate) fn stream(
        self,
        request: &ActionRequest,
        delivery: Delivery,
        head: Head,
    ) -> Box<dyn EventStream> {
        match self {
            Self::Chat => Box::new(chat::Chunks::new(head, delivery)),
            Self::Responses => Box::new(responses::Events::new(head, request)),
            Self::Messages => Box::new(messages::Events::new(head)),
        }
    }
}
