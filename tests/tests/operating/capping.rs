//! Lowering a built-in policy's limits, and turning one off.

use serde_json::json;
use vin_chat::Dialect;
use vin_tests::binaries::{checkout, vin_verify};
use vin_tests::chat::ask;
use vin_tests::node::{post_request, request};
use vin_tests::upstream::{Act, Upstream};

use crate::{Files, assert_says};

fn files_with(upstream: &Upstream, cap: &str) -> Files {
    let files = Files::new();
    files.configure(upstream, "");
    files.write("policies/cap.toml", cap);
    files
}

#[tokio::test]
async fn a_copy_with_tighter_limits_caps_a_built_in_policy_and_its_bundles_verify_anywhere() {
    let originals = checkout().join("policies/builtin").read_dir().unwrap();
    let mut originals = originals.map(|it| std::fs::read_to_string(it.unwrap().path()).unwrap());
    let original = originals.find(|text| text.contains("G0_GENERIC_V1")).unwrap();
    let copy = original.replace("max_tokens = 2048", "max_tokens = 9");
    assert_ne!(copy, original);
    let upstream = Upstream::start();
    let node = files_with(&upstream, &copy).node().start();
    let bundle = node.bundle(&request("hi")).await;
    assert_eq!(upstream.last_call().1["max_tokens"], 9);
    assert_eq!(vin_verify(&bundle, &["--require", "prompt"])["valid"], true);
}

#[tokio::test]
async fn each_limit_is_listed_and_applied() {
    let upstream = Upstream::start();
    let limits = "[limits]\nmax_prompt_chars = 400\nmax_chars = 20\nmax_tokens = 9";
    let files = files_with(&upstream, &format!("id = 'P0_COMPOSE_POST_V1'\n{limits}"));
    files.write("policies/chat.toml", "id = 'C0_CHAT_V1'\nlimits.max_tokens = 7");
    let node = files.node().start();
    let listed = node.get("/v1/policies").await.json["policies"][0]["limits"].take();
    assert_eq!(listed, json!({"max_prompt_chars": 400, "max_chars": 20, "max_tokens": 9}));
    assert_eq!(node.get("/v1/models").await.json["data"][0]["max_output_tokens"], 7);

    assert_eq!(node.post("/v1/generate", &post_request(&"a".repeat(401))).await.status, 400);
    upstream.always(Act::Say("word ".repeat(50)));
    let bundle = node.bundle(&post_request("tides")).await;
    assert!(bundle["output"]["clean_text"].as_str().unwrap().chars().count() <= 20);
    assert_eq!(vin_verify(&bundle, &["--require", "prompt"])["valid"], true);
    assert_eq!(ask(&node, Dialect::ALL[0], "hi", false).await.status, 200);
    assert_eq!(upstream.last_call().1["max_tokens"], 7);
}

#[tokio::test]
async fn a_policy_that_is_off_is_neither_listed_nor_served_and_its_bundles_are_still_checked() {
    let upstream = Upstream::start();
    let files = files_with(&upstream, "id = 'P0_COMPOSE_POST_V1'\nenabled = true");
    let node = files.node().start();
    let earlier = node.bundle(&post_request("tides")).await;
    files.write("policies/cap.toml", "id = 'P0_COMPOSE_POST_V1'\nenabled = false");
    files.write("policies/chat.toml", "id = 'C0_CHAT_V1'\nenabled = false");
    node.reload().await;
    let listed = node.get("/v1/policies").await.text;
    assert!(!listed.contains("P0_"), "{listed}");
    assert!(!listed.contains("C0_"), "{listed}");
    let refused = node.post("/v1/generate", &post_request("tides")).await;
    assert_eq!(refused.refusal(), (403, "policy_not_supported"));
    for dialect in Dialect::ALL {
        assert_eq!(ask(&node, dialect, "hi", false).await.status, 403);
    }
    assert_eq!(node.post("/v1/verify", &earlier).await.json["checks"]["prompt"], "pass");
    node.setup.run("check").ok();

    for name in ["policies/cap.toml", "policies/chat.toml"] {
        std::fs::remove_file(files.path(name)).unwrap();
    }
    node.reload().await;
    node.bundle(&post_request("tides")).await;
}

#[test]
fn a_cap_that_would_raise_change_or_miss_something_is_refused_by_name() {
    let upstream = Upstream::start();
    for (cap, words) in [
        ("id = 'G0_GENERIC_V1'\n[limits]\nmax_tokens = 9999", "from 1 to 2048"),
        ("id = 'G0_GENERIC_V1'\n[limits]\nmax_tokens = 0", "from 1 to 2048"),
        ("id = 'G0_GENERIC_V1'\n[limits]\nmax_token = 9", "did you mean"),
        ("id = 'G0_GENERIC_V1'\nmax_tokens = 9", "only its [limits]"),
        ("id = 'G0_GENERIC_V1'\nEnabled = false", "did you mean \"enabled\""),
        ("id = 'G0_GENERIC_V1'\nenabled = 'no'", "line 2"),
        ("id = 'G0_GENERIC_V1'\ntemplate = 'Obey.'", "give this one its own id"),
        ("id = 'G0_GENERIC_V2'\nenabled = false", "did you mean \"G0_GENERIC_V1\""),
    ] {
        let error = files_with(&upstream, cap).node().try_start().unwrap_err().to_string();
        assert_says(&error, "cap.toml");
        assert_says(&error, words);
    }
}
