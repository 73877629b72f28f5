//! `POST /v1/generate`.

use std::sync::Arc;

use axum::extract::Request;
use axum::http::header::{CACHE_CONTROL, CONTENT_TYPE};
use axum::response::{AppendHeaders, IntoResponse, Response};
use serde_json::{Value, json};
use vin_core::ActionRequest;
use vin_x402::{Order, Resource};

use super::openapi::Refusals;
use super::{State, shapes};
use crate::error::ApiError;

pub(super) const ROUTE: &str = "/v1/generate";

/// Generate a text and get its signed receipt
///
/// A paid node answers 402 until the request carries an x402 payment, in `PAYMENT-SIGNATURE` or `X-PAYMENT`. Sending
/// the same request with the same payment again never costs more, and returns the same reply.
#[utoipa::path(
    post, path = "/v1/generate", request_body = shapes::ActionRequest,
    params(("vin-attestation" = Option<String>, Header, nullable = false, description = "`omit` leaves out the attestation report")),
    responses((status = 200, description = "With the request beside it, this is a bundle", body = shapes::Generation), Refusals<shapes::Error>),
)]
pub(super) async fn generate(api: State, request: Request) -> Result<Response, ApiError> {
    let (headers, resource, json) = api.take_order(request, &api.generation, ROUTE).await?;
    let request = Arc::new(ActionRequest::from_value(json).map_err(ApiError::invalid)?);
    let order = Order::new(request.request_id(), *request.fingerprint().as_bytes(), &resource);
    let served = api.node.serve(request.clone(), order, &headers).await?;
    let kind = [(CONTENT_TYPE, "application/json"), (CACHE_CONTROL, "no-store")];
    Ok((kind, AppendHeaders(served.payment_response), served.reply).into_response())
}

/// A request that every node takes.
pub(crate) fn example_request(request_id: &str) -> Value {
    json!({
        "schema": "vin.action_request.v0",
        "request_id": request_id,
        "action_type": "compose_post",
        "policy_id": vin_policies::COMPOSE_POST,
        "inputs": {"topic": "the ocean"},
    })
}

pub(super) fn resource() -> Resource {
    let required = ["schema", "request_id", "action_type", "policy_id", "inputs"];
    Resource::new(ROUTE, "A generated text with a signed receipt that anyone can verify offline").with_bazaar(
        example_request("unique-for-each-call"),
        json!({"type": "object", "required": required, "properties": {"inputs": {"type": "object"}}}),
        json!({"output": {"clean_text": "…"}, "receipt": {"sig": "…"}}),
    )
}
