//! Several models, each on its own backend.

use serde_json::{Value, json};
use tempfile::TempDir;
use vin_chat::Dialect;
use vin_tests::chat::{body, verified, with};
use vin_tests::node::{Answer, Node, NodeSetup, request};
use vin_tests::upstream::{Act, MODEL, Upstream};

use crate::provenance;

fn configured(text: &str) -> (TempDir, NodeSetup) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("node.toml");
    std::fs::write(&path, text).unwrap();
    (folder, Node::setup().env("VIN_CONFIG", path.display()))
}

fn row(id: &str, upstream: &Upstream, more: &str) -> String {
    format!(
        "[[models]]\nid = '{id}'\nbackend = 'openai'\nbackend-url = '{}'\n{more}\n",
        upstream.url()
    )
}

async fn chat(node: &Node, more: Value) -> Answer {
    node.post(Dialect::Chat.route(), &with(body(Dialect::Chat, "Go.", false), more)).await
}

#[tokio::test]
async fn each_model_has_its_own_backend_key_and_limits() {
    let (small, large) = (Upstream::start(), Upstream::start());
    let rows = [
        row(
            "small",
            &small,
            "upstream_model = 'test-model'\ncontext = 1000\nmax-tokens = 100\nimages = false",
        ),
        row("large", &large, "api-key-env = 'LARGE_KEY'"),
    ];
    let (_folder, setup) = configured(&rows.concat());
    let setup = setup.env("LARGE_KEY", "sk-large").env("VIN_BACKEND_API_KEY", "sk-of-the-flags");
    let checked = setup.run("check").ok().stdout;
    assert!(checked.contains("ok    backend      small (openai)"), "{checked}");
    let node = setup.start();

    for (asked, applied) in [(json!(null), 100), (json!(5000), 100), (json!(7), 7)] {
        let bundle = verified(&chat(&node, json!({"max_tokens": asked})).await.text);
        assert_eq!(provenance(&bundle)["params"], json!({"max_tokens": applied}));
        assert_eq!(small.last_call().1["max_tokens"], applied);
    }
    assert_eq!(provenance(&node.bundle(&request("Go.")).await)["params"]["max_tokens"], 100);
    assert_eq!(small.last_call().1["model"], MODEL);
    assert_eq!(small.last_call().0.get("authorization"), None);

    verified(&chat(&node, json!({"model": "large", "max_tokens": 5000})).await.text);
    assert_eq!(large.last_call().0["authorization"], "Bearer sk-large");
    assert_eq!(large.last_call().1["max_tokens"], 5000);

    let image = json!([{"type": "image_url", "image_url": {"url": "data:image/png;base64,AAAA"}}]);
    for (content, code) in
        [(json!("word ".repeat(2000)), "context_length_exceeded"), (image, "invalid_request")]
    {
        let refused =
            chat(&node, json!({"messages": [{"role": "user", "content": content}]})).await;
        assert_eq!(refused.json["error"]["code"], code);
    }
    assert!(chat(&node, json!({"model": MODEL})).await.text.contains("use one of small, large"));
    // One of each was `check`'s.
    assert_eq!((small.calls(), large.calls()), (5, 2));

    let listed = node.get("/v1/models").await.json["data"].take();
    let limits = |model: &Value| {
        ["id", "context_length", "max_output_tokens", "max_images"].map(|key| model[key].clone())
    };
    assert_eq!(
        json!([limits(&listed[0]), limits(&listed[1])]),
        json!([["small", 1000, 100, 0], ["large", null, null, 20]])
    );
    assert_eq!(
        [&listed[0]["abilities"]["images"], &listed[0]["abilities"]["tools"]],
        [false, true]
    );
}

#[tokio::test]
async fn the_flags_model_comes_first_and_a_full_backend_holds_up_no_other() {
    let (stuck, other) = (Upstream::start(), Upstream::start());
    let (_folder, setup) =
        configured(&format!("max-generations = 1\n{}", row("other", &other, "")));
    let node = setup.flags(["--backend", "openai", "--backend-url", &stuck.url()]).start();
    assert_eq!(node.get("/v1/policies").await.json["models"], json!([MODEL, "other"]));
    stuck.always(Act::Hang);
    let _waiting = tokio::spawn(node.request("/v1/generate").json(&request("Go.")).send());
    stuck.reached(1).await;
    assert_eq!(chat(&node, json!({})).await.status, 503);
    assert_eq!(chat(&node, json!({"model": "other"})).await.status, 200);
}

#[test]
fn a_mistake_in_a_row_names_its_line_and_the_way_out() {
    let upstream = Upstream::start();
    let with_line = |line: &str| row("a", &upstream, line);
    for (text, words) in [
        (with_line("contxt = 5"), "line 5: unknown field `contxt`"),
        (with_line("contxt = 5"), "did you mean \"context\""),
        (with_line("rate-limit = 5"), "above the first [[models]]"),
        (with_line("context = 0"), "line 5"),
        (
            with_line("api-key-env = 'UNSET_KEY'"),
            "line 1: api-key-env names UNSET_KEY, which is not set",
        ),
        (with_line("api-key-env = 'sk-secret'"), "and not the key"),
        (with_line("api-key = 'sk-secret'"), "did you mean \"api-key-env\""),
        (with_line("").repeat(2), "line 6: another model has the id \"a\""),
        ("[[models]]\nid = 'a'\nbackend = 'openai'".to_owned(), "needs a backend-url"),
        ("[[models]]\nid = 'a'".to_owned(), "missing field `backend`"),
        ("[models]\nid = 'a'".to_owned(), "with two brackets"),
        ("models = ['a']".to_owned(), "the key is `model`"),
    ] {
        let (_folder, setup) = configured(&text);
        let error = setup.try_start().unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
        assert!(!error.contains("sk-secret"), "{error}");
    }
}
