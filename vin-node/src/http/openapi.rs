//! `/openapi.json`, generated from the handlers' annotations.

use std::collections::BTreeMap;
use std::marker::PhantomData;

use axum::Json;
use axum::http::HeaderMap;
use utoipa::openapi::{self, Content, Ref, RefOr, Response, ResponseBuilder, Server};
use utoipa::{IntoResponses, OpenApi, ToSchema};

use super::{State, chat, discovery, generate, operations, shapes, verify};

#[derive(OpenApi)]
#[openapi(
    info(title = "VIN node"),
    paths(
        generate::generate,
        chat::complete,
        verify::verify,
        discovery::policies,
        discovery::models,
        discovery::attestation,
        discovery::registration,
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

/// The refusals that a working route may give, each with the body `E`.
pub(super) struct Refusals<E>(PhantomData<E>);

impl<E: ToSchema> IntoResponses for Refusals<E> {
    fn responses() -> BTreeMap<String, RefOr<Response>> {
        let refusals = [
            ("400", "`invalid_request`, `invalid_payment`"),
            (
                "402",
                "A payment is needed or was refused. The x402 v2 offer is in `PAYMENT-REQUIRED`, the v1 one in the body",
            ),
            ("403", "`policy_not_supported`"),
            ("404", "`not_found`"),
            ("408", "`request_timeout`"),
            ("409", "`replay_detected`"),
            ("413", "`body_too_large`"),
            ("429", "`rate_limited`, `too_many_unsettled`; see `Retry-After`"),
            ("500", "`generation_failed`; nothing is charged"),
            (
                "503",
                "`settlement_pending`, `overloaded` and others; after `Retry-After`, send the same request and payment",
            ),
        ];
        let response = |description: &str| {
            let body = Content::new(Some(Ref::from_schema_name(E::name())));
            ResponseBuilder::new().description(description).content("application/json", body).into()
        };
        refusals
            .into_iter()
            .map(|(status, description)| (status.to_owned(), response(description)))
            .collect()
    }
}
