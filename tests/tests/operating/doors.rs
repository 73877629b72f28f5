//! Requests that are turned away unread: those of web pages, and those that are too large.

use std::process::Command;

use vin_chat::Dialect;
use vin_tests::binaries::Ran;
use vin_tests::chat::body;
use vin_tests::node::{Answer, Node, http, request};
use vin_tests::upstream::Upstream;

async fn from_page(node: &Node, origin: &str) -> Answer {
    let call = node.request("/v1/generate").header("origin", origin);
    Answer::to(call.header("content-type", "text/plain").body(request("hi").to_string())).await
}

#[tokio::test]
async fn a_private_node_refuses_a_page_whatever_its_content_type_host_or_route() {
    let upstream = Upstream::start();
    let node = upstream.node().start();
    let port = node.url.rsplit(':').next().unwrap();
    let rebound = format!("other.example:{port}");
    let calls = Dialect::ALL.map(|dialect| (dialect.route(), body(dialect, "hi", false)));
    for (route, body) in calls.into_iter().chain([("/v1/generate", request("hi"))]) {
        for content_type in ["text/plain", "application/json", "application/x-www-form-urlencoded"]
        {
            for origin in [
                "https://other.example",
                "null",
                "",
                "http://127.0.0.1:1",
                &format!("http://{rebound}"),
                &format!("{}.other.example", node.url),
            ] {
                let call = node.request(route).header("origin", origin).header("host", &rebound);
                let call = call.header("content-type", content_type).body(body.to_string());
                let answer = Answer::to(call).await;
                assert_eq!(answer.status, 403, "{route} {content_type} {origin}");
            }
        }
    }
    let reading = http().get(format!("{}/metrics", node.url)).header("origin", "https://a.example");
    assert_eq!(Answer::to(reading).await.refusal(), (403, "origin_not_allowed"));
    assert_eq!(upstream.calls(), 0);

    node.bundle(&request("no origin")).await;
    for own in [node.url.clone(), format!("http://localhost:{port}")] {
        assert_eq!(from_page(&node, &own).await.status, 200);
    }
}

#[tokio::test]
async fn the_operator_can_open_a_node_to_some_pages_or_to_all() {
    let upstream = Upstream::start();
    for (flags, statuses) in [
        (&["--cors-origin", "https://App.example/"][..], [200, 403]),
        (&["--public-url", "https://app.example/vin"], [200, 403]),
        (&["--cors-origin", "*"], [200, 200]),
        (&["--free"], [200, 200]),
    ] {
        let node = upstream.node().flags(flags).start();
        for (origin, status) in ["https://app.example", "https://b.example"].iter().zip(statuses) {
            assert_eq!(from_page(&node, origin).await.status, status, "{flags:?} {origin}");
        }
    }
}

#[test]
#[ignore = "needs Node.js"]
fn a_client_that_is_still_sending_reads_its_refusal() {
    let upstream = Upstream::start();
    let node = upstream.node().flags(["--max-body", "1000"]).start();
    let script = r#"
        for (const [route, headers] of [["generate"], ["verify"], ["nothing"], ["generate", {origin: "https://a.example"}]]) {
          for (let turn = 0; turn < 5; turn++) {
            const body = "x".repeat(10 << 20);
            const reply = await fetch(`${process.argv[1]}/v1/${route}`, {method: "POST", body, headers});
            if (turn == 0) console.log(`${reply.status} ${(await reply.json()).error}`);
          }
        }"#;
    let ran = Ran::of(Command::new("node").args(["--input-type=module", "-e", script, &node.url]));
    assert_eq!(
        ran.ok().stdout,
        "413 body_too_large\n413 body_too_large\n404 not_found\n403 origin_not_allowed\n"
    );
}
