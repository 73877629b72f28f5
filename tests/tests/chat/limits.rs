//! What a chat request may hold.

use serde_json::{Value, json};
use vin_chat::Dialect;
use vin_tests::chat::{ask, verified};
use vin_tests::node::Answer;
use vin_tests::upstream::{Act, Upstream};

use crate::free_node;

const CHAT: &str = Dialect::Chat.route();

fn pictures(count: usize, url: &str) -> Value {
    let parts = vec![json!({"type": "image_url", "image_url": {"url": url}}); count];
    json!({"messages": [{"role": "user", "content": parts}]})
}

#[tokio::test]
async fn a_million_characters_pass_and_one_more_is_refused_as_too_long() {
    let (upstream, node) = free_node();
    upstream.always(Act::Say("Read.".to_owned()));
    let prompt = "é".repeat(1_000_000);
    verified(&ask(&node, Dialect::Chat, &prompt, false).await.text);
    assert_eq!(upstream.last_call().1["messages"][0]["content"], prompt);
    for dialect in Dialect::ALL {
        let refused = ask(&node, dialect, &format!("{prompt}!"), false).await;
        assert_eq!(
            (refused.status, &refused.json["error"]["code"]),
            (400, &json!("context_length_exceeded"))
        );
    }
    assert_eq!(upstream.calls(), 1);
}

#[tokio::test]
async fn a_few_large_images_pass_and_none_is_fetched() {
    let (upstream, node) = free_node();
    let sent = pictures(4, &format!("data:image/png;base64,{}", "A".repeat(3 << 20)));
    verified(&node.post(CHAT, &sent).await.text);
    assert_eq!(upstream.last_call().1["messages"], sent["messages"]);

    let remote = format!("{}/picture.png", upstream.url());
    for refused in [pictures(21, "data:image/png;base64,AAAA"), pictures(1, &remote)] {
        let answer = node.post(CHAT, &refused).await;
        assert_eq!((answer.status, &answer.json["error"]["param"]), (400, &json!("messages")));
        let direct =
            json!(vin_core::ActionRequest::new(vin_policies::CHAT, "generic", refused).unwrap());
        assert_eq!(node.post("/v1/generate", &direct).await.refusal(), (400, "invalid_request"));
    }
    assert_eq!(upstream.calls(), 1);
}

#[tokio::test]
async fn a_body_of_countless_small_values_is_refused_unparsed() {
    let (_upstream, node) = free_node();
    let sent = format!(r#"{{"metadata": [{}0]}}"#, "0,".repeat(1_000_000));
    let answer = Answer::to(node.request(CHAT).body(sent)).await;
    assert_eq!(answer.json["error"]["message"], "the body has more than 1000000 JSON values");
}

#[tokio::test]
async fn an_answer_past_the_limit_fails_and_is_never_cut() {
    let (upstream, node) = free_node();
    upstream.always(Act::Say("x".repeat(1_000_001)));
    let answer = ask(&node, Dialect::Chat, "Go.", false).await;
    assert_eq!(answer.json["error"]["message"], "the answer has more than 1000000 characters");
}

#[tokio::test]
async fn a_wrong_route_or_method_is_refused_in_the_callers_shape() {
    let (_upstream, node) = free_node();
    let counted = node.post("/v1/messages/count_tokens", &json!({})).await.json;
    assert_eq!([&counted["type"], &counted["error"]["type"]], ["error", "not_found_error"]);
    assert_eq!(node.get("/v1/responses").await.json["error"]["code"], "method_not_allowed");
}

#[tokio::test]
async fn large_requests_share_a_bounded_room_until_they_are_answered() {
    let upstream = Upstream::start();
    upstream.always(Act::Hang);
    // Each takes 1 MiB of a room of 20.
    let node = upstream.node().flags(["--max-body", "1310720"]).start();
    let large = pictures(1, &format!("data:image/png;base64,{}", "A".repeat(1_100_000)));
    let waiting: Vec<_> =
        (0..20).map(|_| tokio::spawn(node.request(CHAT).json(&large).send())).collect();
    upstream.reached(20).await;
    upstream.script(Act::echo);
    let status = async || {
        node.request(CHAT).json(&large).send().await.map(|reply| reply.status().as_u16()).ok()
    };
    // The refusal may come while the body is still being sent, and break the connection.
    assert!(matches!(status().await, Some(503) | None));
    assert_eq!(ask(&node, Dialect::Chat, "Small.", false).await.status, 200);
    waiting[0].abort();
    vin_tests::eventually("there is room again", async || status().await == Some(200)).await;
}
