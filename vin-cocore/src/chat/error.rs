//! Why there is no answer, by what the caller can do about it.

use std::fmt::Display;

/// The codes with which co/core says that no provider took the job.
const NO_WORK_ACCEPTED: [&str; 8] = [
    "no_providers_connected",
    "no_providers_for_country",
    "no_providers_for_version",
    "no_friends_available",
    "no_verified_providers",
    "no_pro_bono_providers",
    "provider_offline",
    "model_unavailable",
];

/// The codes with which it refuses a key.
const KEY_REFUSED: [&str; 2] = ["invalid_api_key", "onboarding_required"];

/// Why there is no answer. No variant holds the prompt or the provider's text.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ChatError {
    /// Nothing was sent, because co/core would not take it.
    #[error("{0}")]
    Request(&'static str),
    /// Nothing was sent, because co/core would drop this, refuse it or not commit to it.
    #[error("{member}{place} {problem}")]
    #[non_exhaustive]
    Unsupported {
        /// The request's top-level member.
        member: &'static str,
        /// The path within it, such as `[0].content[1]`.
        place: String,
        /// What is wrong, and what to send instead.
        problem: String,
    },
    /// The key's owner is no longer signed in to co/core.
    #[error("the co/core login behind the key has lapsed")]
    LoginLapsed,
    /// No connection was made.
    #[error("co/core is unreachable: {0}")]
    Unreachable(String),
    /// The connection broke, or the reply was too large.
    #[error("co/core's reply could not be read: {0}")]
    Transport(String),
    /// An HTTP error without co/core's error body.
    #[error("co/core answered HTTP {0}")]
    Status(u16),
    /// co/core sent an error, as a status or inside a stream.
    #[error("co/core refused the job ({code}): {message}")]
    Refused {
        /// co/core's code.
        code: String,
        /// The start of its message.
        message: String,
        /// Whether a provider had begun to answer.
        after_output: bool,
    },
    /// The reply does not have the shape of co/core's API.
    #[error("co/core's reply does not have the shape of its API")]
    Malformed,
    /// The reply ended without its terminal frame.
    #[error("co/core's reply was cut short")]
    CutShort,
    /// The provider's agent sent a refusal or an engine error in place of an answer.
    #[error("the co/core provider sent a refusal or an engine error in place of an answer")]
    ProviderFailed,
    /// The provider's machine had no room, and signed nothing, so nothing was billed.
    #[error("the co/core provider's engine is busy")]
    EngineBusy,
    /// The model called a tool, and no commitment covers tool calls.
    #[error("the model answered with a tool call, which no co/core receipt covers")]
    ToolCall,
    /// There is an answer, but nothing that signs it.
    #[error("the co/core provider published no receipt for its answer")]
    NoReceipt,
}

impl ChatError {
    /// Whether co/core took no work for want of a free provider, so that a later call may succeed.
    pub fn is_busy(&self) -> bool {
        matches!(self, Self::Refused { .. } | Self::EngineBusy) && self.is_safe_to_retry()
    }

    /// Whether every call will fail until the key's owner signs in again or replaces the key.
    pub fn is_key_refused(&self) -> bool {
        match self {
            Self::LoginLapsed | Self::Status(401) => true,
            Self::Refused { code, .. } => KEY_REFUSED.contains(&code.as_str()),
            _ => false,
        }
    }

    pub(super) fn unsupported(member: &'static str, place: impl Display, problem: &str) -> Self {
        Self::Unsupported { member, place: place.to_string(), problem: problem.to_owned() }
    }

    /// co/core has no idempotency key, so anything else could be billed twice.
    pub(super) fn is_safe_to_retry(&self) -> bool {
        match self {
            Self::Unreachable(_) | Self::EngineBusy => true,
            Self::Refused { code, after_output, .. } => {
                !after_output && NO_WORK_ACCEPTED.contains(&code.as_str())
            }
            _ => false,
        }
    }
}
