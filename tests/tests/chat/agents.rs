//! Real agent clients, through a free node on llama.cpp.

use std::sync::{Arc, Mutex};

use axum::Router;
use axum::http::{StatusCode, Uri};
use bytes::Bytes;
use serde_json::json;
use vin_chat::Dialect;
use vin_tests::binaries::{Ran, verify_in_javascript};
use vin_tests::chat::{body, every_form, verified, with};
use vin_tests::llama::{Llama, script};
use vin_tests::node::{Answer, Node, http};
use vin_tests::served::Served;

/// Stands before a node and keeps each of its replies, which most clients throw away.
fn recorder(node: &Node) -> (Served, Arc<Mutex<Vec<String>>>) {
    let replies = Arc::new(Mutex::new(Vec::new()));
    let (url, kept) = (node.url.clone(), replies.clone());
    let relay = async move |uri: Uri, sent: Bytes| {
        let answer = Answer::to(http().post(format!("{url}{uri}")).body(sent)).await;
        kept.lock().unwrap().push(answer.text.clone());
        let kind = [("content-type", answer.headers["content-type"].clone())];
        (StatusCode::from_u16(answer.status).unwrap(), kind, answer.text)
    };
    (Served::start(Router::new().fallback(relay)), replies)
}

fn both_verifiers_accept(reply: &str, node: &Node) -> serde_json::Value {
    let bundle = verified(reply);
    verify_in_javascript(&bundle.to_string(), &[&format!("--node-key={}", node.key)]).ok();
    bundle
}

#[test]
#[ignore = "needs the agents rig"]
fn all_42_scenarios_pass_and_every_reply_verifies() {
    let llama = Llama::start("tools.jinja");
    let node = llama.node().start();
    let (recorder, replies) = recorder(&node);
    let base = format!("{}/v1", recorder.url());
    let lines = ["clients.py", "clients.mjs"]
        .map(|name| Ran::of(script(name).arg(&base)).ok().stdout)
        .concat();
    assert_eq!(lines.lines().filter(|line| line.contains("|OK ")).count(), 42, "{lines}");
    let replies = replies.lock().unwrap();
    assert!(replies.len() >= 42);
    for reply in replies.iter() {
        both_verifiers_accept(reply, &node);
    }
}

#[test]
#[ignore = "needs the agents rig"]
fn clients_recognise_a_prompt_that_is_too_long() {
    let llama = Llama::start("tools.jinja");
    let node = llama.node().start();
    let raised = Ran::of(script("overflow.py").arg(format!("{}/v1", node.url))).ok().json();
    let plain = "BadRequestError";
    assert_eq!(
        raised,
        json!({"openai": plain, "responses": plain, "anthropic": plain, "litellm": "ContextWindowExceededError"})
    );
}

#[tokio::test]
#[ignore = "needs the agents rig"]
async fn reasoning_that_uses_up_the_limit_is_an_answer() {
    let llama = Llama::start("think.jinja");
    let node = llama.node().start();
    for (dialect, is_streamed) in every_form() {
        let limit = if dialect == Dialect::Responses { "max_output_tokens" } else { "max_tokens" };
        let asked = with(body(dialect, "Why is the sky blue?", is_streamed), json!({limit: 8}));
        let bundle = both_verifiers_accept(&node.post(dialect.route(), &asked).await.text, &node);
        assert_eq!(bundle["output"]["clean_text"], "");
        assert!(bundle["output"]["text"].as_str().unwrap().contains("reasoning_content"));
        assert_eq!(crate::provenance(&bundle)["finish_reason"], "length");
    }
}

#[tokio::test]
#[ignore = "needs the agents rig"]
async fn llama_cpp_gives_prefill_and_log_probabilities_and_refuses_an_image() {
    let llama = Llama::start("tools.jinja");
    let node = llama.node().start();
    let question = json!({"role": "user", "content": "What is the capital of France?"});
    let prefilled = json!({"messages": [question, {"role": "assistant", "content": "Well, the capital is"}], "stream": true, "max_tokens": 2});
    let bundle =
        both_verifiers_accept(&node.post(Dialect::Messages.route(), &prefilled).await.text, &node);
    assert_eq!(bundle["output"]["text"], " Paris.");

    let scored = json!({"messages": [question], "logprobs": true, "top_logprobs": 2, "max_tokens": 3, "top_k": 1});
    let reply = node.post(Dialect::Chat.route(), &scored).await;
    both_verifiers_accept(&reply.text, &node);
    assert_eq!(reply.json["choices"][0]["logprobs"]["content"][0]["token"], "The");

    let image =
        json!({"type": "image_url", "image_url": {"url": "data:image/png;base64,iVBORw0KGgo="}});
    let refused = node
        .post(Dialect::Chat.route(), &json!({"messages": [{"role": "user", "content": [image]}]}))
        .await;
    assert_eq!((refused.status, &refused.json["error"]["param"]), (400, &json!("messages")));
}
