//! `POST /v1/verify`.

use axum::Json;
use axum::extract::Request;
use axum::response::Response;
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use vin_core::json::JsonError;
use vin_core::{Bundle, NodeKey, Verdict, link};
use vin_summary::{Content, Summary};
use vin_verify::{At, Verifier};

use super::api::{Api, State};
use super::intake::{self, Received};
use super::shapes::{self, Refusals};
use crate::error::ApiError;
use crate::node::Node;

/// Anything larger may hold a quote or certificate chains, which take too long for an async thread.
const QUICK_BYTES: usize = 8 << 10;

#[derive(Deserialize, utoipa::IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Query {
    /// `false` checks without reading or writing the replay window.
    #[param(nullable = false, default = true)]
    consume: Option<bool>,
    /// The key that must have signed.
    #[param(value_type = Option<String>, nullable = false, pattern = "^[A-Za-z0-9_-]{42}[AEIMQUYcgkosw048]$")]
    node_key: Option<NodeKey>,
    /// `issued` judges an archived document as of when it was signed, without the replay window.
    #[param(inline, nullable = false)]
    at: Option<Time>,
    /// `true` adds `summary` and `content`, which the node's page shows.
    #[param(nullable = false, default = false)]
    summary: Option<bool>,
}

#[derive(Clone, Copy, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
enum Time {
    Issued,
}

#[derive(Serialize)]
struct Judged {
    #[serde(flatten)]
    verdict: Verdict,
    #[serde(skip_serializing_if = "Option::is_none")]
    issued_at: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    summary: Option<Summary>,
    #[serde(skip_serializing_if = "Option::is_none")]
    content: Option<Content>,
}

/// Verify a bundle, a score or a post
///
/// A valid receipt is accepted once: after that this node answers `replay_detected`, unless `consume` is false.
#[utoipa::path(
    post, path = "/v1/verify", params(Query), request_body(content = serde_json::Value, description = "A bundle, a score, or a post as `{\"text\": POST}`; other JSON is `schema_invalid`"),
    responses((status = 200, description = "The verdict, valid or not", body = shapes::Verdict), Refusals<shapes::Error>),
)]
pub(super) async fn verify(api: State, request: Request) -> Result<Response, ApiError> {
    let query = intake::query(request.uri())?;
    let (Received { body, room: _room, .. }, envelope) = api.open(request).await?;
    Ok(envelope.send(answer(&api, body, query).await).await)
}

async fn answer(api: &Api, body: Bytes, query: Query) -> Result<Json<Judged>, ApiError> {
    let Query { consume, node_key, at, summary } = query;
    let at = at.map_or_else(|| At::Unix(vin_support::now()), |Time::Issued| At::Issued);
    let (mut verdict, bundle) = if body.len() <= QUICK_BYTES {
        judge(&api.node, &body, node_key, at)?
    } else {
        let node = api.node.clone();
        let judged = tokio::task::spawn_blocking(move || judge(&node, &body, node_key, at)).await;
        judged.map_err(|_| {
            ApiError::unavailable("verification_failed", "the verification broke off")
        })??
    };
    let mut issued_at = None;
    match bundle.as_ref().filter(|_| verdict.is_valid()) {
        Some(bundle) if at == At::Issued => issued_at = Some(bundle.receipt.iat()),
        Some(bundle) if consume != Some(false) => {
            let first_use = api.node.window.consume(&bundle.receipt, vin_support::now()).await?;
            verdict.record(link::REPLAY, first_use);
        }
        _ => {}
    }
    api.node.metrics.verdict(&verdict);
    let is_for_a_person = summary == Some(true);
    let summary = is_for_a_person.then(|| Summary::of(&verdict, bundle.as_ref()));
    let content = bundle.filter(|_| is_for_a_person).and_then(|it| Content::of(&verdict, &it));
    Ok(Json(Judged { verdict, issued_at, summary, content }))
}

fn judge(
    node: &Node,
    body: &[u8],
    expected: Option<NodeKey>,
    at: At,
) -> Result<(Verdict, Option<Bundle>), ApiError> {
    let document = match intake::parse(body, vin_chat::saved::parse) {
        Ok(document) => document,
        Err(error @ JsonError::Refused(_)) => {
            return Ok((Verifier::malformed(&error.into()), None));
        }
        Err(error) => return Err(ApiError::invalid(error)),
    };
    let verifier = &node.offering().verifier;
    let (mut verdict, bundle) = match post_in(&document) {
        Some(post) => (verifier.verify_text(post, expected), None),
        None => verifier.verify_and_read(document, expected, at),
    };
    match verdict.signer().filter(|_| expected.is_none()) {
        Some(signer) if signer == node.issuer.key.public() => drop(verdict.record(link::SIGNER, Ok(()))),
        Some(_) => {
            verdict.note("signer: another key than this node's signed it; name the one you expect with ?node_key=")
        }
        None => {}
    }
    Ok((verdict, bundle))
}

fn post_in(document: &Value) -> Option<&str> {
    document.as_object().filter(|members| members.len() == 1)?.get("text")?.as_str()
}
