//! The one file that an agent keeps: a node's reply, and the request that it answers.

use serde::Serialize;
use serde_json::{Map, Value};

use crate::schema::SchemaError;
use crate::{ActionRequest, Output, Receipt};

/// Replies that carry no bundle, each with the member that tells it.
const SAVED_BY_MISTAKE: [(&str, &str); 4] = [
    ("error", "this is an error reply, which has no receipt; it says why the node refused"),
    (
        "choices",
        "this completion has no x_vin bundle; save the reply as it came, or the whole stream",
    ),
    (
        "stop_reason",
        "this message has no x_vin bundle; save the reply as it came, or the whole stream",
    ),
    ("status", "this response has no x_vin bundle; save the reply as it came, or the whole stream"),
];

/// A well-formed bundle. Holding one says nothing about its validity.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Bundle {
    /// What was asked.
    pub request: ActionRequest,
    /// What was answered.
    pub output: Output,
    /// The node's signature on both.
    pub receipt: Receipt,
    /// The evidence beside the receipt, as received: `provenance`, `payment`, `attestation_report` and so on.
    #[serde(skip_serializing_if = "Map::is_empty")]
    pub proof_bundle: Map<String, Value>,
}

impl Bundle {
    /// The member of a chat route's reply that holds the bundle.
    pub const CHAT_FIELD: &str = "x_vin";

    /// Reads a bundle, or a chat completion that carries one. Parse text with [`crate::json::parse`] first.
    ///
    /// Only the bundle in a chat completion is read; `vin-verify` also compares the message beside it.
    pub fn from_value(mut json: Value) -> Result<Self, SchemaError> {
        if json.get("receipt").is_none() {
            if let Some(inner) = json.get_mut(Self::CHAT_FIELD) {
                json = inner.take();
            } else if let Some((_, what)) = SAVED_BY_MISTAKE
                .iter()
                .find(|(key, _)| json.get(key).is_some_and(|value| !value.is_null()))
            {
                return Err(SchemaError((*what).to_owned()));
            }
        }
        Self::from_reply(ActionRequest::from_value(take(&mut json, "request")?)?, json)
    }

    /// Joins a request to the `/v1/generate` reply that it got.
    pub fn from_reply(request: ActionRequest, mut reply: Value) -> Result<Self, SchemaError> {
        let output = Output::from_value(&take(&mut reply, "output")?)?;
        let receipt = Receipt::from_value(take(&mut reply, "receipt")?)?;
        let proof_bundle = match take(&mut reply, "proof_bundle") {
            Ok(Value::Object(members)) => members,
            Ok(Value::Null) | Err(_) => Map::new(),
            Ok(_) => return Err(SchemaError("proof_bundle must be a JSON object".to_owned())),
        };
        Ok(Self { request, output, receipt, proof_bundle })
    }

    /// A member of `proof_bundle`, unless it is absent or null.
    pub fn proof(&self, key: &str) -> Option<&Value> {
        self.proof_bundle.get(key).filter(|value| !value.is_null())
    }
}

fn take(json: &mut Value, key: &str) -> Result<Value, SchemaError> {
    let missing = || {
        SchemaError(format!(
            "{key} is missing; a bundle is an object with request, output and receipt"
        ))
    };
    json.get_mut(key).map(Value::take).ok_or_else(missing)
}
