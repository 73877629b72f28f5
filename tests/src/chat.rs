//! Calling the chat routes, and reading their replies.

use serde_json::{Value, json};
use vin_chat::Dialect;

use crate::binaries::vin_verify_text;
use crate::node::{Answer, Node};

/// Each dialect, not streamed and streamed.
pub fn every_form() -> impl Iterator<Item = (Dialect, bool)> {
    Dialect::ALL.into_iter().flat_map(|dialect| [(dialect, false), (dialect, true)])
}

/// The smallest body that asks this.
pub fn body(dialect: Dialect, prompt: &str, is_streamed: bool) -> Value {
    let key = if dialect == Dialect::Responses { "input" } else { "messages" };
    json!({key: [{"role": "user", "content": prompt}], "stream": is_streamed})
}

/// A body with more members.
pub fn with(mut body: Value, more: Value) -> Value {
    body.as_object_mut().expect("an object").extend(more.as_object().expect("an object").clone());
    body
}

pub async fn ask(node: &Node, dialect: Dialect, prompt: &str, is_streamed: bool) -> Answer {
    node.post(dialect.route(), &body(dialect, prompt, is_streamed)).await
}

/// The data of each event of a stream, or else the reply alone.
pub fn events(reply: &str) -> Vec<Value> {
    if let Ok(whole) = serde_json::from_str(reply) {
        return vec![whole];
    }
    let data = reply.lines().filter_map(|line| line.strip_prefix("data: "));
    data.filter(|data| *data != "[DONE]")
        .map(|data| serde_json::from_str(data).expect("JSON"))
        .collect()
}

/// A whole reply, or the last event of a stream.
#[track_caller]
pub fn last(reply: &str) -> Value {
    events(reply).pop().unwrap_or_else(|| panic!("no event in {reply:?}"))
}

/// The bundle of a reply that `vin verify` accepts as it is.
#[track_caller]
pub fn verified(reply: &str) -> Value {
    let verdict = vin_verify_text(reply, &["--require", "provenance"]);
    assert_eq!(verdict["valid"], true, "{verdict}\n{reply}");
    last(reply)["x_vin"].take()
}
