//! The OpenAI-compatible route, with the official packages as its callers.

use serde_json::{Value, json};
use vin_tests::binaries::{Ran, binary, vin_verify};
use vin_tests::chain::{Rig, script};
use vin_tests::facilitator::PAY_TO;
use vin_tests::node::{Answer, Node};
use vin_tests::upstream::Upstream;

const ROUTE: &str = "/v1/chat/completions";

fn chat(extra: Value) -> Value {
    let mut body = json!({"messages": [{"role": "system", "content": "Be brief."}, {"role": "user", "content": "Hello"}]});
    body.as_object_mut().unwrap().extend(extra.as_object().unwrap().clone());
    body
}

fn both_calls_verify(package: &str, node: &Node, required: &str) {
    let calls = Ran::of(script(package).arg(format!("{}/v1", node.url))).ok().json();
    for call in [&calls[0], &calls[1]] {
        assert_eq!(call["text"], "You said: Hello");
        let verdict = vin_verify(&call["saved"], &["--node-key", &node.key, "--require", required]);
        assert_eq!(verdict["valid"], true, "{verdict}");
    }
}

#[tokio::test]
async fn a_conversation_reaches_the_backend_whole_and_its_reply_verifies_as_saved() {
    let upstream = Upstream::start();
    let node = upstream.node().start();
    let body = chat(
        json!({"max_completion_tokens": 9, "n": 1, "tools": null, "stop": ["\n"], "user": "u"}),
    );
    let reply = node.post(ROUTE, &body).await.json;
    let sent = upstream.last_call().1;
    assert_eq!(
        (&sent["messages"], &sent["max_tokens"], &sent["stop"]),
        (&body["messages"], &json!(9), &body["stop"])
    );
    assert_eq!(
        (&reply["choices"][0]["finish_reason"], &reply["usage"]["total_tokens"]),
        (&json!("stop"), &json!(10))
    );
    assert_eq!(vin_verify(&reply, &["--require", "prompt"])["valid"], true);

    let stream = node.post(ROUTE, &chat(json!({"stream": true}))).await;
    assert!(stream.headers["content-type"] == "text/event-stream");
    assert!(stream.text.ends_with("\n\ndata: [DONE]\n\n"));
    Ran::fed(binary("vin", node.home()).args(["verify", "-"]), stream.text.as_bytes()).ok();
}

#[tokio::test]
async fn a_parameter_that_would_be_ignored_is_refused_by_name() {
    let upstream = Upstream::start();
    let node = upstream.node().start();
    let extras = json!({"n": 2, "tools": [{}], "logprobs": "yes", "n_predict": 3, "functions": [{}], "model": "gpt-9", "stream": "yes", "temperature": 9});
    for (name, value) in extras.as_object().unwrap() {
        let answer = node.post(ROUTE, &chat(json!({name: value}))).await;
        let error = &answer.json["error"];
        assert_eq!(
            (answer.status, &error["param"], &error["type"]),
            (400, &json!(name), &json!("invalid_request_error"))
        );
        assert!(error["message"].as_str().unwrap().contains(name));
    }
    assert_eq!(upstream.calls(), 0);
}

#[tokio::test]
async fn an_idempotency_key_is_the_request_id() {
    let upstream = Upstream::start();
    let node = upstream.node().start();
    let call =
        || Answer::to(node.request(ROUTE).header("idempotency-key", "once").json(&chat(json!({}))));
    assert_eq!(call().await.json["x_vin"]["receipt"]["request_id"], "once");
    assert_eq!(call().await.json["error"]["code"], "replay_detected");
}

#[test]
#[ignore = "needs the rigs' npm and Python packages"]
fn the_official_packages_get_answers_that_verify() {
    let upstream = Upstream::start();
    let node = upstream.node().start();
    both_calls_verify("chat.py", &node, "prompt");
    both_calls_verify("chat.mjs", &node, "prompt");
}

#[tokio::test]
#[ignore = "needs the x402 rig"]
async fn the_javascript_package_pays_on_the_local_chain() {
    let (upstream, rig) = (Upstream::start(), Rig::start().unwrap());
    both_calls_verify("chat.mjs", &upstream.node().flags(rig.node_flags()).start(), "payment");
    assert_eq!(rig.balance(PAY_TO).await.unwrap(), 2000);
}
