//! `/openapi.json`, generated from the handlers' annotations.

use axum::Json;
use axum::http::HeaderMap;
use utoipa::OpenApi;
use utoipa::openapi::{self, Server};

use super::api::State;
use super::{chat, discovery, envelope, generate, operations, shapes, verify};

#[derive(OpenApi)]
#[openapi(
    info(title = "VIN node"),
    paths(
        generate::generate,
        chat::complete,
        chat::respond,
        chat::message,
        verify::verify,
        discovery::policies,
        discovery::models,
        discovery::attestation,
        discovery::registration,
        envelope::keys,
        operations::health,
        operations::ready,
        operations::metrics,
    ),
    components(schemas(shapes::Error, shapes::ChatError))
)]
struct Description;

pub(super) async fn document(api: State, headers: HeaderMap) -> Json<openapi::OpenApi> {
    let mut document = Description::openapi();
    document.servers = Some(vec![Server::new(api.url(&headers, ""))]);
    Json(document)
}
