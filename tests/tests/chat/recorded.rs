//! What real clients sent, and what llama.cpp answered, as recorded.

use serde_json::{Value, json};
use vin_chat::Dialect;
use vin_tests::binaries::vectors;
use vin_tests::chat::{ask, events, every_form, verified};
use vin_tests::node::Node;
use vin_tests::upstream::{Act, Upstream};

use crate::provenance;

fn recordings(name: &str) -> Vec<Value> {
    serde_json::from_slice(&std::fs::read(vectors("agents").join(name)).unwrap()).unwrap()
}

fn node_for(upstream: &Upstream) -> Node {
    Node::setup()
        .flags(["--backend", "openai", "--backend-url", &upstream.url(), "--model", "smollm2"])
        .start()
}

/// Each schema in a body, as text, so that its order counts.
fn schemas(json: &Value) -> Vec<String> {
    match json {
        Value::Array(items) => items.iter().flat_map(schemas).collect(),
        Value::Object(members) if members.contains_key("properties") => vec![json.to_string()],
        Value::Object(members) => members.values().flat_map(schemas).collect(),
        _ => Vec::new(),
    }
}

#[tokio::test]
#[ignore = "needs the outside test vectors"]
async fn every_recorded_request_reaches_the_backend_whole() {
    let upstream = Upstream::start();
    let node = node_for(&upstream);
    let requests = recordings("client-requests.json");
    assert_eq!(requests.len(), 50);
    for recorded in requests {
        let (route, body) = (recorded["path"].as_str().unwrap(), &recorded["body"]);
        verified(&node.post(route, body).await.text);
        let sent = upstream.last_call().1;
        assert_eq!(schemas(&sent), schemas(body), "{recorded}");
        if route == Dialect::Chat.route() {
            for key in ["messages", "tools", "tool_choice", "response_format"] {
                assert_eq!(sent[key], body[key], "{recorded}");
            }
        }
        for words in ["Be brief.", "capital of France", "weather in Paris", "sunny"] {
            assert_eq!(
                sent["messages"].to_string().contains(words),
                body.to_string().contains(words),
                "{recorded}"
            );
        }
    }
}

/// All the strings at a place in each event, joined.
fn joined(reply: &str, pointer: &str) -> String {
    let at = |event: &Value| {
        ["message", "delta"]
            .into_iter()
            .find_map(|key| Some(event["choices"][0][key].pointer(pointer)?.as_str()?.to_owned()))
    };
    events(reply).iter().filter_map(at).collect()
}

#[tokio::test]
#[ignore = "needs the outside test vectors"]
async fn every_recorded_reply_is_signed_as_it_came_or_refused_as_the_callers() {
    let upstream = Upstream::start();
    let node = node_for(&upstream);
    let mut replies = recordings("llamacpp-replies.json");
    replies.retain(|recorded| recorded["path"] == Dialect::Chat.route());
    assert!(replies.len() > 20);
    for recorded in replies {
        let scenario = recorded["scenario"].as_str().unwrap();
        let said =
            recorded["sse"].as_str().map_or_else(|| recorded["body"].to_string(), str::to_owned);
        upstream.always(Act::Raw(recorded["status"].as_u64().unwrap() as u16, said.clone()));
        for (dialect, is_streamed) in every_form() {
            let answer = ask(&node, dialect, "Go.", is_streamed).await;
            if recorded["status"] != 200 {
                let code = if scenario.contains("overflow") {
                    "context_length_exceeded"
                } else {
                    "invalid_request"
                };
                assert_eq!(
                    (answer.status, &answer.json["error"]["code"]),
                    (400, &json!(code)),
                    "{scenario}"
                );
                continue;
            }
            let bundle = verified(&answer.text);
            assert_eq!(bundle["output"]["clean_text"], joined(&said, "/content"), "{scenario}");
            let stated = provenance(&bundle);
            assert!(
                said.contains(&format!("\"finish_reason\":{}", stated["finish_reason"])),
                "{scenario}"
            );
            assert_eq!(
                said.contains("completion_tokens"),
                said.contains(&format!(
                    "\"completion_tokens\":{}",
                    stated["usage"]["completion_tokens"]
                ))
            );
            assert_eq!(said.contains("logprob"), stated["logprobs_hash"].is_string(), "{scenario}");
            if dialect == Dialect::Chat {
                for pointer in [
                    "/reasoning_content",
                    "/tool_calls/0/id",
                    "/tool_calls/0/function/name",
                    "/tool_calls/0/function/arguments",
                ] {
                    assert_eq!(joined(&answer.text, pointer), joined(&said, pointer), "{scenario}");
                }
            }
        }
    }
}
