//! `POST /v1/chat/completions`: an OpenAI request as an action request under the generic policy.

use std::sync::Arc;

use axum::extract::Request;
use axum::response::{AppendHeaders, IntoResponse, Response};
use serde_json::{Map, Value, json};
use vin_core::{ActionRequest, Bundle, Digest};
use vin_support::text::excerpt;
use vin_x402::{Order, Resource};

use super::chat_reply::{self, Delivery};
use super::openapi::Refusals;
use super::{Api, State, shapes};
use crate::backend::{is_neutral, is_sampling};
use crate::error::ApiError;
use crate::node::Node;

pub(super) const ROUTE: &str = "/v1/chat/completions";

/// Generate through OpenAI's chat API
///
/// The same pipeline, price and receipt as `/v1/generate`; the bundle is in `x_vin`. With `stream` the whole text comes
/// as one event once it is signed and paid for, and the bundle is in the last chunk.
#[utoipa::path(
    post, path = "/v1/chat/completions", request_body = shapes::ChatRequest,
    params(("idempotency-key" = Option<String>, Header, nullable = false, description = "Used as the `request_id`")),
    responses(
        (status = 200, description = "A chat completion", content((shapes::ChatCompletion = "application/json"), ("text/event-stream"))),
        Refusals<shapes::ChatError>,
    ),
)]
pub(super) async fn complete(api: State, request: Request) -> Result<Response, ApiError> {
    answer(&api, request).await.map_err(ApiError::in_openai_shape)
}

async fn answer(api: &Api, request: Request) -> Result<Response, ApiError> {
    let (headers, resource, json) = api.take_order(request, &api.chat_completion, ROUTE).await?;
    let (mut request, delivery) = translate(json)?;
    let order = match headers.get("idempotency-key") {
        Some(key) => {
            request = request
                .with("request_id", String::from_utf8_lossy(key.as_bytes()))
                .map_err(ApiError::invalid)?;
            Order::new(request.request_id(), *request.fingerprint().as_bytes(), &resource)
        }
        // The id is ours and new on each try, so it must not make a retry look like another purchase.
        None => {
            let content =
                Digest::of_json(&json!([ROUTE, request.inputs(), request.as_json().get("llm")]));
            Order::unnamed(request.request_id(), *content.as_bytes(), &resource)
        }
    };
    let served = api.node.serve(Arc::new(request.clone()), order, &headers).await?;
    let bundle = bundle(request, &served.reply)
        .ok_or_else(|| ApiError::generation_failed("a stored reply is damaged"))?;
    Ok((AppendHeaders(served.payment_response), chat_reply::respond(&bundle, delivery))
        .into_response())
}

/// A stored reply answers the first try, so the request takes its id from the receipt.
fn bundle(request: ActionRequest, reply: &[u8]) -> Option<Bundle> {
    let reply: Value = serde_json::from_slice(reply).ok()?;
    let request = request.with("request_id", reply.pointer("/receipt/request_id")?.clone()).ok()?;
    Bundle::from_reply(request, reply).ok()
}

fn translate(body: Value) -> Result<(ActionRequest, Delivery), ApiError> {
    let Value::Object(members) = body else {
        return Err(ApiError::invalid("the body must be a JSON object"));
    };
    let (mut llm, mut params, mut messages) = (Map::new(), Map::new(), None);
    let mut delivery = Delivery::default();
    for (name, value) in members.into_iter().filter(|(name, value)| !is_neutral(name, value)) {
        let refuse = |why: &str| {
            ApiError::invalid(format!("{} {why}", excerpt(&name, 64))).about(&excerpt(&name, 64))
        };
        match name.as_str() {
            "model" => drop(llm.insert("model_id".to_owned(), value)),
            "messages" => messages = Some(value),
            "stream" => {
                delivery.stream = value.as_bool().ok_or_else(|| refuse("must be true or false"))?
            }
            "stream_options" => {
                let known = |options: &&Map<_, Value>| {
                    options.iter().all(|(key, on)| key == "include_usage" && on.is_boolean())
                };
                value
                    .as_object()
                    .filter(known)
                    .ok_or_else(|| refuse("takes only include_usage, true or false"))?;
                delivery.usage_chunk = value.get("include_usage").is_some_and(|on| on == true);
            }
            "max_tokens" | "max_completion_tokens" => {
                if params.insert("max_tokens".to_owned(), value).is_some() {
                    return Err(refuse("is given under both of its names; keep one"));
                }
            }
            // These two say nothing to the model. The receipt commits to them as metadata.
            "user" | "metadata" => drop(params.insert(name, value)),
            _ if is_sampling(&name) => drop(params.insert(name, value)),
            _ => return Err(refuse("is not supported here and would be ignored; leave it out")),
        }
    }
    let messages =
        messages.ok_or_else(|| ApiError::invalid("messages is missing").about("messages"))?;
    llm.insert("params".to_owned(), params.into());
    let request =
        ActionRequest::new(vin_policies::GENERIC, "generic", json!({"messages": messages}));
    Ok((request.and_then(|request| request.with("llm", llm)).map_err(ApiError::invalid)?, delivery))
}

pub(super) fn resource(node: &Node) -> Resource {
    Resource::new(ROUTE, "An OpenAI-compatible chat completion with a signed receipt").with_bazaar(
        json!({"model": node.backend.models().first(), "messages": [{"role": "user", "content": "Hello"}]}),
        json!({"type": "object", "required": ["messages"], "properties": {"messages": {"type": "array"}}}),
        json!({"choices": [{"message": {"role": "assistant", "content": "…"}}], Bundle::CHAT_FIELD: {}}),
    )
}
