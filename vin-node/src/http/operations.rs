//! Routes for load balancers and monitoring.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use axum::Json;
use axum::http::header::{AUTHORIZATION, CONTENT_TYPE};
use axum::http::{HeaderMap, StatusCode};
use axum::response::IntoResponse;
use serde::Serialize;
use tokio::sync::Mutex;
use utoipa::ToSchema;
use vin_core::Digest;

use super::{State, shapes};
use crate::error::ApiError;
use crate::node::Node;

/// Anyone may ask, so one probe of the dependencies answers everyone for this long.
const FRESH_FOR: Duration = Duration::from_secs(2);
const PROBE_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Serialize, ToSchema)]
pub(super) struct Health {
    ok: bool,
    node_pubkey: String,
    /// The protocol's version.
    version: &'static str,
}

/// The node's key
#[utoipa::path(get, path = "/health", responses((status = 200, description = "The process is up", body = Health)))]
pub(super) async fn health(api: State) -> Json<Health> {
    Json(Health {
        ok: true,
        node_pubkey: api.node.issuer.key.public().to_string(),
        version: vin_core::PROTOCOL_VERSION,
    })
}

#[derive(Clone, Serialize, ToSchema)]
pub(super) struct Ready {
    ready: bool,
    /// Whether `store`, `backend` and, on a paid node, `facilitator` and a CVM's `attestation` work. The log has the causes.
    checks: BTreeMap<&'static str, bool>,
}

#[derive(Default)]
pub(super) struct Readiness(Mutex<Option<(Instant, Ready)>>);

/// Whether the node can serve now
#[utoipa::path(get, path = "/ready", responses(
    (status = 200, description = "It can", body = Ready),
    (status = 503, description = "A dependency is down", body = Ready),
))]
pub(super) async fn ready(api: State) -> (StatusCode, Json<Ready>) {
    let mut last = api.readiness.0.lock().await;
    let ready = match &*last {
        Some((at, ready)) if at.elapsed() < FRESH_FOR => ready.clone(),
        _ => {
            let ready = probe(&api.node).await;
            last.insert((Instant::now(), ready)).1.clone()
        }
    };
    (if ready.ready { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE }, Json(ready))
}

async fn probe(node: &Node) -> Ready {
    let facilitator =
        async { Some(works("facilitator", node.terms.as_ref()?.check_facilitator()).await) };
    let report = async {
        let tee = node.terms.as_ref().and(node.issuer.tee.as_ref())?;
        Some(works("attestation", std::future::ready(tee.check_fit_to_sell())).await)
    };
    let (store, backend, facilitator, report) = tokio::join!(
        works("store", node.store.ping()),
        works("backend", node.backend.check()),
        facilitator,
        report
    );
    let checks: BTreeMap<_, _> =
        [store, backend].into_iter().chain(facilitator).chain(report).collect();
    Ready { ready: checks.values().all(|works| *works), checks }
}

async fn works<T, E: std::fmt::Display>(
    name: &'static str,
    check: impl Future<Output = Result<T, E>>,
) -> (&'static str, bool) {
    let cause = match tokio::time::timeout(PROBE_TIMEOUT, check).await {
        Ok(Ok(_)) => return (name, true),
        Ok(Err(error)) => format!("{error:#}"),
        Err(_) => "timed out".to_owned(),
    };
    tracing::warn!(dependency = name, cause, "not ready");
    (name, false)
}

/// Prometheus metrics
///
/// If the node has `VIN_METRICS_TOKEN`, send it as a bearer token.
#[utoipa::path(get, path = "/metrics", responses(
    (status = 200, description = "OpenMetrics text", content_type = "application/openmetrics-text", body = String),
    (status = 401, description = "The token is missing or wrong", body = shapes::Error),
))]
pub(super) async fn metrics(api: State, headers: HeaderMap) -> Result<impl IntoResponse, ApiError> {
    if api.metrics_token.as_ref().is_some_and(|token| !bears(&headers, token)) {
        return Err(ApiError::new(
            StatusCode::UNAUTHORIZED,
            "unauthorized",
            "send VIN_METRICS_TOKEN as a bearer token",
        ));
    }
    let text =
        api.node.metrics.render(api.node.max_generations - api.node.slots.available_permits());
    Ok(([(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], text))
}

/// Compares hashes, so that the time taken says nothing about the token.
pub(crate) fn bears(headers: &HeaderMap, token: &str) -> bool {
    headers
        .get(AUTHORIZATION)
        .is_some_and(|given| Digest::of(given) == Digest::of(format!("Bearer {token}")))
}
