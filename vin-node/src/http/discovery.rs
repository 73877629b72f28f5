//! What the node says about itself: policies, models, price, attestation and its ERC-8004 registration.

use axum::Json;
use axum::http::{HeaderMap, Uri};
use serde::Serialize;
use serde_json::{Map, Value, json};
use utoipa::ToSchema;
use vin_policies::Policy;
use vin_x402::{Registry, Scheme};

use super::api::State;
use super::intake;
use super::shapes::{self, Refusals};
use crate::catalogue::{Model, Source};
use crate::error::ApiError;
use crate::payment::Terms;

#[derive(Serialize, ToSchema)]
pub(super) struct Catalogue {
    policies: Vec<PolicyEntry>,
    /// The models that a request may name; the first is the default.
    models: Vec<String>,
    /// The keys of `llm.params` that the default model applies under every policy.
    params: Vec<&'static str>,
    /// The default model's. Null on a free node.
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
    /// For each call, in whole tokens.
    decimal: String,
    /// For a million tokens read, in whole tokens.
    input_price: String,
    /// For a million tokens written, in whole tokens.
    output_price: String,
    /// The limit of a request that names none. Null where output has no price.
    default_max_tokens: Option<u32>,
    /// `USDC`, or the name of another token.
    token: String,
    /// For each call, in the token's smallest units.
    amount: String,
    network: String,
    asset: String,
    pay_to: String,
    schemes: Vec<&'static str>,
    /// Those under which a stream shows the words as they are written.
    live_schemes: Vec<&'static str>,
}

impl Price {
    fn of(terms: Option<&Terms>, source: &Source) -> Option<Self> {
        let (terms, tariff) = terms.zip(source.tariff)?;
        let vin_x402::Config { token, pay_to, allow_credit, .. } = &terms.config;
        let mut live_schemes = terms.schemes();
        live_schemes.retain(|scheme| {
            source.abilities.streams
                && (*allow_credit || *scheme == Scheme::BatchSettlement.as_str())
        });
        Some(Self {
            decimal: terms.decimal(tariff.price),
            input_price: terms.decimal(tariff.input_price),
            output_price: terms.decimal(tariff.output_price),
            default_max_tokens: source.default_max_tokens,
            token: terms.token_name().to_owned(),
            amount: tariff.price.to_string(),
            network: token.network.to_string(),
            asset: token.address.to_string(),
            pay_to: pay_to.to_string(),
            schemes: terms.schemes(),
            live_schemes,
        })
    }
}

/// Policies, models and price
#[utoipa::path(get, path = "/v1/policies", responses((status = 200, description = "What is on offer", body = Catalogue)))]
pub(super) async fn policies(api: State) -> Json<Catalogue> {
    let offering = api.node.offering();
    let policies = offering.policies.iter().map(|policy| PolicyEntry {
        policy_id: policy.id().to_owned(),
        action_type: policy.action_type(),
        description: policy.description().to_owned(),
        hash: policy.hash().to_string(),
        inputs: policy.input_schema(),
        limits: json!(policy.limits()),
        manifest: policy.has_manifest(),
        allow_stripping: policy.allows_stripping(),
    });
    let models = offering.catalogue.ids().into_iter().map(str::to_owned).collect();
    let default = offering.catalogue.models().next();
    let is_applied = |name: &&str| {
        default.as_ref().is_some_and(|model| model.source.abilities.params.contains(name))
    };
    let params = vin_chat::params::sampling().filter(is_applied).collect();
    Json(Catalogue {
        policies: policies.collect(),
        models,
        params,
        price: default.and_then(|model| Price::of(api.node.terms.as_ref(), model.source)),
    })
}

#[derive(Serialize, ToSchema)]
pub(super) struct ModelList {
    object: &'static str,
    data: Vec<ModelEntry>,
}

#[derive(Serialize, ToSchema)]
struct ModelEntry {
    id: String,
    object: &'static str,
    created: u64,
    /// The kind of backend.
    owned_by: &'static str,
    /// In tokens. Null if the operator has not stated it.
    context_length: Option<u32>,
    /// A higher `max_tokens` is lowered to this. Null if only the backend sets a limit.
    max_output_tokens: Option<u32>,
    max_prompt_chars: Option<usize>,
    max_images: usize,
    abilities: ModelAbilities,
    /// Under Chat Completions' names.
    supported_parameters: Vec<&'static str>,
    /// Null on a free node.
    price: Option<Price>,
}

/// What the node passes on to the backend. It cannot see whether a server ignores it.
#[derive(Serialize, ToSchema)]
struct ModelAbilities {
    tools: bool,
    images: bool,
    response_format: bool,
    prefill: bool,
    /// Whether a stream shows the words as they are written. On a paid node, see `live_schemes`.
    live_streaming: bool,
}

/// The models in OpenAI's shape, with their limits, abilities and prices
#[utoipa::path(get, path = "/v1/models", responses((status = 200, description = "The first is the default", body = ModelList)))]
pub(super) async fn models(api: State) -> Json<ModelList> {
    let offering = api.node.offering();
    let chat = offering.policies.get(vin_policies::CHAT);
    let entry = |Model { id, source, .. }: Model<'_>| {
        let able = &source.abilities;
        let price = Price::of(api.node.terms.as_ref(), source);
        ModelEntry {
            id: id.to_owned(),
            object: "model",
            created: 0,
            owned_by: source.kind.name(),
            context_length: able.context,
            max_output_tokens: able
                .max_tokens
                .into_iter()
                .chain(chat.and_then(Policy::token_cap))
                .min(),
            max_prompt_chars: chat.map(|policy| policy.limits().max_prompt_chars),
            max_images: if able.images { vin_chat::MAX_IMAGES } else { 0 },
            abilities: ModelAbilities {
                tools: able.tools,
                images: able.images,
                response_format: able.response_format,
                prefill: able.any_turn,
                live_streaming: price
                    .as_ref()
                    .map_or(able.streams, |it| !it.live_schemes.is_empty()),
            },
            supported_parameters: able.params.clone(),
            price,
        }
    };
    Json(ModelList { object: "list", data: offering.catalogue.models().map(entry).collect() })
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
        Some(tee) => {
            tee.answer(intake::query(&uri)?, api.node.encryption.key.public()).await.map(Json)
        }
        None => Ok(Json(json!({"type": "none"}))),
    }
}

/// The ERC-8004 registration file
#[utoipa::path(
    get, path = "/.well-known/agent-registration.json",
    responses((status = 200, description = "The node's endpoints, key, models and tariff", body = Object)),
)]
pub(super) async fn registration(api: State, headers: HeaderMap) -> Json<Value> {
    let offering = api.node.offering();
    let url = |route| api.url(&headers, route);
    let key = api.node.issuer.key.public();
    let trust: Vec<_> = ["reputation"]
        .into_iter()
        .chain(api.node.issuer.tee.as_ref().map(|_| "tee-attestation"))
        .collect();
    let mut service = json!({
        "name": "VIN", "endpoint": url(""), "version": vin_core::PROTOCOL_VERSION, "node_pubkey": key,
    });
    // Never a URL from the Host header, which a relay could have signed for itself.
    if let Some((public, service)) = api.options.public_url.as_ref().zip(service.as_object_mut()) {
        service.insert("endpoint_sig".to_owned(), api.node.issuer.key.sign_endpoint(public).into());
    }
    let price = |Model { id, source, .. }: Model<'_>| {
        (id.to_owned(), json!(Price::of(api.node.terms.as_ref(), source)))
    };
    let tariff: Map<_, _> = offering.catalogue.models().map(price).collect();
    Json(json!({
        "type": "https://eips.ethereum.org/EIPS/eip-8004#registration-v1",
        "name": api.options.name,
        "description": format!("Text generation with signed receipts, on {}.", offering.catalogue.ids().join(", ")),
        "image": url("/logo.svg"),
        "services": [
            {"name": "web", "endpoint": url("/")},
            service,
            {"name": "OpenAPI", "endpoint": url("/openapi.json")},
        ],
        "x402Support": api.node.gate.is_some(),
        "active": true,
        "registrations": api.options.registration,
        "supportedTrust": trust,
        // Of a service, agent0-sdk keeps only the name, the endpoint and the version. It keeps all of this.
        "metadata": {
            (Registry::NODE_KEY): key,
            "vin.models": offering.catalogue.ids(),
            "vin.tariff": tariff,
        },
    }))
}
