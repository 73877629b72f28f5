//! Why a backend gave no answer, by what the caller should do about it.

use axum::http::StatusCode;

use crate::error::ApiError;

/// Its texts are logged and sent to the caller, so they hold no prompt, output or secret.
#[derive(Debug)]
pub(crate) enum BackendError {
    /// Shorten the request. The text says by what it is known to be too long.
    TooLong(String),
    /// Change the request, in this member if one is named.
    Refused { param: Option<&'static str>, cause: String },
    /// Send it again, after so many seconds if the backend said.
    RateLimited(Option<u64>),
    /// The same, for a backend that has no room for anyone.
    Busy(Option<u64>),
    /// Nothing that the caller can put right.
    Failed(Failure),
}

#[derive(Debug, thiserror::Error)]
#[error("{text}")]
pub(crate) struct Failure {
    pub(crate) cause: Cause,
    pub(crate) text: String,
}

/// The kinds of failure that an operator tells apart.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Cause {
    Unreachable,
    Unauthorized,
    NotFound,
    Timeout,
    Busy,
    RateLimited,
    Refused,
    /// An error, or a reply that is broken or cannot be sold.
    BadAnswer,
}

impl Cause {
    pub(crate) fn with(self, text: impl ToString) -> Failure {
        Failure { cause: self, text: text.to_string() }
    }

    /// Whether a backend that works may answer so, if it has other calls.
    pub(crate) fn may_be_load(self) -> bool {
        matches!(self, Self::Busy | Self::RateLimited | Self::Timeout)
    }

    /// Its label in metrics and in `/ready`.
    pub(crate) fn code(self) -> &'static str {
        match self {
            Self::Unreachable => "unreachable",
            Self::Unauthorized => "unauthorized",
            Self::NotFound => "not_found",
            Self::Timeout => "timeout",
            Self::Busy => "busy",
            Self::RateLimited => "rate_limited",
            Self::Refused => "refused",
            Self::BadAnswer => "bad_answer",
        }
    }

    pub(crate) fn meaning(self) -> &'static str {
        match self {
            Self::Unreachable => "the backend cannot be reached",
            Self::Unauthorized => "the backend refuses the node's key or account",
            Self::NotFound => "the backend knows no such model",
            Self::Timeout => "the backend does not answer in time",
            Self::Busy => "the backend says that it is busy",
            Self::RateLimited => "the backend limits the node's rate",
            Self::Refused => "the backend refuses even a plain prompt",
            Self::BadAnswer => "the backend answers with an error",
        }
    }
}

impl BackendError {
    pub(super) fn refused(cause: impl ToString) -> Self {
        Self::Refused { param: None, cause: cause.to_string() }
    }

    pub(crate) fn failed(text: impl ToString) -> Self {
        Self::Failed(Cause::BadAnswer.with(text))
    }

    pub(crate) fn cause(&self) -> Cause {
        match self {
            Self::TooLong(_) | Self::Refused { .. } => Cause::Refused,
            Self::RateLimited(_) => Cause::RateLimited,
            Self::Busy(_) => Cause::Busy,
            Self::Failed(failure) => failure.cause,
        }
    }
}

impl From<BackendError> for ApiError {
    fn from(error: BackendError) -> Self {
        let later = |status, code, wait: Option<u64>| {
            tracing::warn!(code, "the backend is busy");
            let message = "the node's backend is busy; nothing was charged; try again";
            Self::new(status, code, message).retry_after(wait.unwrap_or(2))
        };
        match error {
            BackendError::TooLong(cause) => Self::too_long(cause),
            BackendError::Refused { param, cause } => {
                Self::invalid(cause).about(param.unwrap_or_default())
            }
            BackendError::RateLimited(wait) => {
                later(StatusCode::TOO_MANY_REQUESTS, "rate_limited", wait)
            }
            BackendError::Busy(wait) => later(StatusCode::SERVICE_UNAVAILABLE, "overloaded", wait),
            BackendError::Failed(failure) => Self::generation_failed(failure),
        }
    }
}
