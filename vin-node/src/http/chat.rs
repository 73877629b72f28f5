//! The routes of the three dialects. They take the same pipeline, price and receipt as
//! `/v1/generate`, and put the bundle in the reply's `x_vin`.

use std::sync::Arc;

use axum::extract::Request;
use axum::response::Response;
use vin_chat::{Call, Dialect};
use vin_core::ActionRequest;
use vin_x402::Payment;

use super::api::{Api, State};
use super::bundle::{Rendering, is_omitted, report_source};
use super::intake::{self, GenerateRequest, Received};
use super::shapes::{self, Refusals};
use super::{earlier, live};
use crate::error::ApiError;
use crate::pipeline::{self, Purchase, Served};

/// Generate through OpenAI's Chat Completions
///
/// The bundle is in `x_vin`, in the last chunk of a stream.
#[utoipa::path(
    post, path = "/v1/chat/completions", request_body = shapes::ChatRequest, params(shapes::ChatHeaders),
    responses(
        (status = 200, description = "A chat completion", content((shapes::ChatCompletion = "application/json"), ("text/event-stream"))),
        Refusals<shapes::ChatError>,
    ),
)]
pub(super) async fn complete(api: State, request: Request) -> Result<Response, ApiError> {
    in_dialect(Dialect::Chat, &api, request).await
}

/// Generate through OpenAI's Responses
///
/// The bundle is in `x_vin`, in the last event of a stream. The node keeps no conversation.
#[utoipa::path(
    post, path = "/v1/responses", request_body = shapes::ResponsesRequest, params(shapes::ChatHeaders),
    responses(
        (status = 200, description = "A response", content((shapes::ResponsesReply = "application/json"), ("text/event-stream"))),
        Refusals<shapes::ChatError>,
    ),
)]
pub(super) async fn respond(api: State, request: Request) -> Result<Response, ApiError> {
    in_dialect(Dialect::Responses, &api, request).await
}

/// Generate through Anthropic's Messages
///
/// The bundle is in `x_vin`, in the last event of a stream.
#[utoipa::path(
    post, path = "/v1/messages", request_body = shapes::MessagesRequest, params(shapes::ChatHeaders),
    responses(
        (status = 200, description = "A message", content((shapes::MessagesReply = "application/json"), ("text/event-stream"))),
        Refusals<shapes::ChatError>,
    ),
)]
pub(super) async fn message(api: State, request: Request) -> Result<Response, ApiError> {
    in_dialect(Dialect::Messages, &api, request).await
}

async fn in_dialect(dialect: Dialect, api: &Api, request: Request) -> Result<Response, ApiError> {
    let shaped = |error: ApiError| error.in_shape_of(dialect);
    let (received, envelope) = api.open(request).await.map_err(shaped)?;
    let reply = answer(dialect, api, received).await.map_err(shaped);
    Ok(envelope.send(reply).await)
}

async fn answer(dialect: Dialect, api: &Api, received: Received) -> Result<Response, ApiError> {
    let route = dialect.route();
    let GenerateRequest { peer, headers, resource, body, room } =
        api.take_order(received, |all| all.of(dialect), route)?;
    let omits_request = is_omitted(&headers, "vin-request");
    if !omits_request && headers.contains_key("vin-request") {
        return Err(ApiError::invalid("the header vin-request takes only the value omit"));
    }
    let key = headers.get("idempotency-key");
    let id = match key {
        Some(key) => String::from_utf8_lossy(key.as_bytes()).into_owned(),
        None => api.node.request_ids.draw()?,
    };
    let gate = api
        .node
        .gate
        .as_ref()
        .filter(|_| dialect == Dialect::Chat && Payment::is_present(&headers));
    let (call, earlier) =
        intake::off_the_async_threads(&body, || read(dialect, &body, &id, gate.is_some()))?;
    drop(body);

    let purchase = Purchase {
        headers: &headers,
        peer,
        route,
        resource: &resource,
        id: &id,
        is_named: key.is_some(),
    };
    let mut rendering = Rendering {
        dialect,
        delivery: call.delivery,
        request: Arc::new(call.request),
        omits_request,
        tee: report_source(&api.node, &headers),
        _room: room,
    };
    if let Some((gate, earlier)) = gate.zip(earlier)
        && let Some(owed) = Box::pin(pipeline::resume(gate, &earlier, purchase)).await
    {
        // Its request is not the one that this body translates to, so the bundle must hold it.
        rendering.omits_request = false;
        rendering.request = Arc::new(earlier);
        return rendering.whole(owed?).await;
    }
    let wants_live = rendering.delivery.is_streamed;
    match pipeline::serve(&api.node, rendering.request.clone(), purchase, wants_live).await? {
        Served::Whole(reply) => rendering.whole(reply).await,
        Served::Live(call) => live::respond(call, rendering).await,
    }
}

/// The call and, if it `may_be_owed`, the request that an earlier release made of it.
fn read(
    dialect: Dialect,
    body: &[u8],
    id: &str,
    may_be_owed: bool,
) -> Result<(Call, Option<ActionRequest>), ApiError> {
    let json = intake::parse(body, vin_core::json::parse_wide).map_err(ApiError::invalid)?;
    let earlier = may_be_owed.then(|| earlier::request(&json, id)).flatten();
    Ok((dialect.translate(json, id)?, earlier))
}
