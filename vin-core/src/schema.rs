//! Reading typed fields out of JSON that is kept as it was received.

use std::fmt::Display;
use std::str::FromStr;

use serde_json::{Map, Value};

/// JSON that does not have the shape the protocol gives it. The text names the field.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct SchemaError(pub(crate) String);

impl From<crate::json::JsonError> for SchemaError {
    fn from(error: crate::json::JsonError) -> Self {
        Self(error.to_string())
    }
}

/// An object, and what messages call it.
#[derive(Clone, Copy)]
pub(crate) struct Fields<'a> {
    name: &'a str,
    pub(crate) members: &'a Map<String, Value>,
}

impl<'a> Fields<'a> {
    pub(crate) fn of(name: &'a str, value: &'a Value) -> Result<Self, SchemaError> {
        let members = value
            .as_object()
            .ok_or_else(|| SchemaError(format!("{name} must be a JSON object")))?;
        Ok(Self { name, members })
    }

    /// As [`Fields::of`], for an object that names its own schema.
    pub(crate) fn with_schema(
        name: &'a str,
        value: &'a Value,
        schema: &str,
    ) -> Result<Self, SchemaError> {
        let fields = Self::of(name, value)?;
        match fields.members.get("schema").and_then(Value::as_str) {
            Some(found) if found == schema => Ok(fields),
            _ => Err(fields.wrong("schema", format_args!("must be {schema:?}"))),
        }
    }

    pub(crate) fn wrong(self, key: &str, problem: impl Display) -> SchemaError {
        SchemaError(format!("{}.{key} {problem}", self.name))
    }

    pub(crate) fn required(self, key: &str) -> Result<&'a Value, SchemaError> {
        self.members.get(key).ok_or_else(|| self.wrong(key, "is missing"))
    }

    /// The member, unless it is absent or null.
    pub(crate) fn optional(self, key: &str) -> Option<&'a Value> {
        self.members.get(key).filter(|value| !value.is_null())
    }

    pub(crate) fn text(self, key: &str) -> Result<&'a str, SchemaError> {
        self.required(key)?.as_str().ok_or_else(|| self.wrong(key, "must be a string"))
    }

    pub(crate) fn parsed<T: FromStr<Err: Display>>(self, key: &str) -> Result<T, SchemaError> {
        self.text(key)?
            .parse()
            .map_err(|cause| self.wrong(key, format_args!("is malformed: {cause}")))
    }

    pub(crate) fn whole_number(self, key: &str) -> Result<u64, SchemaError> {
        let number = crate::json::whole::of(self.required(key)?);
        number.ok_or_else(|| self.wrong(key, "must be a whole number below 2^53"))
    }
}

/// Serialises a type as the JSON in its `json` field, and deserialises it through its `from_value`.
macro_rules! as_received {
    ($name:ty) => {
        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                self.json.serialize(serializer)
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                Self::from_value(serde_json::Value::deserialize(deserializer)?)
                    .map_err(serde::de::Error::custom)
            }
        }

        impl $name {
            /// The JSON as it was received, unknown keys included.
            pub fn as_json(&self) -> &serde_json::Value {
                &self.json
            }
        }
    };
}
pub(crate) use as_received;

/// A string member that `from_value` has already found.
pub(crate) fn text_at<'a>(json: &'a Value, key: &str) -> &'a str {
    json.get(key).and_then(Value::as_str).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_whole_number_may_be_spelled_with_a_fraction_or_an_exponent() {
        let read = |literal: &str| {
            let object = serde_json::from_str(&format!(r#"{{"n": {literal}}}"#)).unwrap();
            Fields::of("object", &object).unwrap().whole_number("n").ok()
        };
        assert_eq!(["1790000000", "1790000000.0", "1.79e9"].map(read), [Some(1_790_000_000); 3]);
        assert_eq!(read("9007199254740991"), Some((1 << 53) - 1));
        assert_eq!(["1.5", "-1", "9007199254740992", "1e300", "\"1\""].map(read), [None; 5]);
    }
}
