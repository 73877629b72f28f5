//! What a client is told when there is no answer.

use std::fmt::Display;

use serde_json::{Value, json};
use vin_support::text::excerpt;

/// A request that cannot be served as it is written.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct RequestError {
    /// The top-level member at fault.
    pub param: String,
    /// What is wrong, and what to send instead.
    pub message: String,
}

impl RequestError {
    /// `place` is a path such as `messages[2].content`, and `problem` continues the sentence.
    pub fn new(place: impl Display, problem: impl Display) -> Self {
        let place = excerpt(&place.to_string(), 96);
        let param = place.split(['.', '[']).next().unwrap_or_default().to_owned();
        Self { param, message: format!("{place} {problem}") }
    }

    pub(crate) fn unsupported(place: impl Display) -> Self {
        Self::new(place, "is not supported here and would be ignored; leave it out")
    }
}

/// A refusal or a failure, before it takes a dialect's shape.
#[derive(Clone, Copy, Debug)]
pub struct ErrorReply<'a> {
    /// The HTTP status that it has, or would have had before the stream began.
    pub status: u16,
    /// For programs.
    pub code: &'a str,
    /// For people.
    pub message: &'a str,
    /// The parameter at fault.
    pub param: Option<&'a str>,
}

impl ErrorReply<'_> {
    pub(crate) fn for_openai(&self) -> Value {
        self.of_type(match self.status {
            402 => "payment_required",
            429 => "rate_limit_error",
            500.. => "server_error",
            _ => "invalid_request_error",
        })
    }

    pub(crate) fn for_anthropic(&self) -> Value {
        self.of_type(match self.status {
            402 => "billing_error",
            403 => "permission_error",
            404 => "not_found_error",
            413 => "request_too_large",
            429 => "rate_limit_error",
            503 => "overloaded_error",
            500.. => "api_error",
            _ => "invalid_request_error",
        })
    }

    fn of_type(&self, kind: &str) -> Value {
        json!({"message": self.message, "type": kind, "param": self.param, "code": self.code})
    }
}
