//! What the node says about itself: policies, models, price, attestation and its ERC-8004 registration.

use std::str::FromStr;

use axum::Json;
use axum::http::{HeaderMap, Uri};
use serde::Serialize;
use serde_json::{Value, json};
use utoipa::ToSchema;
use vin_x402::{Network, parse_address};

use super::openapi::Refusals;
use super::{State, intake, shapes};
use crate::error::ApiError;
use crate::payment::Terms;

#[derive(Serialize, ToSchema)]
pub(super) struct Catalogue {
    policies: Vec<PolicyEntry>,
    /// The models that a request may name; the first is the default.
    models: Vec<String>,
    /// The keys of `llm.params` that are applied.
    params: Vec<&'static str>,
    /// Null on a free node.
    price: Option<Price>,
}

#[derive(Serialize, ToSchema)]
struct PolicyEntry {
    policy_id: String,
    action_type: &'static str,
    description: String,
    /// What a provenance names as `policy_hash`.
    hash: String,
    /// The shape of `inputs`, as JSON Schema.
    inputs: Value,
    limits: Value,
    /// Whether `output.text` ends in an invisible manifest.
    manifest: bool,
    allow_stripping: bool,
}

#[derive(Serialize, ToSchema)]
struct Price {
    /// In whole tokens.
    decimal: String,
    /// `USDC`, or the name of another token.
    token: String,
    /// In the token's smallest units.
    amount: String,
    network: String,
    asset: String,
    pay_to: String,
}

impl Price {
    fn of(terms: &Terms) -> Self {
        let vin_x402::Config { token, price, pay_to, .. } = &terms.config;
        Self {
            decimal: price.to_decimal(token.decimals),
            token: terms.token_name().to_owned(),
            amount: price.units().to_string(),
            network: token.network.to_string(),
            asset: token.address.to_string(),
            pay_to: pay_to.to_string(),
        }
    }
}

/// Policies, models and price
#[utoipa::path(get, path = "/v1/policies", responses((status = 200, description = "What is on offer", body = Catalogue)))]
pub(super) async fn policies(api: State) -> Json<Catalogue> {
    let policies = api.node.policies.iter().map(|policy| PolicyEntry {
        policy_id: policy.id().to_owned(),
        action_type: policy.action_type(),
        description: policy.description().to_owned(),
        hash: policy.hash().to_string(),
        inputs: policy.input_schema(),
        limits: json!(policy.limits()),
        manifest: policy.has_manifest(),
        allow_stripping: policy.allows_stripping(),
    });
    let (models, params) =
        (api.node.backend.models().to_vec(), api.node.backend.honours().to_vec());
    Json(Catalogue {
        policies: policies.collect(),
        models,
        params,
        price: api.node.terms.as_ref().map(Price::of),
    })
}

/// The models, in OpenAI's shape
#[utoipa::path(get, path = "/v1/models", responses((status = 200, description = "A list of models", body = Object)))]
pub(super) async fn models(api: State) -> Json<Value> {
    let entry = |id| json!({"id": id, "object": "model", "created": 0, "owned_by": api.node.backend.name()});
    Json(
        json!({"object": "list", "data": api.node.backend.models().iter().map(entry).collect::<Value>()}),
    )
}

/// The report that binds the node's key to its runtime
#[utoipa::path(
    get, path = "/v1/attestation",
    params(
        ("nonce" = Option<String>, Query, nullable = false, description = "32 bytes in hex, for a fresh quote"),
        ("hash" = Option<String>, Query, nullable = false, description = "A receipt's `report_hash`, for that report"),
    ),
    responses((status = 200, description = "`type` is `none` outside a CVM", body = shapes::Attestation), Refusals<shapes::Error>),
)]
pub(super) async fn attestation(api: State, uri: Uri) -> Result<Json<Value>, ApiError> {
    match &api.node.issuer.tee {
        Some(tee) => tee.answer(intake::query(&uri)?).await.map(Json),
        None => Ok(Json(json!({"type": "none"}))),
    }
}

/// The ERC-8004 registration file
#[utoipa::path(
    get, path = "/.well-known/agent-registration.json",
    responses((status = 200, description = "The node's endpoints and key", body = Object)),
)]
pub(super) async fn registration(api: State, headers: HeaderMap) -> Json<Value> {
    let url = |route| api.url(&headers, route);
    let key = api.node.issuer.key.public();
    let trust: Vec<_> = ["reputation"]
        .into_iter()
        .chain(api.node.issuer.tee.as_ref().map(|_| "tee-attestation"))
        .collect();
    Json(json!({
        "type": "https://eips.ethereum.org/EIPS/eip-8004#registration-v1",
        "name": api.options.name,
        "description": format!("Text generation with signed receipts, on {}.", api.node.backend.models().join(", ")),
        "image": url("/logo.svg"),
        "services": [
            {"name": "web", "endpoint": url("/")},
            {"name": "VIN", "endpoint": url(""), "version": vin_core::PROTOCOL_VERSION, "node_pubkey": key},
            {"name": "OpenAPI", "endpoint": url("/openapi.json")},
        ],
        "x402Support": api.node.gate.is_some(),
        "active": true,
        "registrations": api.options.registration,
        "supportedTrust": trust,
    }))
}

#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Registration {
    agent_id: u64,
    agent_registry: String,
}

impl FromStr for Registration {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let read = || {
            let (registry, agent_id) = text.rsplit_once(':')?;
            let (network, address) = registry.rsplit_once(':')?;
            let agent_registry =
                format!("{}:{}", network.parse::<Network>().ok()?, parse_address(address).ok()?);
            Some(Self { agent_id: agent_id.parse().ok()?, agent_registry })
        };
        read().ok_or("write eip155:CHAIN_ID:REGISTRY_ADDRESS:AGENT_ID")
    }
}
