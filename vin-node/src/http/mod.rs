//! The HTTP routes.

mod api;
mod bundle;
mod chat;
mod discovery;
mod earlier;
mod envelope;
mod generate;
mod intake;
mod limiter;
mod live;
mod observe;
mod openapi;
mod operations;
mod options;
mod origins;
mod page;
mod readiness;
mod refund;
mod resources;
mod shapes;
mod verify;

use std::sync::Arc;

use axum::Router;
use axum::extract::Request;
use axum::http::{Method, StatusCode, Uri};
use axum::middleware::{from_fn_with_state, map_request_with_state};
use axum::routing::{MethodRouter, get, post};
use vin_chat::Dialect;

pub(crate) use self::api::Site;
use self::api::{Api, State};
pub(crate) use self::operations::bears;
pub(crate) use self::options::Options;
pub(crate) use self::resources::example_request;
use crate::error::ApiError;
use crate::node::Node;
use crate::settings::secret;

pub(crate) const REGISTRATION: &str = "/.well-known/agent-registration.json";

pub(crate) fn router(node: Arc<Node>, options: &Options, site: Site) -> anyhow::Result<Router> {
    let api = Arc::new(Api {
        options: options.clone(),
        limiter: limiter::Limiter::new(options.rate_limit, options.trusted_proxy.clone()),
        body_room: intake::body_room(options.max_body),
        resources: resources::Cache::default(),
        readiness: readiness::Readiness::default(),
        metrics_token: secret("VIN_METRICS_TOKEN")?,
        site,
        node,
    });
    // A GET of a paid route asks for a refund, where there are channels to refund.
    let has_channels = api.node.terms.as_ref().is_some_and(|terms| terms.config.batching.is_some());
    let paid =
        |route: MethodRouter<_>| if has_channels { route.get(refund::refund) } else { route };
    let router = Router::new()
        .route("/", get(page::index))
        .route("/page.js", get(page::script))
        .route("/logo.svg", get(page::logo))
        .route("/health", get(operations::health))
        .route("/ready", get(operations::ready))
        .route("/metrics", get(operations::metrics))
        .route("/openapi.json", get(openapi::document))
        .route(REGISTRATION, get(discovery::registration))
        .route(vin_ehbp::KEYS_ROUTE, get(envelope::keys))
        .route("/v1/policies", get(discovery::policies))
        .route("/v1/attestation", get(discovery::attestation))
        .route("/v1/models", get(discovery::models))
        .route(resources::GENERATE, paid(post(generate::generate)))
        .route(Dialect::Chat.route(), paid(post(chat::complete)))
        .route(Dialect::Responses.route(), paid(post(chat::respond)))
        .route(Dialect::Messages.route(), paid(post(chat::message)))
        .route("/v1/verify", post(verify::verify))
        .fallback(unknown_route)
        .method_not_allowed_fallback(wrong_method)
        .layer((
            api.cors(),
            from_fn_with_state(api.clone(), observe::observe),
            map_request_with_state(api.clone(), guard_origin),
        ));
    Ok(router.with_state(api))
}

async fn guard_origin(api: State, request: Request) -> Result<Request, ApiError> {
    api.check_origin(&request).map_err(|error| shaped_for(request.uri(), error))?;
    Ok(request)
}

async fn unknown_route(uri: Uri) -> ApiError {
    let message = match uri.path() {
        "/v1/health" | "/v1/v1/generate" | "/v1/v1/messages" => {
            "no such route; leave /v1 off the node's URL, except for an OpenAI client"
        }
        _ => "no such route; /openapi.json lists them",
    };
    shaped_for(&uri, ApiError::new(StatusCode::NOT_FOUND, "not_found", message))
}

async fn wrong_method(method: Method, uri: Uri) -> ApiError {
    let message = format!("this route does not take {method}");
    shaped_for(&uri, ApiError::new(StatusCode::METHOD_NOT_ALLOWED, "method_not_allowed", message))
}

/// A client shows an error's message only if it has its dialect's shape.
fn shaped_for(uri: &Uri, error: ApiError) -> ApiError {
    let is_under = |routes: &[&str]| routes.iter().any(|route| uri.path().starts_with(route));
    if is_under(&["/v1/messages", "/v1/v1/messages"]) {
        error.in_shape_of(Dialect::Messages)
    } else if is_under(&[
        "/v1/chat/",
        "/v1/models",
        "/v1/responses",
        "/v1/completions",
        "/v1/embeddings",
    ]) {
        error.in_shape_of(Dialect::Chat)
    } else {
        error
    }
}
