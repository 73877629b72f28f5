//! co/core's canonical JSON: the bytes that its signatures and schema hashes cover.

use serde_json::{Map, Number, Value};
use sha2::{Digest, Sha256};

/// A value that co/core's signers cannot write.
#[derive(Debug, PartialEq, thiserror::Error)]
pub(crate) enum NotCanonical {
    #[error("{0} is not an integer")]
    Fraction(Number),
    #[error("a key is not ASCII")]
    Key,
}

/// RFC 8785, cut down to integers and ASCII keys. Unlike there, an integer past 2^53 keeps its digits.
pub(crate) fn canonical(value: &Value) -> Result<String, NotCanonical> {
    sorted(value, Keys::Ascii).map(|value| value.to_string())
}

/// As [`canonical`], but for any keys. Only the provider's agent hashes schemas, and it sorts their UTF-8 bytes.
pub(crate) fn canonical_schema(value: &Value) -> Result<String, NotCanonical> {
    sorted(value, Keys::Any).map(|value| value.to_string())
}

/// The canonical form of a record without `$type` and the named signature fields.
pub(crate) fn signed_text(record: &Value, unsigned: &[&str]) -> Result<String, NotCanonical> {
    let mut record = record.clone();
    if let Some(fields) = record.as_object_mut() {
        fields.retain(|key, _| key != "$type" && !unsigned.contains(&key.as_str()));
    }
    canonical(&record)
}

/// SHA-256 in lower-case hex.
pub(crate) fn commitment(text: &str) -> String {
    hex::encode(Sha256::digest(text))
}

#[derive(Clone, Copy, PartialEq)]
enum Keys {
    Ascii,
    Any,
}

fn sorted(value: &Value, keys: Keys) -> Result<Value, NotCanonical> {
    Ok(match value {
        // serde_json reads `-0` as a float.
        Value::Number(number)
            if number.as_f64().is_some_and(|n| n == 0.0 && n.is_sign_negative()) =>
        {
            0.into()
        }
        Value::Number(number) if number.is_f64() => {
            return Err(NotCanonical::Fraction(number.clone()));
        }
        Value::Array(items) => {
            items.iter().map(|item| sorted(item, keys)).collect::<Result<_, _>>()?
        }
        Value::Object(fields)
            if keys == Keys::Ascii && !fields.keys().all(|key| key.is_ascii()) =>
        {
            return Err(NotCanonical::Key);
        }
        Value::Object(fields) => {
            let fields = fields.iter().map(|(key, value)| Ok((key.clone(), sorted(value, keys)?)));
            let mut fields: Map<_, _> = fields.collect::<Result<_, _>>()?;
            fields.sort_keys();
            fields.into()
        }
        other => other.clone(),
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn keys_are_sorted_at_every_depth_and_only_the_top_type_is_dropped() {
        let record = json!({"z": [{"b": 1, "$type": "é\n"}], "$type": "t", "sig": "s", "A": null});
        assert_eq!(
            signed_text(&record, &["sig"]).unwrap(),
            r#"{"A":null,"z":[{"$type":"é\n","b":1}]}"#
        );
    }

    #[test]
    fn fractions_and_wide_keys_have_no_form() {
        assert!(matches!(canonical(&json!({"a": [0.5]})), Err(NotCanonical::Fraction(_))));
        assert_eq!(canonical(&json!({"é": 1})), Err(NotCanonical::Key));
    }

    /// RFC 8785 sorts UTF-16, which puts these two the other way round.
    #[test]
    fn a_schemas_keys_are_sorted_by_their_utf8() {
        let text = canonical_schema(&json!({"😀": 1, "ﬁ": 2, "z": 3})).unwrap();
        assert_eq!(text, r#"{"z":3,"ﬁ":2,"😀":1}"#);
    }
}
