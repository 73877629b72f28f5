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
    Failed(String),
}

impl BackendError {
    pub(super) fn refused(cause: impl ToString) -> Self {
        Self::Refused { param: None, cause: cause.to_string() }
    }

    pub(crate) fn failed(cause: impl ToString) -> Self {
        Self::Failed(cause.to_string())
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
            BackendError::Failed(cause) => Self::generation_failed(cause),
        }
    }
}
