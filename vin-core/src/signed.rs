//! Objects whose `sig` is Ed25519 over the canonical JSON of all their other members.
//!
//! Each such object names its `schema`, so a signature made for one kind cannot pass as another.

use serde_json::{Map, Value};

use crate::json::canonical_object;
use crate::{NodeKey, SecretKey};

pub(crate) fn sign(mut members: Map<String, Value>, key: &SecretKey) -> Value {
    let signature = key.sign(&message(&members));
    members.insert("sig".to_owned(), signature.into());
    Value::Object(members)
}

pub(crate) fn is_signed_by(object: &Value, key: &NodeKey) -> bool {
    let signature = object.get("sig").and_then(Value::as_str).and_then(|text| text.parse().ok());
    object
        .as_object()
        .zip(signature)
        .is_some_and(|(members, signature)| key.signed(&message(members), &signature))
}

fn message(members: &Map<String, Value>) -> Vec<u8> {
    canonical_object(
        members.iter().map(|(key, value)| (key.as_str(), value)).filter(|(key, _)| *key != "sig"),
    )
}
