//! Encrypted bodies (EHBP). A handler sees only plain text, so a retry matches its first try, and a
//! stored reply is encrypted anew.

use axum::body::Body;
use axum::extract::Request;
use axum::http::header::{CACHE_CONTROL, CONTENT_LENGTH, CONTENT_TYPE};
use axum::http::{HeaderMap, HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use futures::StreamExt;
use serde_json::{Map, Value};
use vin_ehbp::{ENCAPSULATED_KEY, KEY_SIGNATURE, RESPONSE_NONCE, SEALED_OFFERS, Sealer};
use vin_x402::PAYMENT_REQUIRED;

use super::api::{Api, State};
use super::intake::{Received, off_the_async_threads};
use crate::error::ApiError;

/// How a reply goes back: as its request came.
pub(super) enum Envelope {
    Plain,
    Sealed { nonce: HeaderValue, sealer: Sealer },
}

/// The key to encrypt requests to
///
/// Trust it only with the node key's signature in the header `vin-signature`, or with a quote that binds it.
#[utoipa::path(get, path = "/.well-known/hpke-keys", responses(
    (status = 200, description = "One key configuration of RFC 9458", content_type = "application/ohttp-keys"),
))]
pub(super) async fn keys(api: State) -> impl IntoResponse {
    let encryption = &api.node.encryption;
    (
        [(CONTENT_TYPE, "application/ohttp-keys"), (CACHE_CONTROL, "no-store")],
        [(KEY_SIGNATURE, encryption.signature.to_string())],
        encryption.key.public().to_config(),
    )
}

impl Api {
    /// Takes a request in, and decrypts its body if it is encrypted.
    pub(super) async fn open(&self, request: Request) -> Result<(Received, Envelope), ApiError> {
        let mut received = self.take(request).await?;
        let Some(encapsulated_key) = received.headers.get(ENCAPSULATED_KEY) else {
            return Ok((received, Envelope::Plain));
        };
        let encapsulated_key = encapsulated_key.to_str().unwrap_or_default();
        let open = || self.node.encryption.key.open_request(encapsulated_key, &received.body);
        let (body, secret) = off_the_async_threads(&received.body, open)?;
        received.body = body.into();
        let (nonce, sealer) = secret.sealer()?;
        let nonce = nonce.try_into().map_err(ApiError::invalid)?;
        Ok((received, Envelope::Sealed { nonce, sealer }))
    }
}

impl Envelope {
    /// A refusal is encrypted too, since it may quote the request.
    pub(super) async fn send(self, reply: impl IntoResponse) -> Response {
        let reply = reply.into_response();
        let Self::Sealed { nonce, mut sealer } = self else { return reply };
        let (mut head, mut body) = reply.into_parts();
        if head.status == StatusCode::PAYMENT_REQUIRED {
            body = with_offers(body, &head.headers).await;
        }
        head.headers.remove(CONTENT_LENGTH);
        head.headers.insert(RESPONSE_NONCE, nonce);
        let frames = body.into_data_stream().map(move |part| {
            let part = part?;
            off_the_async_threads(&part, || sealer.seal(&part)).map_err(axum::Error::new)
        });
        Response::from_parts(head, Body::from_stream(frames))
    }
}

/// A party in between can rewrite the header, and with it the payee.
async fn with_offers(body: Body, headers: &HeaderMap) -> Body {
    let body = axum::body::to_bytes(body, usize::MAX).await.unwrap_or_default();
    let mut members: Map<String, Value> = serde_json::from_slice(&body).unwrap_or_default();
    let offers = headers.get(PAYMENT_REQUIRED).and_then(|offers| offers.to_str().ok());
    members.insert(SEALED_OFFERS.to_owned(), offers.into());
    Value::Object(members).to_string().into()
}
