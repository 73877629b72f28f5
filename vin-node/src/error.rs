//! Every refusal that the node gives over HTTP.

use axum::Json;
use axum::http::header::RETRY_AFTER;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};
use vin_policies::AdmitError;
use vin_store::StoreError;
use vin_x402::{Refusal, SaleError};

/// As a response, `{"error": CODE, "message": TEXT}`.
#[derive(Debug)]
pub(crate) struct ApiError(Box<Parts>);

#[derive(Debug)]
struct Parts {
    status: StatusCode,
    headers: HeaderMap,
    body: Value,
    param: Option<String>,
}

impl ApiError {
    pub(crate) fn new(status: StatusCode, code: &str, message: impl ToString) -> Self {
        let body = json!({"error": code, "message": message.to_string()});
        Self(Box::new(Parts { status, headers: HeaderMap::new(), body, param: None }))
    }

    pub(crate) fn invalid(message: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "invalid_request", message)
    }

    /// The message must hold no prompt, output or secret: it is logged as well as sent.
    pub(crate) fn generation_failed(message: impl ToString) -> Self {
        let message = message.to_string();
        tracing::warn!(cause = message, "generation failed");
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, "generation_failed", message)
    }

    pub(crate) fn unavailable(code: &str, message: impl ToString) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, code, message).retry_after(2)
    }

    pub(crate) fn rate_limited(message: impl ToString, wait: std::time::Duration) -> Self {
        Self::new(StatusCode::TOO_MANY_REQUESTS, "rate_limited", message)
            .retry_after(wait.as_secs() + 1)
    }

    pub(crate) fn retry_after(mut self, seconds: u64) -> Self {
        self.0.headers.insert(RETRY_AFTER, seconds.into());
        self
    }

    /// Names the parameter at fault, for OpenAI's `param`.
    pub(crate) fn about(mut self, param: &str) -> Self {
        self.0.param = Some(param.to_owned());
        self
    }

    /// The same refusal with OpenAI's `error` object. A 402 keeps its offers beside it.
    pub(crate) fn in_openai_shape(mut self) -> Self {
        let Parts { status, body, param, .. } = &mut *self.0;
        let kind = match status.as_u16() {
            402 => "payment_required",
            429 => "rate_limit_error",
            500.. => "server_error",
            _ => "invalid_request_error",
        };
        if let Some(body) = body.as_object_mut() {
            let error = json!({"message": body.remove("message"), "type": kind, "param": param, "code": body.get("error")});
            body.insert("error".to_owned(), error);
        }
        self
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        (self.0.status, self.0.headers, Json(self.0.body)).into_response()
    }
}

impl From<AdmitError> for ApiError {
    fn from(error: AdmitError) -> Self {
        match error {
            AdmitError::Unsupported(_) => {
                Self::new(StatusCode::FORBIDDEN, "policy_not_supported", error)
            }
            _ => Self::invalid(error),
        }
    }
}

impl From<StoreError> for ApiError {
    fn from(error: StoreError) -> Self {
        tracing::error!(%error, "a request could not use the store");
        Self::unavailable("store_unavailable", "the node cannot use its store; try again later")
    }
}

impl From<Refusal> for ApiError {
    fn from(refusal: Refusal) -> Self {
        Self(Box::new(Parts {
            status: refusal.status(),
            headers: refusal.headers().clone(),
            body: refusal.body(),
            param: None,
        }))
    }
}

impl From<SaleError<Self>> for ApiError {
    fn from(error: SaleError<Self>) -> Self {
        match error {
            SaleError::Work(error) => error,
            SaleError::Refused(refusal) => refusal.into(),
        }
    }
}
