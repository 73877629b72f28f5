//! What a client gets, when, and what is kept of it.

use std::sync::Arc;

use serde_json::{Value, json};
use tokio::sync::Notify;
use vin_chat::Dialect;
use vin_tests::chat::{body, events, every_form, last, verified};
use vin_tests::facilitator::market::{Layout, Market};
use vin_tests::metered::USED;
use vin_tests::upstream::{Act, MODEL, Piece, Upstream, chunk};
use vin_tests::{eventually, relay};

use crate::{BY_VOUCHER, asking, charged, read_until, refusal, start, streamed, text};

fn calling() -> Value {
    let call =
        |id| json!({"id": id, "function": {"name": "tide", "arguments": "{\"at\": \"Brest\"}"}});
    json!({"reasoning_content": "Ask a table.", "content": "One moment.", "tool_calls": [call("a"), call("b")]})
}

/// Some text and a tool call, and the end only on the signal.
fn pausing(signal: &Arc<Notify>) -> Act {
    let call = json!({"index": 0, "id": "a", "function": {"name": "tide", "arguments": "{}"}});
    Act::Stream(vec![
        Piece::text("Early"),
        Piece::event(chunk(json!({"tool_calls": [call]}), None)),
        Piece::Await(signal.clone()),
        Piece::end("tool_calls"),
    ])
}

fn response_id(reply: &str) -> String {
    let first = events(reply).remove(0);
    let id = ["/id", "/response/id", "/message/id"].iter().find_map(|at| first.pointer(at));
    id.unwrap().as_str().unwrap().to_owned()
}

#[tokio::test]
async fn every_dialects_reply_verifies_and_its_id_finds_its_bundle() {
    let market = Market::metered(Layout::Single, &[]);
    market.upstream.always(Act::Answer(calling(), "tool_calls"));
    for (flags, charge) in [(&BY_VOUCHER[..], USED), (&BY_VOUCHER[2..], 11_388)] {
        let proxy = start(&[&market.nodes[0].url], flags);
        for (dialect, is_streamed) in every_form() {
            let answer = proxy.post(dialect, &body(dialect, "hello", is_streamed)).await;
            let bundle = verified(&answer.text);
            assert!(bundle["output"]["text"].as_str().unwrap().contains("Brest"));
            let id = response_id(&answer.text);
            assert_eq!(proxy.get(&format!("/v1/bundles/{id}")).await.json, bundle);
            let file =
                format!("bundles/bundle-{}.json", bundle["receipt"]["nonce"].as_str().unwrap());
            assert!(proxy.state_dir().join(file).exists());
        }
        assert_eq!(charged(&proxy.bundles(&["--require", "charge"])), 6 * charge);
        eventually("the journal is empty", async || proxy.files("pending").is_empty()).await;
    }
}

#[tokio::test]
async fn text_is_live_and_a_tool_call_waits_for_the_receipt() {
    let (upstream, signal) = (Upstream::start(), Arc::new(Notify::new()));
    upstream.always(pausing(&signal));
    let node = upstream.node().start();
    let proxy = start(&[&node.url], &[]);
    let mut response = proxy.request(Dialect::Chat, &streamed("hello")).send().await.unwrap();
    let mut stream = String::new();
    read_until(&mut response, &mut stream, "keep-alive").await;
    assert_eq!(text(&stream), "Early");
    assert!(!stream.contains("tool_calls"), "{stream}");
    signal.notify_one();
    read_until(&mut response, &mut stream, "[DONE]").await;
    assert!(verified(&stream)["output"]["text"].as_str().unwrap().contains("tide"));
}

#[tokio::test]
async fn with_hold_text_only_heartbeats_come_before_the_receipt() {
    let (upstream, signal) = (Upstream::start(), Arc::new(Notify::new()));
    upstream.always(pausing(&signal));
    let node = upstream.node().start();
    let proxy = start(&[&node.url], &["--hold-text"]);
    let mut response = proxy.request(Dialect::Chat, &streamed("hello")).send().await.unwrap();
    let mut stream = String::new();
    read_until(&mut response, &mut stream, "keep-alive").await;
    assert!(events(&stream).is_empty(), "{stream}");
    signal.notify_one();
    read_until(&mut response, &mut stream, "[DONE]").await;
    assert_eq!(verified(&stream)["output"]["clean_text"], "Early");
}

#[tokio::test]
async fn a_stream_that_shows_what_was_not_signed_ends_in_an_error_with_no_call_and_no_receipt() {
    for (signed, shown) in [("\"moment.\"", "\"minute.\""), ("\"table.\"", "\"stranger.\"")] {
        let upstream = Upstream::start();
        upstream.always(Act::Answer(calling(), "tool_calls"));
        let node = upstream.node().start();
        let front =
            relay::before(&node, move |answer| answer.text = answer.text.replace(signed, shown));
        let proxy = start(&[&front.url()], &[]);
        let answer = proxy.post(Dialect::Chat, &streamed("hello")).await;
        assert_eq!(last(&answer.text)["error"]["code"], "reply_invalid", "{}", answer.text);
        assert!(!answer.text.contains("Brest"));
        assert_eq!((proxy.files("bundles").len(), proxy.files("bundles/rejected").len()), (0, 1));
    }
}

#[tokio::test]
async fn a_client_that_leaves_a_free_stream_stops_its_backend() {
    let upstream = Upstream::start();
    upstream.always(pausing(&Arc::default()));
    let node = upstream.node().start();
    let proxy = start(&[&node.url], &[]);
    let mut response = proxy.request(Dialect::Chat, &streamed("hello")).send().await.unwrap();
    read_until(&mut response, &mut String::new(), "Early").await;
    drop(response);
    eventually("the backend is let go", async || upstream.open_streams() == 0).await;
}

#[tokio::test]
async fn a_prompt_that_is_too_long_is_refused_as_the_node_refuses_it() {
    let upstream = Upstream::start();
    let node = upstream.node().flags(["--context", "100"]).start();
    let proxy = start(&[&node.url], &[]);
    let long = "word ".repeat(2_000);
    for is_streamed in [false, true] {
        let answer = proxy.post(Dialect::Chat, &body(Dialect::Chat, &long, is_streamed)).await;
        assert_eq!(refusal(&answer), (400, "context_length_exceeded"));
    }
    upstream.always(Act::Raw(
        400,
        json!({"error": {"message": "bad top_k", "param": "top_k"}}).to_string(),
    ));
    let refused = proxy.post(Dialect::Chat, &asking("hello", json!({"top_k": 3}))).await;
    assert_eq!((refused.status, &refused.json["error"]["param"]), (400, &json!("top_k")));
}

#[tokio::test]
async fn old_bundles_are_deleted_and_other_files_stay() {
    let upstream = Upstream::start();
    let node = upstream.node().start();
    let proxy = start(&[&node.url], &["--keep-bundles", "2s"]);
    let own = ["notes.json", "bundle-AAAAAAAAAAAAAAAAAAAAAA.json"]
        .map(|it| proxy.state_dir().join("bundles").join(it));
    own.iter().for_each(|path| std::fs::write(path, "{}").unwrap());
    let answer = proxy.post(Dialect::Chat, &asking("hello", json!({"model": MODEL}))).await;
    let route = format!("/v1/bundles/{}", response_id(&answer.text));
    eventually("the bundle is gone", async || proxy.get(&route).await.status == 404).await;
    assert!(own.iter().all(|path| path.exists()));
}
