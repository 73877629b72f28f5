//! Taking a request in: the rate limit, then a body of bounded size in bounded time.

use std::net::SocketAddr;

use axum::extract::{ConnectInfo, Query, Request};
use axum::http::header::CONTENT_LENGTH;
use axum::http::{HeaderMap, StatusCode, Uri};
use bytes::Bytes;
use http_body_util::{BodyExt, LengthLimitError, Limited};
use serde::de::DeserializeOwned;
use serde_json::Value;
use vin_core::json::JsonError;

use super::Api;
use crate::error::ApiError;

impl Api {
    pub(super) async fn take(&self, request: Request) -> Result<(HeaderMap, Bytes), ApiError> {
        let (head, body) = request.into_parts();
        if let Some(ConnectInfo(peer)) = head.extensions.get::<ConnectInfo<SocketAddr>>() {
            self.limiter.admit(peer.ip(), &head.headers)?;
        }
        let limit = self.options.max_body;
        let too_large = || {
            ApiError::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                "body_too_large",
                format!("the body must be at most {limit} bytes"),
            )
        };
        let declared = head.headers.get(CONTENT_LENGTH).and_then(|length| length.to_str().ok()?.parse::<usize>().ok());
        if declared.is_some_and(|length| length > limit) {
            return Err(too_large());
        }
        match tokio::time::timeout(self.request_timeout, Limited::new(body, limit).collect()).await {
            Ok(Ok(body)) => Ok((head.headers, body.to_bytes())),
            Ok(Err(error)) if error.is::<LengthLimitError>() => Err(too_large()),
            Ok(Err(_)) => Err(ApiError::invalid("the body broke off")),
            Err(_) => {
                let message = format!("the body did not arrive within {:?}", self.request_timeout);
                Err(ApiError::new(StatusCode::REQUEST_TIMEOUT, "request_timeout", message))
            }
        }
    }
}

/// A body as strict JSON. People post files as they saved them, so a byte-order mark or UTF-16 is decoded first.
pub(super) fn parse(body: &[u8]) -> Result<Value, JsonError> {
    match body {
        [b'{', second, ..] if *second != 0 => vin_core::json::parse(body),
        _ => vin_core::json::parse(vin_support::files::decode(body).map_err(JsonError::Syntax)?.as_bytes()),
    }
}

/// Whether a body is what directories send to learn a route's price.
pub(super) fn is_probe(body: &[u8]) -> bool {
    body.iter().filter(|byte| !byte.is_ascii_whitespace()).eq(b"{}") || body.trim_ascii().is_empty()
}

pub(super) fn query<T: DeserializeOwned>(uri: &Uri) -> Result<T, ApiError> {
    Query::try_from_uri(uri).map(|query| query.0).map_err(|error| ApiError::invalid(error.body_text()))
}
