//! A chat request as releases without the chat policy read it.
//!
//! A sale is found by its request's fingerprint. A reply that such a release sold is still owed
//! after an upgrade, and the buyer's retry must not become a second purchase.

use serde_json::{Map, Value, json};
use vin_chat::params::is_neutral;
use vin_core::ActionRequest;

const PARAMS: [&str; 9] = [
    "temperature",
    "top_p",
    "seed",
    "max_tokens",
    "stop",
    "frequency_penalty",
    "presence_penalty",
    "user",
    "metadata",
];

/// `None` for a body that they refused.
pub(super) fn request(body: &Value, id: &str) -> Option<ActionRequest> {
    let mut llm = Map::new();
    let mut params = Map::new();
    for (name, value) in body.as_object()? {
        match name.as_str() {
            "messages" | "stream" | "stream_options" => {}
            _ if is_neutral(name, value) || name == "store" && value == false => {}
            "model" => drop(llm.insert("model_id".to_owned(), value.clone())),
            "max_completion_tokens" => drop(params.insert("max_tokens".to_owned(), value.clone())),
            name if PARAMS.contains(&name) => drop(params.insert(name.to_owned(), value.clone())),
            _ => return None,
        }
    }
    llm.insert("params".to_owned(), params.into());
    let request = json!({
        "schema": "vin.action_request.v0",
        "request_id": id,
        "action_type": "generic",
        "policy_id": vin_policies::GENERIC,
        "inputs": {"messages": body.get("messages")?},
        "llm": llm,
    });
    ActionRequest::from_value(request).ok()
}
