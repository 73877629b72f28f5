//! Every stated limit of a node gives a quick and clear refusal.

use futures::future::join_all;
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use vin_tests::eventually;
use vin_tests::node::{Answer, Node, request};
use vin_tests::upstream::{Act, Upstream};

async fn connect(node: &Node) -> TcpStream {
    TcpStream::connect(node.url.trim_start_matches("http://")).await.unwrap()
}

/// What comes back before the node closes the connection.
async fn exchange(node: &Node, sent: &str) -> String {
    let (mut stream, mut reply) = (connect(node).await, Vec::new());
    stream.write_all(sent.as_bytes()).await.unwrap();
    drop(stream.read_to_end(&mut reply).await);
    String::from_utf8(reply).unwrap()
}

#[tokio::test]
async fn a_caller_over_the_rate_is_told_when_to_return_whatever_it_claims_to_be() {
    let upstream = Upstream::start();
    let node = upstream.node().flags(["--rate-limit", "1"]).start();
    let call = |n| {
        Answer::to(
            node.request("/v1/generate")
                .header("x-forwarded-for", format!("192.0.2.{n}"))
                .json(&request("hi")),
        )
    };
    let answers = join_all((0..40).map(call)).await;
    let limited = answers.iter().find(|answer| answer.refusal() == (429, "rate_limited")).unwrap();
    assert_eq!(limited.headers["retry-after"], "1");
    assert!(answers.iter().any(|answer| answer.status == 200));
    assert_eq!(node.get("/health").await.status, 200);
}

#[tokio::test]
async fn behind_the_proxy_protocol_each_caller_has_its_own_rate() {
    let upstream = Upstream::start();
    let node = upstream.node().flags(["--rate-limit", "1", "--proxy-protocol"]).start();
    let call = async |n: u8| {
        let http = "POST /v1/verify HTTP/1.1\r\nconnection: close\r\ncontent-length: 2\r\n\r\n{}";
        exchange(&node, &format!("PROXY TCP4 192.0.2.{n} 192.0.2.200 1 2\r\n{http}")).await
    };
    eventually("one caller is limited", async || call(1).await.starts_with("HTTP/1.1 429")).await;
    assert!(call(2).await.starts_with("HTTP/1.1 200") || call(3).await.starts_with("HTTP/1.1 200"));
    assert_eq!(exchange(&node, "GET /health HTTP/1.1\r\n\r\n").await, "");
}

#[tokio::test]
async fn large_and_slow_requests_are_refused() {
    let upstream = Upstream::start();
    let node = upstream.node().flags(["--max-body", "100", "--request-timeout", "2"]).start();
    let post = |rest: String| format!("POST /v1/generate HTTP/1.1\r\n{rest}");
    let cases = [
        (post("content-length: 101\r\n\r\n".to_owned()), "body_too_large"),
        (
            post(format!("transfer-encoding: chunked\r\n\r\n65\r\n{}\r\n", "x".repeat(101))),
            "body_too_large",
        ),
        (
            post(format!("padding: {}\r\n\r\n", "x".repeat(33 << 10))),
            "431 Request Header Fields Too Large",
        ),
        (post("content-length: 50\r\n\r\n{".to_owned()), "request_timeout"),
    ];
    for ((_, expected), reply) in
        cases.iter().zip(join_all(cases.iter().map(|(sent, _)| exchange(&node, sent))).await)
    {
        assert!(reply.contains(expected), "{expected}: {reply}");
    }
    assert_eq!(exchange(&node, &post("unfinished: ".to_owned())).await, "");
}

#[tokio::test]
async fn connections_beyond_the_limit_are_turned_away() {
    let upstream = Upstream::start();
    let node = upstream.node().flags(["--max-connections", "2"]).start();
    let held = [connect(&node).await, connect(&node).await];
    let health =
        async || exchange(&node, "GET /health HTTP/1.1\r\nconnection: close\r\n\r\n").await;
    assert!(health().await.contains("\"overloaded\""));
    drop(held);
    eventually("there is room again", async || health().await.starts_with("HTTP/1.1 200")).await;
}

#[tokio::test]
async fn a_full_queue_refuses_and_a_caller_who_hangs_up_frees_its_place() {
    let upstream = Upstream::start();
    upstream.script(|prompt| if prompt == "slow" { Act::Hang } else { Act::echo(prompt) });
    let node = upstream.node().flags(["--max-generations", "1"]).start();
    let slow = tokio::spawn(node.request("/v1/generate").json(&request("slow")).send());
    upstream.reached(1).await;
    let refused = node.post("/v1/generate", &request("hi")).await;
    assert_eq!(
        (refused.refusal(), refused.headers.contains_key("retry-after")),
        ((503, "overloaded"), true)
    );
    assert!(node.get("/metrics").await.text.contains("vin_queue_depth 1"));
    assert_eq!(node.post("/v1/verify", &json!({})).await.status, 200);

    slow.abort();
    eventually("the place is free", async || {
        node.post("/v1/generate", &request("hi")).await.status == 200
    })
    .await;
}

#[tokio::test]
async fn json_that_is_too_deep_is_400_to_generate_and_a_verdict_to_verify() {
    let upstream = Upstream::start();
    let node = upstream.node().start();
    let nested = |levels: usize| (0..levels).fold(json!(0), |inner, _| json!([inner]));
    let mut bundle = node.bundle(&request("hi")).await;
    for (depth, reason) in [(64, json!(null)), (65, json!("schema_invalid"))] {
        bundle["note"] = nested(depth - 1);
        let answer = node.post("/v1/verify?consume=false", &bundle).await;
        assert_eq!((answer.status, &answer.json["reason"]), (200, &reason));
    }
    for (depth, status) in [(60, 200), (61, 400)] {
        let mut deep = request("hi");
        deep["inputs"]["note"] = nested(depth - 2);
        assert_eq!(node.post("/v1/generate", &deep).await.status, status);
    }
}
