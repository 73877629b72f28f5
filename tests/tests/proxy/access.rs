//! Who may call the proxy, and what it says to a mistake.

use std::os::unix::fs::PermissionsExt;

use serde_json::json;
use vin_chat::Dialect;
use vin_tests::binaries::{Ran, binary};
use vin_tests::chat::body;
use vin_tests::node::{Answer, http};
use vin_tests::upstream::Upstream;

use crate::{asking, refusal, start};

#[tokio::test]
async fn no_web_page_and_nobody_without_the_token_reaches_a_node() {
    let upstream = Upstream::start();
    let node = upstream.node().start();
    let proxy = start(&[&node.url], &[]);
    let hello = body(Dialect::Chat, "hello", false);
    let bare = || http().post(format!("{}/v1/chat/completions", proxy.url));
    let with = |name, value: &str| proxy.request(Dialect::Chat, &hello).header(name, value);
    let port = proxy.url.rsplit(':').next().unwrap();
    let refused = [
        (bare().json(&hello), 401),
        (bare().json(&hello).bearer_auth("wrong"), 401),
        (bare().json(&hello).bearer_auth(""), 401),
        (http().get(format!("{}/v1/models", proxy.url)), 401),
        (with("origin", "https://page.example"), 403),
        (with("origin", "null"), 403),
        (with("origin", "http://127.0.0.1:1"), 403),
        (with("host", &format!("page.example:{port}")), 403),
        (with("host", "127.0.0.1.page.example"), 403),
        (with("host", "localhost.page.example"), 403),
        (
            bare()
                .bearer_auth(&proxy.token)
                .header("content-type", "text/plain")
                .body(hello.to_string()),
            415,
        ),
        (
            http()
                .request(reqwest::Method::OPTIONS, &proxy.url)
                .header("origin", "https://page.example"),
            403,
        ),
    ];
    for (request, status) in refused {
        let answer = Answer::to(request).await;
        assert_eq!(answer.status, status, "{}", answer.text);
        assert!(!answer.headers.contains_key("access-control-allow-origin"));
    }
    assert_eq!(upstream.calls(), 0);
    for request in [
        bare().json(&hello).header("x-api-key", &proxy.token),
        with("host", &format!("localhost:{port}")),
        with("host", "[::1]"),
    ] {
        assert_eq!(Answer::to(request).await.status, 200);
    }
}

#[tokio::test]
async fn the_token_survives_a_restart_and_only_its_owner_reads_the_files() {
    let upstream = Upstream::start();
    let node = upstream.node().start();
    let mut proxy = start(&[&node.url], &[]);
    let token = proxy.token.clone();
    proxy.restart();
    assert_eq!(proxy.token, token);
    proxy.ask("hello").await;
    let state = proxy.state_dir();
    for path in [state.join("proxy.token"), state.join("bundles"), proxy.files("bundles").remove(0)]
    {
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o077, 0, "{path:?}");
    }
}

#[tokio::test]
async fn a_bad_call_is_refused_in_its_dialects_shape() {
    let upstream = Upstream::start();
    let node = upstream.node().start();
    let proxy = start(&[&node.url], &[]);
    let twice = proxy.post(Dialect::Chat, &asking("hello", json!({"n": 2}))).await;
    assert_eq!((twice.status, &twice.json["error"]["param"]), (400, &json!("n")));
    let numbered = proxy.post(Dialect::Chat, &asking("hello", json!({"model": 4}))).await;
    assert_eq!(refusal(&numbered), (400, "invalid_request"));
    let empty = proxy.post(Dialect::Messages, &json!({})).await;
    assert_eq!((empty.status, &empty.json["type"]), (400, &json!("error")));
    let broken = Answer::to(proxy.request(Dialect::Chat, &json!({})).body("{\"a")).await;
    assert_eq!(refusal(&broken), (400, "invalid_request"));
    assert_eq!(refusal(&proxy.get("/models").await), (404, "not_found"));
    assert_eq!(refusal(&proxy.get("/v1/responses").await), (405, "method_not_allowed"));
    assert_eq!(refusal(&proxy.get("/v1/bundles/..%2Fproxy.token").await), (404, "not_found"));
    assert_eq!(upstream.calls(), 0);
}

#[test]
fn a_setting_that_cannot_work_stops_the_start() {
    let home = tempfile::tempdir().unwrap();
    let node = "http://127.0.0.1:1";
    for (args, cause) in [
        (&[][..], "no node to buy from"),
        (&[node, "--listen", "0.0.0.0:0"], "loopback"),
        (&["127.0.0.1:1"], "has no scheme"),
        (&[node, "--daily-budget", "lots"], "--daily-budget"),
        (&[node, "--require", "model"], "needs --scores"),
        (&[node, "--require", "attestation"], "needs --trust"),
        (&[node, "--require", "modle"], "model"),
        (&["--scores", node], "--orchestrator-key"),
        (&["--nodes", "absent.txt"], "absent.txt"),
        (&["--discover", "base"], "--rpc-url"),
    ] {
        let ran = Ran::of(
            binary("vin", home.path()).arg("proxy").args(args).env("VIN_LISTEN", "127.0.0.1:0"),
        );
        assert_eq!(ran.code, Some(2), "{args:?}");
        assert!(ran.stderr.contains(cause), "{args:?}: {}", ran.stderr);
    }
}
