//! Every refusal that the node gives over HTTP.

use axum::Json;
use axum::http::header::{CONTENT_TYPE, RETRY_AFTER};
use axum::http::{HeaderMap, HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};
use vin_chat::{Dialect, ErrorReply, RequestError};
use vin_core::Estimate;
use vin_policies::AdmitError;
use vin_store::StoreError;
use vin_x402::{Refusal, SaleError};

static PROBLEM: HeaderValue = HeaderValue::from_static("application/problem+json");

/// As a response, `{"error": CODE, "message": TEXT}`.
#[derive(Debug)]
pub(crate) struct ApiError(Box<Parts>);

#[derive(Debug)]
struct Parts {
    status: StatusCode,
    headers: HeaderMap,
    body: Value,
}

impl ApiError {
    pub(crate) fn new(status: StatusCode, code: &str, message: impl ToString) -> Self {
        let body = json!({"error": code, "message": message.to_string()});
        Self(Box::new(Parts { status, headers: HeaderMap::new(), body }))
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

    /// Agents shorten their history when they see this code, and some go by these words.
    pub(crate) fn too_long(cause: impl std::fmt::Display) -> Self {
        let message =
            format!("the prompt is too long, and exceeds the available context size: {cause}");
        Self::new(StatusCode::BAD_REQUEST, "context_length_exceeded", message)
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
        if let Some(body) = self.0.body.as_object_mut().filter(|_| !param.is_empty()) {
            body.insert("param".to_owned(), param.into());
        }
        self
    }

    /// Has a 402 say how its amount was reached.
    pub(crate) fn quoting(mut self, estimate: Option<Estimate>) -> Self {
        if self.0.status == StatusCode::PAYMENT_REQUIRED
            && let Some((body, estimate)) = self.0.body.as_object_mut().zip(estimate)
        {
            body.insert("quote".to_owned(), json!(estimate));
        }
        self
    }

    pub(crate) fn reply(&self) -> ErrorReply<'_> {
        let Parts { status, body, .. } = &*self.0;
        let text = |key| body.get(key).and_then(Value::as_str).unwrap_or_default();
        ErrorReply {
            status: status.as_u16(),
            code: text("error"),
            message: text("message"),
            param: body.get("param").and_then(Value::as_str),
        }
    }

    /// The same refusal as that dialect's clients read it. A 402 keeps its offers beside it.
    pub(crate) fn in_shape_of(mut self, dialect: Dialect) -> Self {
        if self.0.headers.get(CONTENT_TYPE) == Some(&PROBLEM) {
            return self;
        }
        let shaped = dialect.error(self.reply());
        if let Some(body) = self.0.body.as_object_mut() {
            body.shift_remove("message");
            body.shift_remove("param");
            body.extend(shaped);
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
            AdmitError::TooLong(cause) => Self::too_long(cause),
            _ => Self::invalid(error),
        }
    }
}

impl From<RequestError> for ApiError {
    fn from(error: RequestError) -> Self {
        Self::invalid(error.message).about(&error.param)
    }
}

impl From<vin_ehbp::Error> for ApiError {
    fn from(error: vin_ehbp::Error) -> Self {
        match error {
            // EHBP's clients fetch the key again when they see this shape.
            vin_ehbp::Error::WrongKey => {
                let message =
                    "the request is not encrypted to this node's key, which may have changed";
                let body = json!({
                    "type": vin_ehbp::WRONG_KEY_PROBLEM, "title": message,
                    "error": "wrong_encryption_key", "message": message,
                });
                let headers = HeaderMap::from_iter([(CONTENT_TYPE, PROBLEM.clone())]);
                Self(Box::new(Parts { status: StatusCode::UNPROCESSABLE_ENTITY, headers, body }))
            }
            vin_ehbp::Error::Random => Self::unavailable("overloaded", error),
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
