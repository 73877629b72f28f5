//! The page at `/`, with everything that it needs.

use axum::http::StatusCode;
use axum::http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use axum::response::{Html, IntoResponse};
use minijinja::{Environment, context};

use super::api::State;
use crate::error::ApiError;

const POLICY: &str = "default-src 'none'; script-src 'self'; connect-src 'self'; img-src 'self'; style-src 'unsafe-inline'; \
                      frame-ancestors 'none'; form-action 'none'";

pub(super) async fn index(api: State) -> Result<impl IntoResponse, ApiError> {
    let offering = api.node.offering();
    let facts = context! {
        name => api.options.name.clone(),
        key => api.node.issuer.key.public().to_string(),
        models => offering.catalogue.to_string(),
        price => api.node.terms.as_ref().map(|it| it.describe(&offering.catalogue.tariffs())),
        schemes => api.node.terms.as_ref().map(|terms| terms.schemes().join(", ")),
        measurement => api.node.issuer.tee.as_ref().map(|tee| tee.current().1),
    };
    // The name's ending turns HTML escaping on.
    let page = Environment::new().render_named_str(
        "index.html",
        include_str!("../../page/index.html"),
        facts,
    );
    let page = page
        .map_err(|error| ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, "page_failed", error))?;
    Ok(([(CONTENT_SECURITY_POLICY, POLICY)], Html(page)))
}

pub(super) async fn script() -> impl IntoResponse {
    ([(CONTENT_TYPE, "text/javascript; charset=utf-8")], include_str!("../../page/page.js"))
}

pub(super) async fn logo() -> impl IntoResponse {
    ([(CONTENT_TYPE, "image/svg+xml")], include_str!("../../page/logo.svg"))
}
