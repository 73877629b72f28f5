//! Routes for load balancers and monitoring.

use axum::Json;
use axum::http::header::{AUTHORIZATION, CONTENT_TYPE};
use axum::http::{HeaderMap, StatusCode};
use axum::response::IntoResponse;
use serde::Serialize;
use utoipa::ToSchema;
use vin_core::Digest;

use super::api::State;
use super::readiness::{Ready, start_trial};
use super::shapes;
use crate::error::ApiError;
use crate::metrics::ModelState;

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

/// Whether the node can serve now
#[utoipa::path(get, path = "/ready", responses(
    (status = 200, description = "It can", body = Ready),
    (status = 503, description = "A dependency is down", body = Ready),
))]
pub(super) async fn ready(api: State) -> (StatusCode, Json<Ready>) {
    let ready = api.readiness.of(&api.node).await;
    (if ready.ready { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE }, Json(ready))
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
    let offering = api.node.offering();
    let mut models = Vec::new();
    for model in offering.catalogue.models() {
        let is_up = model.health.failure().is_none();
        // So that it recovers on a node whose `/ready` nobody asks.
        if !is_up {
            start_trial(&offering, &model);
        }
        models.push(ModelState { id: model.id, is_up, concurrency: model.source.queue.parallel() });
    }
    let depth = offering.catalogue.sources().map(|source| source.queue.depth()).sum();
    let text = api.node.metrics.render(depth, &models);
    Ok(([(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], text))
}

/// Compares hashes, so that the time taken says nothing about the token.
pub(crate) fn bears(headers: &HeaderMap, token: &str) -> bool {
    headers
        .get(AUTHORIZATION)
        .is_some_and(|given| Digest::of(given) == Digest::of(format!("Bearer {token}")))
}
