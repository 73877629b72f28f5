//! `vin.action_request.v0`, and what a receipt commits to in it.

use serde_json::{Value, json};

use crate::json::{canonical_object, check_integers};
use crate::schema::{Fields, SchemaError, as_received, text_at};
use crate::{Digest, Nonce};

const SCHEMA: &str = "vin.action_request.v0";
/// Less than the parser takes, so that the bundle around a request, and a completion around that, can be read too.
const MAX_DEPTH: usize = crate::json::MAX_DEPTH - 4;

/// What an agent asks of a node. It keeps the JSON as received, because that is what the receipt commits to.
#[derive(Clone, Debug, PartialEq)]
pub struct ActionRequest {
    json: Value,
    /// To `inputs`, `constraints` and `llm`.
    pub(crate) commitments: [Digest; 3],
}

as_received!(ActionRequest);

impl ActionRequest {
    /// A request with a fresh, unguessable `request_id`.
    pub fn new(policy_id: &str, action_type: &str, inputs: Value) -> Result<Self, SchemaError> {
        let request_id =
            Nonce::random().map_err(|error| SchemaError(format!("no request_id: {error}")))?;
        Self::from_value(json!({
            "schema": SCHEMA,
            "request_id": const_hex::encode(request_id.as_bytes()),
            "action_type": action_type,
            "policy_id": policy_id,
            "inputs": inputs,
        }))
    }

    /// The same request with one top-level member set, such as `request_id`, `constraints` or `llm`.
    pub fn with(mut self, key: &str, value: impl Into<Value>) -> Result<Self, SchemaError> {
        if let Some(members) = self.json.as_object_mut() {
            members.insert(key.to_owned(), value.into());
        }
        Self::from_value(self.json)
    }

    /// Checks the shape of a request. Parse text with [`crate::json::parse`] first.
    pub fn from_value(json: Value) -> Result<Self, SchemaError> {
        let fields = Fields::with_schema("request", &json, SCHEMA)?;
        for key in ["request_id", "action_type", "policy_id"] {
            if fields.text(key)?.is_empty() {
                return Err(fields.wrong(key, "is empty"));
            }
        }
        if depth(&json) > MAX_DEPTH {
            return Err(SchemaError(format!(
                "the request is nested more than {MAX_DEPTH} levels deep"
            )));
        }
        check_integers(&json).map_err(|error| SchemaError(error.to_string()))?;
        let members_of = |key: &str, committed: fn(&str) -> bool| {
            let object = fields.optional(key).map(|value| {
                value.as_object().ok_or_else(|| fields.wrong(key, "must be an object"))
            });
            let members =
                object.transpose()?.into_iter().flatten().map(|(key, value)| (key.as_str(), value));
            Ok::<_, SchemaError>(Digest::of(canonical_object(
                members.filter(|(key, _)| committed(key)),
            )))
        };
        let commitments = [
            Digest::of_json(fields.required("inputs")?),
            members_of("constraints", |_| true)?,
            members_of("llm", |key| matches!(key, "provider" | "model_id" | "params"))?,
        ];
        Ok(Self { json, commitments })
    }

    /// The id that a node serves once.
    pub fn request_id(&self) -> &str {
        text_at(&self.json, "request_id")
    }

    /// `compose_post`, `challenge_response` or `generic`.
    pub fn action_type(&self) -> &str {
        text_at(&self.json, "action_type")
    }

    /// The policy that turns the inputs into a prompt.
    pub fn policy_id(&self) -> &str {
        text_at(&self.json, "policy_id")
    }

    /// The inputs.
    pub fn inputs(&self) -> &Value {
        self.json.get("inputs").unwrap_or(&Value::Null)
    }

    /// The hash of the inputs, which a receipt states as `inputs_commitment`.
    pub fn inputs_commitment(&self) -> Digest {
        let [inputs, ..] = self.commitments;
        inputs
    }

    /// A member of `constraints`, unless it is absent or null.
    pub fn constraint(&self, key: &str) -> Option<&Value> {
        self.member("constraints", key)
    }

    /// A member of `llm`, unless it is absent or null.
    pub fn llm(&self, key: &str) -> Option<&Value> {
        self.member("llm", key)
    }

    /// One hash of everything that a receipt commits to: equal for two requests exactly when one receipt fits both.
    pub fn fingerprint(&self) -> Digest {
        Digest::of_json(&json!([
            self.request_id(),
            self.action_type(),
            self.policy_id(),
            self.commitments
        ]))
    }

    fn member(&self, object: &str, key: &str) -> Option<&Value> {
        self.json.get(object)?.get(key).filter(|value| !value.is_null())
    }
}

fn depth(value: &Value) -> usize {
    match value {
        Value::Array(items) => 1 + items.iter().map(depth).max().unwrap_or(0),
        Value::Object(members) => 1 + members.values().map(depth).max().unwrap_or(0),
        _ => 0,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn request() -> ActionRequest {
        ActionRequest::new("P", "generic", json!({})).unwrap().with("request_id", "r").unwrap()
    }

    #[test]
    fn absent_null_and_empty_commit_alike() {
        for key in ["constraints", "llm"] {
            for value in [json!(null), json!({})] {
                assert_eq!(request().with(key, value).unwrap().commitments, [Digest::of("{}"); 3]);
            }
        }
    }

    #[test]
    fn only_three_members_of_llm_are_committed() {
        let request =
            request().with("llm", json!({"model_id": "m", "params": null, "note": 1})).unwrap();
        assert_eq!(request.commitments[2], Digest::of(r#"{"model_id":"m","params":null}"#));
    }

    #[test]
    fn the_deepest_request_can_be_read_again_inside_a_completion() {
        let nested = |levels| {
            request().with("inputs", (1..levels).fold(json!(0), |inner, _| json!([inner])))
        };
        let saved = json!({"x_vin": {"request": nested(MAX_DEPTH).unwrap()}});
        assert!(crate::json::parse(saved.to_string().as_bytes()).is_ok());
        assert!(nested(MAX_DEPTH + 1).is_err());
    }

    #[test]
    fn a_wrong_shape_names_the_field() {
        assert_eq!(
            request().with("llm", "gpt").unwrap_err().to_string(),
            "request.llm must be an object"
        );
        assert_eq!(
            request().with("request_id", 7).unwrap_err().to_string(),
            "request.request_id must be a string"
        );
    }
}
