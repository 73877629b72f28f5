//! A free node: generating, verifying, refusing and surviving a kill.

use std::time::Duration;

use futures::future::join_all;
use serde_json::{Value, json};
use vin_core::{ActionRequest, Nonce, Output, ReceiptDraft, SecretKey};
use vin_tests::binaries::vin_verify;
use vin_tests::eventually;
use vin_tests::node::{Answer, Node, post_request, request};
use vin_tests::postgres::Postgres;
use vin_tests::upstream::{Act, Upstream};

fn with(mut request: Value, key: &str, value: Value) -> Value {
    request[key] = value;
    request
}

async fn verdict(node: &Node, bundle: &Value) -> String {
    let answer = node.post("/v1/verify", bundle).await;
    assert_eq!(answer.status, 200, "{}", answer.text);
    answer.json["reason"].as_str().unwrap_or("valid").to_owned()
}

fn foreign_bundle(validity: u64) -> Value {
    let (request, output) =
        (ActionRequest::from_value(request("hi")).unwrap(), Output::plain("text"));
    let (key, now) = (SecretKey::generate().unwrap(), vin_support::now());
    let receipt = ReceiptDraft::new(&request, &output, Nonce::random().unwrap()).sign(
        &key,
        now,
        now + validity,
    );
    json!({"request": request, "output": output, "receipt": receipt})
}

#[tokio::test]
async fn a_generation_verifies_offline_and_says_what_ran() {
    let upstream = Upstream::start();
    let node = upstream.node().start();
    assert_eq!(
        node.get("/health").await.json,
        json!({"ok": true, "node_pubkey": node.key, "version": "0.1"})
    );
    assert_eq!(node.get("/v1/attestation").await.json, json!({"type": "none"}));

    let request = with(
        request("one two three"),
        "llm",
        json!({"params": {"temperature": 0.5, "note": "metadata"}}),
    );
    let bundle = node.bundle(&with(request, "constraints", json!({"max_chars": 15}))).await;
    assert_eq!(bundle["output"]["clean_text"], "You said: one");
    let (stated, sent) = (&bundle["proof_bundle"]["provenance"], upstream.last_call().1);
    assert_eq!((&stated["model"], &stated["truncated"]), (&json!("test-model-2026"), &json!(true)));
    assert_eq!(stated["params"], json!({"max_tokens": 2048, "temperature": 0.5}));
    assert_eq!((&sent["temperature"], &sent["note"]), (&json!(0.5), &Value::Null));
    assert_eq!(
        vin_verify(&bundle, &["--node-key", &node.key, "--require", "prompt"])["valid"],
        true
    );
}

#[tokio::test]
async fn a_wrapper_from_the_model_is_replaced_by_the_nodes_own_manifest() {
    let upstream = Upstream::start();
    let node = upstream.node().start();
    let first = node.bundle(&post_request("tides")).await;
    let text = first["output"]["text"].as_str().unwrap().to_owned();
    upstream.script(move |_| Act::Say(text.clone()));
    let second = node.bundle(&post_request("tides")).await;
    assert_eq!(second["output"]["clean_text"], first["output"]["clean_text"]);
    assert_eq!(vin_verify(&second, &["--require", "manifest"])["valid"], true);
}

#[tokio::test]
async fn bad_requests_get_the_protocols_codes_and_never_reach_the_backend() {
    let upstream = Upstream::start();
    let node = upstream.node().start();
    let cases = [
        ("policy_id", json!("P9"), 403, "no policy \"P9\""),
        ("action_type", json!("compose_post"), 403, "takes action_type \"generic\""),
        ("schema", json!("v9"), 400, "request.schema"),
        ("request_id", json!("x".repeat(257)), 400, "request_id"),
        ("inputs", json!({"id": 1_234_567_890_123_456_789_u64}), 400, "send it as a string"),
        ("inputs", json!({"prompt": "x".repeat(64_001)}), 400, "64001 characters"),
        ("llm", json!({"model_id": "gpt-9"}), 400, "\"gpt-9\" is not served"),
        ("llm", json!({"temperature": 1}), 400, "write llm.params.temperature"),
        ("llm", json!({"params": {"best_of": 4}}), 400, "best_of would be ignored"),
        ("llm", json!({"params": {"temperature": "hot"}}), 400, "temperature must be"),
        ("llm", json!({"params": {"max_tokens": 9999}}), 400, "from 1 to 2048"),
    ];
    for (key, value, status, words) in cases {
        let answer = node.post("/v1/generate", &with(request("hi"), key, value)).await;
        assert_eq!(
            answer.refusal(),
            (status, if status == 403 { "policy_not_supported" } else { "invalid_request" })
        );
        assert!(answer.json["message"].as_str().unwrap().contains(words), "{}", answer.text);
    }
    for body in ["", "{", r#"{"a":1,"a":2}"#, &"[".repeat(100_000)] {
        assert_eq!(
            Answer::to(node.request("/v1/generate").body(body.to_owned())).await.refusal(),
            (400, "invalid_request")
        );
    }
    assert_eq!(node.get("/nowhere").await.refusal(), (404, "not_found"));
    assert_eq!(node.get("/v1/generate").await.refusal(), (405, "method_not_allowed"));
    assert_eq!(upstream.calls(), 0);
}

#[tokio::test]
async fn a_failed_generation_leaks_nothing_and_leaves_its_id_usable() {
    let upstream = Upstream::start();
    let setup = upstream.node().env("VIN_BACKEND_API_KEY", "sk-secret");
    let node = setup.flags(["--backend-timeout", "2", "--log-level", "debug"]).start();
    let request = request("a private prompt");
    let failures = [
        Act::Raw(
            401,
            json!({"error": {"message": "bad key sk-secret for a private prompt"}}).to_string(),
        ),
        Act::Raw(200, json!({"choices": "sk-secret"}).to_string()),
        Act::Say(" \n".to_owned()),
        Act::Say("x".repeat(17 << 20)),
        Act::Hang,
    ];
    for failure in failures {
        upstream.script(move |_| failure.clone());
        let answer = node.post("/v1/generate", &request).await;
        assert_eq!(answer.refusal(), (500, "generation_failed"));
        assert!(!answer.text.contains("sk-secret"));
    }
    upstream.script(Act::echo);
    node.bundle(&request).await;
    assert_eq!(upstream.last_call().0["authorization"], "Bearer sk-secret");
    let log = node.log();
    assert!(log.contains(request["request_id"].as_str().unwrap()));
    assert!(!log.contains("sk-secret"));
    assert!(!log.contains("private"));
}

#[tokio::test]
async fn after_a_kill_the_key_is_the_same_and_nothing_is_served_twice() {
    let upstream = Upstream::start();
    let mut node = upstream.node().start();
    let (key, request) = (node.key.clone(), request("hi"));
    let bundle = node.bundle(&request).await;
    assert_eq!(verdict(&node, &bundle).await, "valid");

    node.restart().unwrap();
    assert_eq!(node.key, key);
    assert_eq!(node.post("/v1/generate", &request).await.refusal(), (409, "replay_detected"));
    assert_eq!(verdict(&node, &bundle).await, "replay_detected");
    assert_eq!(upstream.calls(), 1);
}

#[tokio::test]
async fn fifty_requests_with_one_id_reach_the_backend_once() {
    let upstream = Upstream::start();
    let (node, request) = (upstream.node().start(), request("hi"));
    let answers = join_all((0..50).map(|_| node.post("/v1/generate", &request))).await;
    let count = |status| answers.iter().filter(|answer| answer.status == status).count();
    assert_eq!((count(200), count(409), upstream.calls()), (1, 49, 1));
}

async fn fifty_verifications_give_one_valid(nodes: &[Node]) {
    let bundle = nodes[0].bundle(&request("hi")).await;
    let verdicts = join_all(nodes.iter().cycle().take(50).map(|node| verdict(node, &bundle))).await;
    let count = |expected: &str| verdicts.iter().filter(|verdict| *verdict == expected).count();
    assert_eq!((count("valid"), count("replay_detected")), (1, 49));
}

#[tokio::test]
async fn fifty_verifications_on_one_node_give_one_valid() {
    let upstream = Upstream::start();
    fifty_verifications_give_one_valid(&[upstream.node().start()]).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn replicas_act_as_one_node_and_refuse_while_their_store_is_down() {
    let (upstream, mut postgres, keys) =
        (Upstream::start(), Postgres::start().unwrap(), tempfile::tempdir().unwrap());
    let setup = upstream
        .node()
        .flags(["--store", &postgres.url()])
        .env("VIN_STORE_PASSWORD", Postgres::PASSWORD);
    let setup = setup.env("VIN_KEY_FILE", keys.path().join("node.key").display());
    let nodes = [setup.clone().start(), setup.start()];
    fifty_verifications_give_one_valid(&nodes).await;
    let served = request("hi");
    nodes[0].bundle(&served).await;
    assert_eq!(nodes[1].post("/v1/generate", &served).await.status, 409);

    let keyless = upstream
        .node()
        .flags(["--store", &postgres.url()])
        .env("VIN_STORE_PASSWORD", Postgres::PASSWORD);
    assert!(keyless.try_start().unwrap_err().to_string().contains("node.key is missing"));

    postgres.stop().unwrap();
    let ledger = upstream.node().start().run(&["payments", "--store", &postgres.url()]);
    assert_eq!(ledger.code, Some(1), "it showed the ledger of the node on the data folder");
    assert_eq!(
        nodes[0].post("/v1/generate", &request("hi")).await.refusal(),
        (503, "store_unavailable")
    );
    assert_eq!(nodes[0].get("/ready").await.json["checks"]["store"], false);
    postgres.resume().unwrap();
    eventually("the store is back", async || {
        nodes[0].post("/v1/generate", &served).await.status == 409
    })
    .await;
}

#[tokio::test]
async fn forged_copy_does_not_burn_the_nonce() {
    let upstream = Upstream::start();
    let node = upstream.node().start();
    let bundle = node.bundle(&request("hi")).await;
    let mut forged = bundle.clone();
    forged["output"]["clean_text"] = json!("forged");
    assert_eq!(verdict(&node, &forged).await, "output_hash_mismatch");

    let look = async || node.post("/v1/verify?consume=false", &bundle).await.json;
    let checks = look().await["checks"].take();
    assert_eq!((&checks["signer"], &checks["replay"]), (&json!("pass"), &json!("not_checked")));
    assert_eq!(verdict(&node, &bundle).await, "valid");
    assert_eq!(look().await["valid"], true);
}

#[tokio::test]
async fn verify_answers_any_json_with_a_verdict() {
    let upstream = Upstream::start();
    let node = upstream.node().start();
    for body in ["null", "[]", r#"{"request": 1}"#, r#"{"a":1,"a":2}"#] {
        assert_eq!(
            Answer::to(node.request("/v1/verify").body(body)).await.json["reason"],
            "schema_invalid"
        );
    }
    assert_eq!(
        Answer::to(node.request("/v1/verify").body("nope")).await.refusal(),
        (400, "invalid_request")
    );
    assert_eq!(node.post("/v1/verify?consumed=false", &json!({})).await.status, 400);
    assert_eq!(verdict(&node, &foreign_bundle(86_401)).await, "validity_too_long");
}

#[tokio::test]
async fn foreign_receipts_never_crowd_out_the_nodes_own() {
    let upstream = Upstream::start();
    let mut node = upstream.node().flags(["--max-foreign-receipts", "1"]).start();
    let first = foreign_bundle(600);
    let accepted = node.post("/v1/verify", &first).await.json;
    assert_eq!(
        (&accepted["valid"], &accepted["checks"]["signer"]),
        (&json!(true), &json!("not_checked"))
    );

    node.restart().unwrap();
    assert_eq!(node.post("/v1/verify", &foreign_bundle(600)).await.refusal(), (503, "window_full"));
    assert_eq!(verdict(&node, &first).await, "replay_detected");
    assert_eq!(verdict(&node, &node.bundle(&request("hi")).await).await, "valid");
}

#[tokio::test]
async fn expired_entries_are_removed() {
    let upstream = Upstream::start();
    let node = upstream.node().flags(["--window", "1s", "--max-foreign-receipts", "1"]).start();
    let request = request("hi");
    node.bundle(&request).await;
    let admitted = async || node.post("/v1/verify", &foreign_bundle(2)).await.json["valid"] == true;
    eventually("a foreign receipt takes the one place", admitted).await;
    eventually("its place is free again", admitted).await;
    node.bundle(&request).await;
}

#[tokio::test]
async fn sigterm_lets_the_work_under_way_finish() {
    let upstream = Upstream::start();
    upstream.script(|prompt| Act::echo(prompt).after(Duration::from_secs(1)));
    let (mut node, request) = (upstream.node().start(), request("hi"));
    let stop = async {
        upstream.reached(1).await;
        node.terminate();
    };
    tokio::join!(node.bundle(&request), stop);
    assert!(node.wait().success());
}

#[tokio::test]
#[ignore = "downloads the model"]
async fn the_default_node_writes_real_text_and_honours_its_parameters() {
    let node = Node::setup().start();
    let text = async |request: Value, params: Value| {
        let bundle = node.bundle(&with(request, "llm", json!({"params": params}))).await;
        assert_eq!(vin_verify(&bundle, &["--require", "prompt"])["valid"], true);
        bundle["output"]["clean_text"].as_str().unwrap().to_owned()
    };
    let lookup =
        request("Passage: Mira lives in Oslo. Tom lives in Lima. Question: Where does Tom live?");
    assert_eq!(text(lookup, json!({})).await, "Lima");

    let post =
        async |seed| text(post_request("the ocean"), json!({"seed": seed, "temperature": 1})).await;
    assert_eq!(post(1).await, post(1).await);
    assert_ne!(post(1).await, post(2).await);
    assert!(
        text(post_request("the ocean"), json!({"max_tokens": 2})).await.split_whitespace().count()
            <= 2
    );

    let russian = node
        .post("/v1/generate", &with(request("hi"), "constraints", json!({"language": "ru"})))
        .await;
    assert_eq!(russian.refusal(), (400, "invalid_request"));
}

#[tokio::test]
async fn a_post_and_an_archived_bundle_are_checked_without_using_up_a_nonce() {
    let upstream = Upstream::start();
    let node = upstream.node().start();
    let bundle = node.bundle(&post_request("tides")).await;
    let post = node.post("/v1/verify", &json!({"text": bundle["output"]["text"]})).await.json;
    assert_eq!((&post["valid"], &post["checks"]["signer"]), (&json!(true), &json!("pass")));
    assert_eq!(verdict(&node, &json!({"text": "Unsigned."})).await, "manifest_invalid");

    let archived = node.post("/v1/verify?at=issued", &bundle).await.json;
    assert_eq!(archived["issued_at"], bundle["receipt"]["iat"]);
    assert_eq!(archived["checks"]["time"], "not_checked");
    assert_eq!(verdict(&node, &bundle).await, "valid");
}
