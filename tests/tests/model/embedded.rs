//! `--reference local`, on the real flan-t5-small.

use serde_json::{Value, json};
use vin_core::{Bundle, Provenance, SecretKey};
use vin_tests::node::{Node, post_request, request};
use vin_tests::swarm::{Orchestrator, solve};
use vin_tests::upstream::{Act, Upstream};

use crate::{assert_all, buy, verdicts};

const FLAN: &str = "google/flan-t5-small";

/// A bundle whose node has signed another provenance for it.
fn restated(node: &Node, bundle: &Value, change: impl Fn(&mut Provenance)) -> Value {
    let key = SecretKey::load(&node.data_dir().join("node.key"), None).unwrap();
    let receipt = Bundle::from_value(bundle.clone()).unwrap().receipt;
    let mut bundle = bundle.clone();
    let signed = &mut bundle["proof_bundle"]["provenance"];
    let mut provenance = Provenance::verify(signed, &receipt).unwrap();
    change(&mut provenance);
    *signed = provenance.sign(&receipt, &key);
    bundle
}

#[tokio::test]
#[ignore = "downloads the model"]
async fn every_kind_of_answer_is_replayed_byte_for_byte() {
    let node = Node::setup().start();
    let mut cut = post_request("the harbour at night");
    cut["constraints"] = json!({"max_chars": 20});
    let mut bought =
        buy(&node, 2, json!({"temperature": 0.9, "top_p": 0.8, "max_tokens": 9})).await;
    for request in [request("Write a haiku about rain."), post_request("coffee"), cut] {
        bought.push(node.bundle(&request).await);
    }
    let judged = verdicts(&bought, "local");
    assert_all(&judged, "model", "pass", "the same bytes");
    assert_all(&judged, "usage", "pass", "");
}

#[tokio::test]
#[ignore = "downloads the model"]
async fn a_replay_holds_a_node_to_what_it_signed() {
    let node = Node::setup().start();
    let mut sampled = request("Write a story about a lighthouse.");
    sampled["llm"] = json!({"params": {"temperature": 1}});
    let bundle = node.bundle(&sampled).await;
    let cases: [(fn(&mut Provenance), _, _); 5] = [
        (|it| it.params["seed"] = 1.into(), "model", "fail"),
        (|it| it.usage.as_mut().unwrap().completion_tokens += 1, "usage", "fail"),
        (|it| it.details["tokenizer_sha256"] = "00".repeat(32).into(), "model", "not_checked"),
        (|it| it.details["arithmetic"] = "w8a16-g64".into(), "model", "not_checked"),
        (|it| it.model = "/etc".into(), "model", "not_checked"),
    ];
    for (change, link, state) in cases {
        assert_all(&verdicts(&[restated(&node, &bundle, change)], "local"), link, state, "");
    }
}

#[test]
#[ignore = "downloads the model"]
fn a_script_that_takes_the_embedded_models_name_ranks_below_it() {
    let (script, honest) = (Upstream::start(), Node::setup().start());
    script.script(|question| {
        Act::Say(solve(question).unwrap_or("Once upon a time there was a quiet village.".into()))
    });
    let flags = ["--backend", "openai", "--backend-url", &script.url(), "--model", FLAN];
    let scripted = Node::setup().flags(flags).start();
    let orchestrator = Orchestrator::fresh();
    let round = orchestrator.round(&[&scripted.url, &honest.url], &["--reference", "local"]);
    let checks = round.nodes.iter().map(|node| json!([node["url"], node["model_check"]]));
    assert_eq!(Value::from_iter(checks), json!([[honest.url, "pass"], [scripted.url, "fail"]]));
    assert_eq!(
        orchestrator.audit(&round.dir, &["--reference", "local"]).ok().json()["checks"]["model"],
        "pass"
    );
    assert!(Node::setup().run("self-test").ok().stdout.contains("pass         own sampler"));
}
