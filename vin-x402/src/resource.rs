//! What is for sale, as challenges and directories describe it.

use std::sync::Arc;

use serde::Serialize;
use serde_json::value::{RawValue, to_raw_value};
use serde_json::{Value, json};

use crate::permit2::GAS_SPONSORING;
use crate::wire::PAYMENT_IDENTIFIER;

/// CDP refuses a longer description.
const MAX_DESCRIPTION_CHARS: usize = 500;
/// Clients echo the extensions in their payment, and Node.js takes 16 KB of headers in all.
const MAX_EXAMPLE_BYTES: usize = 4 << 10;
/// The official clients refuse a challenge with a longer name or tag, or with more tags.
const MAX_LABEL_CHARS: usize = 32;
const MAX_TAGS: usize = 5;
const JSON_SCHEMA: &str = "https://json-schema.org/draft/2020-12/schema";

/// A paid route that takes JSON by POST and answers in JSON. Build it once; it is cheap to clone.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Resource {
    pub(crate) url: Arc<str>,
    pub(crate) description: Arc<str>,
    pub(crate) mime_type: &'static str,
    #[serde(flatten)]
    service: Option<Arc<Service>>,
    #[serde(skip)]
    pub(crate) extensions: Arc<RawValue>,
}

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
struct Service {
    #[serde(skip_serializing_if = "Option::is_none")]
    service_name: Option<String>,
    tags: Vec<String>,
}

impl Resource {
    /// A route at its public URL. The description is cut to 500 characters.
    pub fn new(url: &str, description: &str) -> Self {
        let description: String = description.chars().take(MAX_DESCRIPTION_CHARS).collect();
        Self {
            url: url.into(),
            description: description.into(),
            mime_type: "application/json",
            service: None,
            extensions: raw(&json!({ PAYMENT_IDENTIFIER: identifier() })),
        }
    }

    /// Declares the `bazaar` extension, by which facilitators list the route: an example body, the JSON Schema of
    /// bodies, and an example reply. Past 4 KB in all it is left out, since clients could no longer pay.
    pub fn with_bazaar(self, body: Value, body_schema: Value, reply: Value) -> Self {
        let input = json!({
            "type": "object",
            "properties": {
                "type": { "type": "string", "const": "http" },
                "method": { "type": "string", "enum": ["POST"] },
                "bodyType": { "type": "string", "enum": ["json"] },
                "body": body_schema,
            },
            "required": ["type", "method", "bodyType", "body"],
            "additionalProperties": false,
        });
        let output = json!({
            "type": "object",
            "properties": { "type": { "type": "string" }, "example": { "type": "object" } },
            "required": ["type"],
        });
        let bazaar = json!({
            "info": {
                "input": { "type": "http", "method": "POST", "bodyType": "json", "body": body },
                "output": { "type": "json", "example": reply },
            },
            "schema": object_schema(json!({ "input": input, "output": output }), "input"),
        });
        let extensions = raw(&json!({ PAYMENT_IDENTIFIER: identifier(), "bazaar": bazaar }));
        if extensions.get().len() > MAX_EXAMPLE_BYTES {
            tracing::warn!(url = %self.url, "the bazaar examples are too long for a header and are left out");
            return self;
        }
        Self { extensions, ..self }
    }

    /// Gives a bazaar the service's name and up to five tags. Each is cut to 32 characters of printable ASCII.
    pub fn with_service(self, name: &str, tags: &[&str]) -> Self {
        let tags = tags.iter().copied().filter_map(label).take(MAX_TAGS).collect();
        Self { service: Some(Arc::new(Service { service_name: label(name), tags })), ..self }
    }

    /// The same route with one more extension.
    pub(crate) fn extended(&self, name: &str, extension: Value) -> Self {
        let mut all: serde_json::Map<String, Value> =
            serde_json::from_str(self.extensions.get()).unwrap_or_default();
        all.insert(name.to_owned(), extension);
        Self { extensions: raw(&all.into()), ..self.clone() }
    }

    /// Declares that an `upto` payment may carry the approval of Permit2.
    pub(crate) fn taking_approvals(&self) -> Self {
        let schema = object_schema(json!({ "signature": { "type": "string" } }), "signature");
        self.extended(GAS_SPONSORING, json!({ "info": { "version": "1" }, "schema": schema }))
    }

    /// The same route under another URL.
    pub fn at(&self, url: &str) -> Self {
        Self { url: url.into(), ..self.clone() }
    }
}

fn label(text: &str) -> Option<String> {
    let printable: String = text.chars().filter(|c| matches!(c, ' '..='~')).collect();
    let label: String = printable.trim().chars().take(MAX_LABEL_CHARS).collect();
    (!label.is_empty()).then_some(label)
}

fn identifier() -> Value {
    let id = json!({ "type": "string", "minLength": 16, "maxLength": 128, "pattern": "^[a-zA-Z0-9_-]+$" });
    let schema = object_schema(json!({ "required": { "type": "boolean" }, "id": id }), "required");
    json!({ "info": { "required": false }, "schema": schema })
}

fn object_schema(properties: Value, required: &str) -> Value {
    json!({ "$schema": JSON_SCHEMA, "type": "object", "properties": properties, "required": [required] })
}

fn raw(value: &Value) -> Arc<RawValue> {
    to_raw_value(value).unwrap_or_default().into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_name_makes_clients_refuse_the_challenge() {
        let named = |name: &str| json!(Resource::new("", "").with_service(name, &["vin"; 9]));
        assert_eq!(named("潮 Tide\n")["serviceName"], "Tide");
        assert_eq!(named(&"a".repeat(99))["serviceName"], "a".repeat(32));
        assert_eq!(named("潮").get("serviceName"), None);
        assert_eq!(named("")["tags"].as_array().unwrap().len(), 5);
    }

    #[test]
    fn a_challenge_stays_small_enough_for_clients() {
        let resource = Resource::new("https://node.example/v1/generate", &"é".repeat(900));
        assert_eq!(resource.description.chars().count(), 500);
        let declares = |body| {
            resource
                .clone()
                .with_bazaar(body, json!({}), json!({}))
                .extensions
                .get()
                .contains("bazaar")
        };
        assert!(declares(json!({ "prompt": "hello" })));
        assert!(!declares(json!({ "prompt": "hello".repeat(1_000) })));
    }
}
