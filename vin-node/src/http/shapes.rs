//! The OpenAPI shapes of bodies that the node handles as raw JSON, because signatures cover them as received.
//!
//! Nothing constructs these. A schemathesis run holds them to what the node really takes and sends.
#![expect(dead_code)]

use std::collections::BTreeMap;
use std::marker::PhantomData;

use serde_json::Value;
use utoipa::openapi::{self, Ref, RefOr, Response, ResponseBuilder};
use utoipa::{IntoResponses, ToSchema};

/// The refusals that a working route may give, each with the body `E`.
pub(super) struct Refusals<E>(PhantomData<E>);

impl<E: ToSchema> IntoResponses for Refusals<E> {
    fn responses() -> BTreeMap<String, RefOr<Response>> {
        let refusals = [
            ("400", "`invalid_request`, `context_length_exceeded`, `invalid_payment`"),
            (
                "402",
                "A payment is needed or was refused. The x402 v2 offer is in `PAYMENT-REQUIRED`, the v1 one in the body",
            ),
            ("403", "`policy_not_supported`"),
            ("404", "`not_found`"),
            ("408", "`request_timeout`"),
            ("409", "`replay_detected`, `written_off`"),
            ("413", "`body_too_large`"),
            ("429", "`rate_limited`, `too_many_unsettled`, `too_many_failures`; see `Retry-After`"),
            ("500", "`generation_failed`; nothing is charged"),
            (
                "503",
                "`settlement_pending`, `overloaded` and others; after `Retry-After`, send the same request and payment",
            ),
        ];
        let response = |description: &str| {
            let body = openapi::Content::new(Some(Ref::from_schema_name(E::name())));
            ResponseBuilder::new().description(description).content("application/json", body).into()
        };
        refusals
            .into_iter()
            .map(|(status, description)| (status.to_owned(), response(description)))
            .collect()
    }
}

#[derive(ToSchema)]
pub(super) struct Error {
    /// A code for programs.
    error: String,
    message: String,
    /// The parameter at fault, where that can be told.
    #[schema(nullable = false)]
    param: Option<String>,
}

#[derive(ToSchema)]
#[schema(examples(json!(super::resources::example_request(None, super::resources::EXAMPLE_ID))))]
pub(super) struct ActionRequest {
    #[schema(pattern = r"^vin\.action_request\.v0$")]
    schema: String,
    /// Served once in the replay window.
    #[schema(min_length = 1, max_length = 256)]
    request_id: String,
    action_type: ActionType,
    /// One of `/v1/policies`.
    #[schema(
        min_length = 1,
        examples("P0_COMPOSE_POST_V1", "P1_CHALLENGE_RESP_V1", "G0_GENERIC_V1", "C0_CHAT_V1")
    )]
    policy_id: String,
    /// `/v1/policies` gives their shape. Duplicate keys and integers that a double cannot hold are refused.
    inputs: BTreeMap<String, Value>,
    constraints: Option<Constraints>,
    llm: Option<Llm>,
    /// Neither committed to nor used.
    client: Option<Value>,
}

#[derive(ToSchema)]
#[schema(rename_all = "snake_case")]
enum ActionType {
    ComposePost,
    ChallengeResponse,
    Generic,
}

#[derive(ToSchema)]
struct Constraints {
    /// One above the policy's limit is lowered to it.
    #[schema(minimum = 1)]
    max_chars: Option<usize>,
    /// `any`, or a tag such as `en`.
    #[schema(pattern = "^[A-Za-z0-9-]{2,35}$")]
    language: Option<String>,
    style_tags: Option<Vec<String>>,
}

#[derive(ToSchema)]
struct Llm {
    /// Metadata. The provenance names the backend that ran.
    provider: Option<Value>,
    model_id: Option<String>,
    /// A sampling parameter is applied or refused; any other key is metadata.
    params: Option<BTreeMap<String, Value>>,
}

#[derive(ToSchema)]
pub(super) struct Generation {
    output: Output,
    receipt: Receipt,
    proof_bundle: ProofBundle,
}

#[derive(ToSchema)]
struct Output {
    schema: String,
    format: String,
    /// May end in an invisible manifest. For a message that is more than a text, its canonical JSON.
    text: String,
    clean_text: String,
}

#[derive(ToSchema)]
#[schema(pattern = "^[0-9a-f]{64}$")]
struct Hash(String);

#[derive(ToSchema)]
struct Receipt {
    schema: String,
    version: String,
    node_pubkey: String,
    request_id: String,
    action_type: ActionType,
    policy_id: String,
    inputs_commitment: Hash,
    constraints_commitment: Hash,
    llm_commitment: Hash,
    output_clean_hash: Hash,
    output_transport_hash: Hash,
    iat: u64,
    exp: u64,
    nonce: String,
    /// `type`, and in a CVM `report_hash` and `measurement`.
    attestation: BTreeMap<String, String>,
    /// `type`, and if paid `payment_ref` and `payment_commitment`.
    payment: BTreeMap<String, String>,
    sig: String,
}

#[derive(ToSchema)]
struct ProofBundle {
    /// `vin.provenance.v0`, signed by the node.
    provenance: BTreeMap<String, Value>,
    /// What `payment_commitment` covers.
    payment: Option<BTreeMap<String, Value>>,
    /// The provider's signed records.
    cocore: Option<BTreeMap<String, Value>>,
    /// What the provenance's `logprobs_hash` covers.
    logprobs: Option<Vec<Value>>,
    /// Where the manifest is, in UTF-8 bytes.
    encypher: BTreeMap<String, Value>,
    /// In base64url.
    attestation_report: Option<String>,
}

#[derive(ToSchema)]
pub(super) struct Verdict {
    valid: bool,
    reason: Option<String>,
    detail: Option<String>,
    /// The key whose signature holds.
    signer: Option<String>,
    checks: BTreeMap<String, Check>,
    notes: Option<Vec<String>>,
    /// With `at=issued`, the Unix time that a valid bundle states.
    issued_at: Option<u64>,
    /// With `summary=true`, the verdict in words for people. Its shape and wording may change.
    #[schema(value_type = Option<Object>)]
    summary: Option<()>,
    /// With `summary=true`, a valid bundle's `prompt` and `text`.
    content: Option<BTreeMap<String, String>>,
}

#[derive(ToSchema)]
#[schema(rename_all = "snake_case")]
enum Check {
    Pass,
    Fail,
    NotChecked,
}

#[derive(ToSchema)]
pub(super) struct Attestation {
    /// `none` or `dstack`.
    r#type: String,
    measurement: Option<String>,
    /// In base64url.
    report: Option<String>,
}

/// Any other parameter is applied or refused by name.
#[derive(ToSchema)]
#[schema(examples(json!({"messages": [{"role": "user", "content": "Name a colour."}]})))]
pub(super) struct ChatRequest {
    model: Option<String>,
    #[schema(min_items = 1)]
    messages: Vec<Turn>,
    stream: Option<bool>,
    #[schema(minimum = 0, maximum = 2)]
    temperature: Option<f64>,
    #[schema(exclusive_minimum = 0, maximum = 1)]
    top_p: Option<f64>,
    seed: Option<u64>,
    #[schema(minimum = 1)]
    max_tokens: Option<u32>,
    tools: Option<Vec<BTreeMap<String, Value>>>,
    response_format: Option<BTreeMap<String, Value>>,
}

/// Any other parameter is applied or refused by name.
#[derive(ToSchema)]
#[schema(examples(json!({"input": "Name a colour."})))]
pub(super) struct ResponsesRequest {
    model: Option<String>,
    input: Content,
    instructions: Option<String>,
    stream: Option<bool>,
}

/// Any other parameter is applied or refused by name.
#[derive(ToSchema)]
#[schema(examples(json!({"messages": [{"role": "user", "content": "Name a colour."}]})))]
pub(super) struct MessagesRequest {
    model: Option<String>,
    #[schema(min_items = 1)]
    messages: Vec<Turn>,
    system: Option<Content>,
    stream: Option<bool>,
}

#[derive(ToSchema)]
pub(super) struct ResponsesReply {
    id: String,
    status: String,
    model: String,
    output: Vec<BTreeMap<String, Value>>,
    x_vin: Bundle,
}

#[derive(ToSchema)]
pub(super) struct MessagesReply {
    id: String,
    model: String,
    content: Vec<BTreeMap<String, Value>>,
    stop_reason: String,
    x_vin: Bundle,
}

#[derive(utoipa::IntoParams)]
#[into_params(parameter_in = Header, rename_all = "kebab-case")]
pub(super) struct ChatHeaders {
    /// Used as the `request_id`.
    #[param(nullable = false)]
    idempotency_key: Option<String>,
    /// `omit` leaves the request out of the bundle.
    #[param(nullable = false)]
    vin_request: Option<String>,
    /// `omit` leaves out the attestation report.
    #[param(nullable = false)]
    vin_attestation: Option<String>,
}

#[derive(ToSchema)]
struct Turn {
    #[schema(pattern = "^(system|developer|user|assistant|tool)$")]
    role: String,
    content: Option<Content>,
    tool_calls: Option<Vec<BTreeMap<String, Value>>>,
}

#[derive(serde::Serialize, ToSchema)]
#[serde(untagged)]
enum Content {
    Text(String),
    Parts(Vec<BTreeMap<String, Value>>),
}

#[derive(ToSchema)]
pub(super) struct ChatCompletion {
    id: String,
    object: String,
    created: u64,
    model: String,
    choices: Vec<Choice>,
    usage: Option<BTreeMap<String, Value>>,
    x_vin: Bundle,
}

#[derive(ToSchema)]
struct Choice {
    index: u32,
    message: Turn,
    finish_reason: String,
}

#[derive(ToSchema)]
struct Bundle {
    request: Option<ActionRequest>,
    output: Output,
    receipt: Receipt,
    proof_bundle: ProofBundle,
}

#[derive(ToSchema)]
pub(super) struct ChatError {
    error: ChatErrorDetail,
}

#[derive(ToSchema)]
struct ChatErrorDetail {
    message: String,
    r#type: String,
    param: Option<String>,
    code: String,
}
