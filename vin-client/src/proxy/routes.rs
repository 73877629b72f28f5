//! The proxy's routes.

use std::io::ErrorKind;
use std::sync::Arc;

use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::Incoming;
use hyper::header::CONTENT_TYPE;
use hyper::{Method, Request};
use serde_json::json;
use vin_chat::{Dialect, Head};

use super::active::Joined;
use super::bundles::Bundles;
use super::buying;
use super::call::Call;
use super::context::Proxy;
use super::failure::CallFailure;
use super::reply::{self, Reply, Response};
use super::socket::AfterFlush;
use crate::choice::CallSize;

/// What a node takes by default.
const MAX_BODY_BYTES: usize = 32 << 20;
const MODELS: &str = "/v1/models";
const BUNDLES: &str = "/v1/bundles/";

pub(super) async fn respond(
    proxy: Arc<Proxy>,
    request: Request<Incoming>,
    after_flush: AfterFlush,
) -> Response {
    let shape =
        if request.uri().path().contains("/messages") { Dialect::Messages } else { Dialect::Chat };
    route(proxy, request, after_flush)
        .await
        .unwrap_or_else(|failure| reply::refusal(shape, &failure))
}

async fn route(
    proxy: Arc<Proxy>,
    request: Request<Incoming>,
    after_flush: AfterFlush,
) -> Result<Response, CallFailure> {
    proxy.token.admit(request.headers())?;
    let path = request.uri().path();
    let dialect = Dialect::ALL.into_iter().find(|dialect| dialect.route() == path);
    let method = request.method();
    match (dialect, path.strip_prefix(BUNDLES)) {
        (Some(dialect), _) if method == Method::POST => {
            generate(proxy, dialect, request, after_flush).await
        }
        (_, Some(id)) if method == Method::GET => bundle(&proxy, id),
        _ if path == MODELS && method == Method::GET => Ok(models(&proxy).await),
        (None, None) if path != MODELS => {
            let routes = Dialect::ALL.map(Dialect::route).join(", ");
            let is_of_base = !path.starts_with("/v1/") || path.starts_with("/v1/v1/");
            let hint = if is_of_base {
                ". An OpenAI client's base URL ends in /v1, and an Anthropic client's does not"
            } else {
                ""
            };
            let message =
                format!("no such route; there are {routes}, {MODELS} and {BUNDLES}ID{hint}");
            Err(CallFailure::new(404, "not_found", message))
        }
        _ => Err(CallFailure::new(
            405,
            "method_not_allowed",
            format!("this route does not take {method}"),
        )),
    }
}

async fn generate(
    proxy: Arc<Proxy>,
    dialect: Dialect,
    request: Request<Incoming>,
    after_flush: AfterFlush,
) -> Result<Response, CallFailure> {
    let call = Arc::new(read(dialect, request).await?);
    let listener = match proxy.active_calls.join(&call.key, call.intent).await {
        Joined::UnderWay(listener) => listener,
        Joined::New(listener) => {
            // Apart from the connection, so that a purchase outlives a client that hangs up.
            tokio::spawn(buying::answer(proxy.clone(), call.clone(), listener.active.clone()));
            listener
        }
    };
    Reply::new(proxy, call, listener, after_flush).begin().await
}

async fn read(dialect: Dialect, request: Request<Incoming>) -> Result<Call, CallFailure> {
    let (parts, body) = request.into_parts();
    let kind =
        parts.headers.get(CONTENT_TYPE).and_then(|kind| kind.to_str().ok()?.split(';').next());
    // A page can post any other type without asking first.
    if !kind.is_some_and(|kind| kind.trim().eq_ignore_ascii_case("application/json")) {
        return Err(CallFailure::new(
            415,
            "unsupported_media_type",
            "send Content-Type: application/json",
        ));
    }
    let body =
        Limited::new(body, MAX_BODY_BYTES).collect().await.map_err(|error| match error
            .is::<LengthLimitError>(
        ) {
            true => CallFailure::new(
                413,
                "body_too_large",
                format!("the body is over {} MiB", MAX_BODY_BYTES >> 20),
            ),
            false => CallFailure::invalid(format!("the body could not be read: {error}")),
        })?;
    Call::read(dialect, &parts.headers, &body.to_bytes())
}

/// Each model that can be bought, as the node with the largest share lists it.
async fn models(proxy: &Proxy) -> Response {
    let list = || {
        let best = |model: String| {
            let candidates = proxy.directory.candidates(&model, CallSize::LEAST, |_, _| true);
            let drawn = candidates.into_iter().filter(|it| it.share > 0.0);
            drawn.max_by(|a, b| a.share.total_cmp(&b.share)).map(|it| it.offer.entry.clone())
        };
        Vec::from_iter(proxy.directory.models().into_iter().filter_map(best))
    };
    let mut data = list();
    if data.is_empty() {
        proxy.refresh().await;
        data = list();
    }
    reply::json(200, json!({"object": "list", "data": data}).to_string().into_bytes())
}

fn bundle(proxy: &Proxy, id: &str) -> Result<Response, CallFailure> {
    let missing = || {
        CallFailure::new(
            404,
            "not_found",
            "no bundle is kept for this id; give a response's whole id",
        )
    };
    let nonce = id.parse().ok().or_else(|| Head::nonce_in(id)).ok_or_else(missing)?;
    match proxy.bundles.read(&Bundles::name(nonce)) {
        Ok(bytes) => Ok(reply::json(200, bytes)),
        Err(error) if error.kind() == ErrorKind::NotFound => Err(missing()),
        Err(error) => {
            Err(CallFailure::new(500, "proxy_failed", format!("cannot read the bundle: {error}")))
        }
    }
}
