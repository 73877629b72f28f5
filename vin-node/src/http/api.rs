//! What every handler shares.

use std::sync::Arc;
use std::time::Duration;

use axum::http::HeaderMap;
use axum::http::header::HOST;
use axum::http::uri::Authority;
use tokio::sync::Semaphore;

use super::limiter::Limiter;
use super::options::Options;
use super::readiness::Readiness;
use super::resources;
use crate::node::Node;

/// What the routes must know of the rest of the process.
pub(crate) struct Site {
    /// The base URL when neither the operator nor the request gives one.
    pub(crate) listening_at: String,
    pub(crate) request_timeout: Duration,
    /// Whether the operator has chosen to serve strangers, for money or not.
    pub(crate) is_public: bool,
}

pub(super) struct Api {
    pub(super) node: Arc<Node>,
    pub(super) options: Options,
    pub(super) site: Site,
    pub(super) limiter: Limiter,
    /// What is left of the memory for large requests.
    pub(super) body_room: Arc<Semaphore>,
    pub(super) resources: resources::Cache,
    pub(super) readiness: Readiness,
    pub(super) metrics_token: Option<String>,
}

pub(super) type State = axum::extract::State<Arc<Api>>;

impl Api {
    /// The URL of a route, as this caller reaches it.
    pub(super) fn url(&self, headers: &HeaderMap, route: &str) -> String {
        let host = || {
            headers
                .get(HOST)?
                .to_str()
                .ok()
                .filter(|host| host.len() <= 255)?
                .parse::<Authority>()
                .ok()
        };
        match (&self.options.public_url, host(), self.site.listening_at.split_once("://")) {
            (Some(public), ..) => format!("{public}{route}"),
            (None, Some(host), Some((scheme, _))) => format!("{scheme}://{host}{route}"),
            _ => format!("{}{route}", self.site.listening_at),
        }
    }
}
