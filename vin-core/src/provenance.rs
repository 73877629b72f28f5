//! `vin.provenance.v0`: what else the node knows about a generation, signed beside the closed receipt payload.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::schema::Fields;
use crate::{Charge, Digest, Failure, Receipt, SecretKey, Usage, reason, signed};

const SCHEMA: &str = "vin.provenance.v0";

/// The node's statement of how a text was made.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Provenance {
    /// `local`, `openai` or `cocore`.
    pub backend: String,
    /// The model that really ran, as the backend reported it.
    pub model: String,
    /// The hash of the policy that made the prompt.
    pub policy_hash: Digest,
    /// The hash of the prompt.
    pub prompt_hash: Digest,
    /// The sampling parameters that were applied.
    pub params: Map<String, Value>,
    /// Token counts, if the backend gave them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub usage: Option<Usage>,
    /// Whether the text is known to be cut short by `max_tokens` or `max_chars`.
    #[serde(default)]
    pub truncated: bool,
    /// Why the model stopped: `stop`, `length`, `tool_calls` or `content_filter`. It is `unknown`
    /// where a cut would leave no trace.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub finish_reason: Option<String>,
    /// Whether the backend counted far too few tokens to have read the whole prompt.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub prompt_truncated: bool,
    /// The hash of `proof_bundle.logprobs`, if the backend gave any.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub logprobs_hash: Option<Digest>,
    /// The tariff, the ceiling and the charge of a paid generation.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub charge: Option<Charge>,
    /// What only one backend knows, such as `weights_sha256` or `cocore`.
    #[serde(default, skip_serializing_if = "Map::is_empty")]
    pub details: Map<String, Value>,
}

impl Provenance {
    /// A statement with no parameters, counts or details yet.
    pub fn new(backend: &str, model: &str, policy_hash: Digest, prompt_hash: Digest) -> Self {
        let (backend, model) = (backend.to_owned(), model.to_owned());
        Self {
            backend,
            model,
            policy_hash,
            prompt_hash,
            params: Map::new(),
            usage: None,
            truncated: false,
            finish_reason: None,
            prompt_truncated: false,
            logprobs_hash: None,
            charge: None,
            details: Map::new(),
        }
    }

    /// The signed object for `proof_bundle.provenance`, bound to one receipt.
    pub fn sign(&self, receipt: &Receipt, key: &SecretKey) -> Value {
        let mut members = Map::from_iter([
            ("schema".into(), SCHEMA.into()),
            ("receipt_hash".into(), receipt.hash().into()),
        ]);
        if let Ok(Value::Object(own)) = serde_json::to_value(self) {
            members.extend(own);
        }
        signed::sign(members, key)
    }

    /// Reads a signed object, only if the receipt's signer made it for that receipt.
    pub fn verify(object: &Value, receipt: &Receipt) -> Result<Self, Failure> {
        let invalid = |detail: String| Failure::new(reason::PROVENANCE_INVALID, detail);
        let named = Fields::with_schema("provenance", object, SCHEMA)
            .and_then(|fields| fields.parsed("receipt_hash"));
        if receipt.hash() != named.map_err(|error| invalid(error.to_string()))? {
            return Err(invalid("the provenance belongs to another receipt".to_owned()));
        }
        if !signed::is_signed_by(object, &receipt.node_key()) {
            return Err(invalid(
                "the provenance was changed after signing, or signed by another key".to_owned(),
            ));
        }
        Self::deserialize(object).map_err(|error| invalid(format!("provenance: {error}")))
    }
}
