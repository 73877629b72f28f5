//! The node's end of EHBP, for clients other than ours.

use serde_json::{Value, json};
use vin_chat::Dialect;
use vin_ehbp::{ENCAPSULATED_KEY, KEYS_ROUTE, PublicKey, RESPONSE_NONCE, SecretKey};
use vin_tests::binaries::Ran;
use vin_tests::chain::Rig;
use vin_tests::chat::{body, every_form, verified};
use vin_tests::facilitator::PAY_TO;
use vin_tests::node::{Answer, Node, http};
use vin_tests::upstream::{Act, Piece, Upstream};

use crate::shop::{PROMPT, Shop, assert_says};
use crate::wiretap::Wiretap;

async fn key_of(node: &Node) -> PublicKey {
    let response = http().get(format!("{}{KEYS_ROUTE}", node.url)).send().await.unwrap();
    PublicKey::from_config(&response.bytes().await.unwrap()).unwrap()
}

/// The status and the decrypted body.
async fn exchange(node: &Node, route: &str, body: &Value) -> (u16, String) {
    let (sealed, secret) = key_of(node).await.seal_request(body.to_string().as_bytes()).unwrap();
    let request = node.request(route).header(ENCAPSULATED_KEY, sealed.encapsulated_key);
    let response = request.body(sealed.body).send().await.unwrap();
    let nonce = response.headers()[RESPONSE_NONCE].to_str().unwrap();
    let (status, mut opener) = (response.status().as_u16(), secret.opener(nonce, 2 << 20).unwrap());
    (status, String::from_utf8(opener.open(&response.bytes().await.unwrap()).unwrap()).unwrap())
}

#[tokio::test]
async fn every_dialect_and_the_verifier_answer_an_encrypted_request_encrypted() {
    let upstream = Upstream::start();
    let node = upstream.node().start();
    for (dialect, is_streamed) in every_form() {
        let (status, reply) =
            exchange(&node, dialect.route(), &body(dialect, PROMPT, is_streamed)).await;
        assert_eq!(status, 200, "{reply}");
        let (_, verdict) = exchange(&node, "/v1/verify", &verified(&reply)).await;
        assert_says(verdict, r#""valid":true"#);
    }
}

#[tokio::test]
async fn a_refusal_that_quotes_the_request_is_encrypted_too() {
    let upstream = Upstream::start();
    let node = upstream.node().start();
    let mut request = body(Dialect::Chat, "hello", false);
    request["model"] = "a-private-name".into();
    let (status, reply) = exchange(&node, Dialect::Chat.route(), &request).await;
    assert!((400..500).contains(&status), "{status}");
    assert_says(reply, "a-private-name");
}

#[tokio::test]
async fn a_request_that_does_not_open_is_refused_before_the_backend() {
    let upstream = Upstream::start();
    let node = upstream.node().start();
    let (own, _) = key_of(&node).await.seal_request(b"{}").unwrap();
    let (other, _) = SecretKey::derive(&[6; 32]).public().seal_request(b"{}").unwrap();
    for route in Dialect::ALL.map(Dialect::route).into_iter().chain(["/v1/generate"]) {
        let send = async |header: &str, body: &[u8]| {
            Answer::to(node.request(route).header(ENCAPSULATED_KEY, header).body(body.to_vec()))
                .await
        };
        let stale = send(&other.encapsulated_key, &other.body).await;
        assert_eq!(stale.status, 422);
        assert_eq!(stale.headers["content-type"], "application/problem+json");
        assert_eq!(stale.json["type"], "urn:ietf:params:ehbp:error:key-config");

        assert_eq!(send("not hex", &own.body).await.status, 400);
        for body in [&own.body[..10], b"", br#"{"prompt": "in the clear"}"#, &[0xff; 8]] {
            assert_eq!(send(&own.encapsulated_key, body).await.status, 400);
        }
    }
    assert_eq!(upstream.calls(), 0);
}

#[tokio::test]
async fn tee_verify_gives_the_encryption_key_only_with_a_valid_report() {
    let shop = Shop::attested();
    let verify = ["tee", "verify", &shop.tap.url, "--json", "--trust", "trust.toml"];
    let key = key_of(&shop.market.nodes[0]).await;
    assert_eq!(shop.vin(&verify).ok().json()["encryption_key"], json!(key));
    assert_eq!(shop.vin(&verify[..4]).json()["encryption_key"], Value::Null);
}

#[tokio::test]
#[ignore = "needs the x402 rig"]
async fn the_npm_package_buys_whole_and_streamed_answers_on_the_chain() {
    let (rig, upstream) = (Rig::start().unwrap(), Upstream::start());
    let node = upstream.node().flags(rig.node_flags()).start();
    let (tap, before) = (Wiretap::before(&node.url), rig.balance(PAY_TO).await.unwrap());
    let key = key_of(&node).await.to_string();
    let said = Ran::of(rig.script("encrypted.mjs").args([&tap.url, &key, PROMPT])).ok().json();

    assert_eq!(said["published"], key);
    assert_eq!(said["wrongKey"], "KeyConfigMismatchError");
    for form in ["whole", "streamed"] {
        let bundle = verified(said[form].as_str().unwrap());
        assert_says(&bundle["output"]["clean_text"], PROMPT);
    }
    assert_eq!(rig.balance(PAY_TO).await.unwrap() - before, 2_000);
    assert!(!tap.has_seen(PROMPT));
}

#[tokio::test]
#[ignore = "needs the x402 rig"]
async fn the_npm_package_reads_a_live_stream_of_many_frames() {
    let upstream = Upstream::start();
    let apart = |_| [Piece::text("word "), Piece::Pause(std::time::Duration::from_millis(1))];
    let pieces: Vec<_> = (0..400).flat_map(apart).chain([Piece::end("stop")]).collect();
    upstream.script_by_body(move |body| match body["stream"] == true {
        true => Act::Stream(pieces.clone()),
        false => Act::echo(PROMPT),
    });
    let node = upstream.node().start();
    let key = key_of(&node).await.to_string();
    let mut script = vin_tests::chain::script("encrypted.mjs");
    let said = Ran::of(script.args([&node.url, &key, PROMPT])).ok().json();
    let bundle = verified(said["streamed"].as_str().unwrap());
    assert_eq!(bundle["output"]["clean_text"], "word ".repeat(400));
}
