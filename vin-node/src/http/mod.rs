//! The HTTP routes.

mod chat;
mod chat_reply;
mod discovery;
mod generate;
mod intake;
mod limiter;
mod observe;
mod openapi;
mod operations;
mod page;
mod shapes;
mod verify;

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::http::header::{HOST, RETRY_AFTER};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, Uri};
use axum::routing::{get, post};
use ipnet::IpNet;
use tower_http::cors::{AllowHeaders, AllowOrigin, CorsLayer};
use vin_x402::{PAYMENT_REQUIRED, PAYMENT_RESPONSE, Resource, X_PAYMENT_RESPONSE};

use crate::error::ApiError;
use crate::node::Node;
use crate::options::{base_url, secret};

pub(crate) use generate::example_request;
pub(crate) use operations::bears;

#[derive(Clone, Debug, clap::Args)]
#[group(skip)]
pub(crate) struct Options {
    /// The URL at which callers reach the node, if a proxy stands before it
    #[arg(long, value_name = "URL", value_parser = base_url)]
    pub(crate) public_url: Option<String>,
    /// Generations and verifications a second from one address, in bursts of twice that; 0 turns the limit off
    #[arg(long, value_name = "PER_SECOND", default_value_t = 20, value_parser = clap::value_parser!(u32).range(..=1_000_000))]
    rate_limit: u32,
    /// A proxy whose X-Forwarded-For is believed
    #[arg(long, value_name = "CIDR", value_delimiter = ',', value_parser = limiter::network)]
    trusted_proxy: Vec<IpNet>,
    /// The largest request body
    #[arg(long, value_name = "BYTES", default_value_t = 1 << 20)]
    max_body: usize,
    /// A web origin whose pages may call the node, or * [default: *, but none on a private node with a remote backend]
    #[arg(long, value_name = "ORIGIN", value_delimiter = ',')]
    cors_origin: Vec<HeaderValue>,
    /// The node's name, on its page and in its ERC-8004 registration file
    #[arg(long, default_value = "VIN node")]
    name: String,
    /// Where the node is registered under ERC-8004
    #[arg(long, value_name = "eip155:CHAIN:REGISTRY:AGENT_ID", value_delimiter = ',')]
    registration: Vec<discovery::Registration>,
}

/// What every handler shares.
struct Api {
    node: Arc<Node>,
    options: Options,
    /// The base URL when neither the operator nor the request gives one.
    listening_at: String,
    request_timeout: Duration,
    limiter: limiter::Limiter,
    generation: Resource,
    chat_completion: Resource,
    readiness: operations::Readiness,
    metrics_token: Option<String>,
}

type State = axum::extract::State<Arc<Api>>;

impl Api {
    /// The URL of a route, as this caller reaches it.
    fn url(&self, headers: &HeaderMap, route: &str) -> String {
        let host = || {
            headers
                .get(HOST)?
                .to_str()
                .ok()
                .filter(|host| host.len() <= 255)?
                .parse::<Authority>()
                .ok()
        };
        match (&self.options.public_url, host(), self.listening_at.split_once("://")) {
            (Some(public), ..) => format!("{public}{route}"),
            (None, Some(host), Some((scheme, _))) => format!("{scheme}://{host}{route}"),
            _ => format!("{}{route}", self.listening_at),
        }
    }
}

pub(crate) fn router(
    node: Arc<Node>,
    options: &crate::options::Options,
    listening_at: &str,
) -> anyhow::Result<Router> {
    let api = Arc::new(Api {
        options: options.http.clone(),
        listening_at: listening_at.to_owned(),
        request_timeout: options.server.request_timeout,
        limiter: limiter::Limiter::new(options.http.rate_limit, options.http.trusted_proxy.clone()),
        generation: generate::resource(),
        chat_completion: chat::resource(&node),
        readiness: operations::Readiness::default(),
        metrics_token: secret("VIN_METRICS_TOKEN")?,
        node,
    });
    let router = Router::new()
        .route("/", get(page::index))
        .route("/page.js", get(page::script))
        .route("/logo.svg", get(page::logo))
        .route("/health", get(operations::health))
        .route("/ready", get(operations::ready))
        .route("/metrics", get(operations::metrics))
        .route("/openapi.json", get(openapi::document))
        .route("/.well-known/agent-registration.json", get(discovery::registration))
        .route("/v1/policies", get(discovery::policies))
        .route("/v1/attestation", get(discovery::attestation))
        .route("/v1/models", get(discovery::models))
        .route(generate::ROUTE, post(generate::generate))
        .route(chat::ROUTE, post(chat::complete))
        .route("/v1/verify", post(verify::verify))
        .fallback(unknown_route)
        .method_not_allowed_fallback(wrong_method)
        .layer((
            cors(options),
            axum::middleware::from_fn_with_state(api.clone(), observe::observe),
        ));
    Ok(router.with_state(api))
}

async fn unknown_route(uri: Uri) -> ApiError {
    let message = match uri.path() {
        "/v1/health" | "/v1/v1/generate" => {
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

/// OpenAI's packages show an error's message only if it has their shape.
fn shaped_for(uri: &Uri, error: ApiError) -> ApiError {
    let theirs = ["/v1/chat/", "/v1/models", "/v1/responses", "/v1/completions", "/v1/embeddings"];
    if theirs.iter().any(|route| uri.path().starts_with(route)) {
        error.in_openai_shape()
    } else {
        error
    }
}

fn cors(options: &crate::options::Options) -> CorsLayer {
    let origins = &options.http.cors_origin;
    // Otherwise any page that the operator opens could use a private node's upstream key, and read the answers.
    let open_by_default = options.payment.is_public() || options.backend.is_local();
    let any = origins.iter().any(|origin| origin == "*") || origins.is_empty() && open_by_default;
    CorsLayer::new()
        .allow_origin(if any { AllowOrigin::any() } else { AllowOrigin::list(origins.clone()) })
        .allow_methods([Method::GET, Method::POST])
        .allow_headers(AllowHeaders::mirror_request())
        .expose_headers([
            PAYMENT_REQUIRED,
            PAYMENT_RESPONSE,
            X_PAYMENT_RESPONSE,
            RETRY_AFTER,
            observe::REQUEST_ID,
        ])
        .max_age(Duration::from_secs(7200))
}
