//! `POST /v1/generate`.

use std::sync::Arc;

use axum::extract::Request;
use axum::http::HeaderMap;
use axum::http::header::{ACCEPT, CACHE_CONTROL, CONTENT_TYPE};
use axum::response::{AppendHeaders, IntoResponse, Response};
use vin_chat::{Delivery, Dialect};
use vin_core::ActionRequest;

use super::api::{Api, State};
use super::bundle::{Rendering, report_source};
use super::intake::{self, GenerateRequest, Received};
use super::live;
use super::resources::{EXAMPLE_ID, GENERATE};
use super::shapes::{self, Refusals};
use crate::error::ApiError;
use crate::pipeline::{self, Purchase, Served};

/// Generate a text and get its signed receipt
///
/// A paid node answers 402 until the request carries an x402 payment, in `PAYMENT-SIGNATURE` or
/// `X-PAYMENT`. Sending the same request with the same payment again never costs more, and returns
/// the same reply.
///
/// Under the chat policy, a node that can stream the call live answers `Accept: text/event-stream`
/// with Chat Completions' chunks. The last has this reply in `x_vin`.
#[utoipa::path(
    post, path = "/v1/generate", request_body = shapes::ActionRequest,
    params(("vin-attestation" = Option<String>, Header, nullable = false, description = "`omit` leaves out the attestation report")),
    responses(
        (status = 200, description = "With the request beside it, this is a bundle", content((shapes::Generation = "application/json"), ("text/event-stream"))),
        Refusals<shapes::Error>,
    ),
)]
pub(super) async fn generate(api: State, request: Request) -> Result<Response, ApiError> {
    let (received, envelope) = api.open(request).await?;
    Ok(envelope.send(answer(&api, received).await).await)
}

async fn answer(api: &Api, received: Received) -> Result<Response, ApiError> {
    let GenerateRequest { peer, headers, resource, body, room } =
        api.take_order(received, |all| &all.generation, GENERATE)?;
    let request = Arc::new(intake::off_the_async_threads(&body, || read(&body))?);
    drop(body);
    let is_named = request.request_id() != EXAMPLE_ID;
    let id =
        if is_named { request.request_id().to_owned() } else { api.node.request_ids.draw()? };
    let purchase = Purchase {
        headers: &headers,
        peer,
        route: GENERATE,
        resource: &resource,
        id: &id,
        is_named,
    };
    let tee = report_source(&api.node, &headers);
    match pipeline::serve(&api.node, request.clone(), purchase, accepts_events(&headers)).await? {
        Served::Whole(mut reply) => {
            let paid = AppendHeaders(reply.payment_response.take());
            let kind = [(CONTENT_TYPE, "application/json"), (CACHE_CONTROL, "no-store")];
            Ok((kind, paid, reply.into_bytes(tee.as_deref()).await?).into_response())
        }
        Served::Live(call) => {
            let delivery = Delivery { is_streamed: true, has_usage_chunk: false };
            let rendering = Rendering {
                dialect: Dialect::Chat,
                delivery,
                request,
                omits_request: true,
                tee,
                _room: room,
            };
            live::respond(call, rendering).await
        }
    }
}

fn read(body: &[u8]) -> Result<ActionRequest, ApiError> {
    let json = intake::parse(body, vin_core::json::parse).map_err(ApiError::invalid)?;
    ActionRequest::from_value(json).map_err(ApiError::invalid)
}

fn accepts_events(headers: &HeaderMap) -> bool {
    let accepted = headers.get(ACCEPT).and_then(|accepted| accepted.to_str().ok());
    accepted.is_some_and(|accepted| accepted.starts_with("text/event-stream"))
}
