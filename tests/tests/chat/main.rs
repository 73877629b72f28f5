//! The chat routes, through a real node.

mod agents;
mod catalogue;
mod failures;
mod limits;
mod messages;
mod paying;
mod recorded;
mod streaming;

use serde_json::{Value, json};
use vin_tests::node::Node;
use vin_tests::upstream::Upstream;

fn free_node() -> (Upstream, Node) {
    let upstream = Upstream::start();
    let node = upstream.node().start();
    (upstream, node)
}

fn call(id: &str, name: &str, arguments: &str) -> Value {
    json!({"id": id, "type": "function", "function": {"name": name, "arguments": arguments}})
}

/// Reasoning, a text and two calls.
fn rich_message() -> Value {
    let calls = [
        call("a1", "get_weather", r#"{"city": "Oslo", "id": 1234567890123456789}"#),
        call("b2", "get_time", r#"{"zone": "Europe/Rome", "exact": null}"#),
    ];
    json!({"role": "assistant", "content": " Let me look. ", "reasoning_content": "Two tools fit.", "tool_calls": calls})
}

fn provenance(bundle: &Value) -> &Value {
    &bundle["proof_bundle"]["provenance"]
}
