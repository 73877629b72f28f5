//! One log line, one id and one measurement for each request.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use axum::extract::Request;
use axum::http::{HeaderName, HeaderValue};
use axum::middleware::Next;
use axum::response::Response;
use tracing::Instrument;
use vin_chat::Dialect;

use super::api::State;
use super::resources::GENERATE;

pub(super) const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");

/// The routes that do work. The others are polled, so they share one label and are logged at debug level.
const WORKING: [&str; 6] = [
    GENERATE,
    Dialect::Chat.route(),
    Dialect::Responses.route(),
    Dialect::Messages.route(),
    "/v1/verify",
    "/v1/attestation",
];

static NEXT_ID: LazyLock<AtomicU64> = LazyLock::new(|| getrandom::u64().unwrap_or_default().into());

pub(super) async fn observe(api: State, request: Request, next: Next) -> Response {
    let (started, id) =
        (Instant::now(), format!("{:016x}", NEXT_ID.fetch_add(1, Ordering::Relaxed)));
    let route = WORKING.into_iter().find(|route| *route == request.uri().path());
    let span = tracing::info_span!("http", id = %id, request_id = tracing::field::Empty);
    let mut response = next.run(request).instrument(span.clone()).await;

    let (status, took) = (response.status().as_u16(), started.elapsed());
    api.node.metrics.response(route.unwrap_or("other"), status, took);
    match route {
        Some(route) => span
            .in_scope(|| tracing::info!(route, status, ms = took.as_millis() as u64, "answered")),
        None => span.in_scope(|| tracing::debug!(status, "answered")),
    }
    response.headers_mut().extend(HeaderValue::try_from(id).map(|id| (REQUEST_ID, id)));
    response
}
