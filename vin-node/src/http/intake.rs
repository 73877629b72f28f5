//! Taking a request in: the rate limit, then a body of bounded size in bounded time.

use std::net::SocketAddr;

use axum::extract::{ConnectInfo, Query, Request};
use axum::http::header::CONTENT_LENGTH;
use axum::http::{HeaderMap, HeaderValue, StatusCode, Uri};
use bytes::Bytes;
use http_body_util::{BodyExt, LengthLimitError, Limited};
use serde::de::DeserializeOwned;
use serde_json::Value;
use vin_core::json::JsonError;
use vin_x402::{Payment, Resource};

use super::Api;
use crate::error::ApiError;

impl Api {
    /// The headers and the JSON of a request to generate, and what it would buy. An unpaid empty request gets the price,
    /// where any other bad request gets 400.
    pub(super) async fn take_order(
        &self,
        request: Request,
        resource: &Resource,
        route: &str,
    ) -> Result<(HeaderMap, Resource, Value), ApiError> {
        let (mut headers, body) = self.take(request).await?;
        let resource = resource.at(&self.url(&headers, route));
        if let Some(gate) =
            self.node.gate.as_ref().filter(|_| is_probe(&body) && !Payment::is_present(&headers))
        {
            return Err(gate.challenge(&resource).into());
        }
        // As they come, they keep the connection's whole read buffer for as long as the generation takes.
        for value in headers.values_mut() {
            *value = HeaderValue::from_bytes(value.as_bytes()).map_err(ApiError::invalid)?;
        }
        Ok((headers, resource, parse(&body).map_err(ApiError::invalid)?))
    }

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
        let declared = head
            .headers
            .get(CONTENT_LENGTH)
            .and_then(|length| length.to_str().ok()?.parse::<usize>().ok());
        if declared.is_some_and(|length| length > limit) {
            return Err(too_large());
        }
        match tokio::time::timeout(self.request_timeout, Limited::new(body, limit).collect()).await
        {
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
        _ => vin_core::json::parse(
            vin_support::files::decode(body).map_err(JsonError::Syntax)?.as_bytes(),
        ),
    }
}

/// Whether a body is what directories send to learn a route's price.
fn is_probe(body: &[u8]) -> bool {
    body.iter().filter(|byte| !byte.is_ascii_whitespace()).eq(b"{}") || body.trim_ascii().is_empty()
}

pub(super) fn query<T: DeserializeOwned>(uri: &Uri) -> Result<T, ApiError> {
    Query::try_from_uri(uri)
        .map(|query| query.0)
        .map_err(|error| ApiError::invalid(error.body_text()))
}
