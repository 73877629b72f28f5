//! What a bundle proves, and what breaks it.

use serde_json::{Value, json};
use vin_tests::binaries::{Ran, binary, vin_verify};
use vin_tests::chain::Rig;
use vin_tests::chat::{ask, every_form, verified};
use vin_tests::cocore::{ANSWER, Act, Cocore};
use vin_tests::facilitator::{PAY_TO, PAYER_KEY};
use vin_tests::node::{post_request, request};
use vin_tests::pds::Pds;
use vin_tests::swarm::Orchestrator;

use crate::{Shop, cocore_verify};

const LINKS: [&str; 4] = ["provider", "provider_prompt", "provider_answer", "provider_identity"];

fn links(verdict: &Value) -> [&str; 4] {
    LINKS.map(|link| verdict["checks"][link].as_str().unwrap())
}

/// Every way of swapping a part of `bundle` for that of `other` fails, and names the link.
fn no_part_can_be_swapped(bundle: &Value, other: &Value) {
    let fails = |changed: Value, what: &str, link: &str| {
        let verdict = vin_verify(&changed, &[]);
        assert_eq!(
            (&verdict["valid"], &verdict["checks"][link]),
            (&json!(false), &json!("fail")),
            "{what}: {verdict}"
        );
        assert!(!links(&verdict).contains(&"pass"), "{what}: {verdict}");
    };
    let with = |path: &str, value: Option<Value>| {
        let (mut changed, path) = (bundle.clone(), format!("/proof_bundle/{path}"));
        let (parent, key) = path.rsplit_once('/').unwrap();
        let parent = changed.pointer_mut(parent).unwrap().as_object_mut().unwrap();
        parent.remove(key);
        parent.extend(value.map(|value| (key.to_owned(), value)));
        assert_ne!(changed, *bundle, "{path}");
        changed
    };
    let swaps = [
        ("cocore/output", "provider_answer"),
        ("cocore/input", "provider_prompt"),
        ("cocore", "provider_prompt"),
        ("cocore/records", "provider_prompt"),
        ("cocore/records/receipt", "provider"),
        ("cocore/records/job", "provider"),
        ("cocore/records/authorization", "provider"),
    ];
    for (path, link) in swaps {
        fails(with(path, other["proof_bundle"].pointer(&format!("/{path}")).cloned()), path, link);
    }
    for name in ["receipt", "job", "attestation", "authorization", "provider"] {
        let path = format!("cocore/records/{name}");
        fails(with(&path, None), &path, "provider");
        fails(with(&format!("{path}/value/extra"), Some(1.into())), &path, "provider");
    }
    for path in ["cocore", "cocore/input", "cocore/output", "cocore/did_documents", "provenance"] {
        fails(with(path, None), path, "provider");
    }
}

#[tokio::test]
#[ignore = "needs the PDS rig and the x402 rig"]
async fn a_paid_call_through_a_real_pds_verifies_with_every_server_stopped() {
    let (mut pds, rig, home) =
        (Pds::start().await, Rig::start().unwrap(), tempfile::tempdir().unwrap());
    let (cocore, home) = (Cocore::on(&pds).await, home.path());
    let node = cocore
        .node()
        .flags(rig.node_flags())
        .flags(["--cocore-provider", cocore.provider()])
        .start();
    let buy = |prompt: &str, file: &str| -> Value {
        let flags =
            ["generate", &node.url, "--prompt", prompt, "--out", file, "--node-key", &node.key];
        Ran::of(binary("vin", home).args(flags).env("VIN_PAYER_KEY", PAYER_KEY)).ok();
        serde_json::from_slice(&std::fs::read(home.join(file)).unwrap()).unwrap()
    };
    let before = rig.balance(PAY_TO).await.unwrap();
    cocore.next(Act::Answer("Hallo".into()));
    let (other, bundle) =
        (buy("Say hello in German", "other.json"), buy("Say hello in French", "bundle.json"));
    assert_eq!(rig.balance(PAY_TO).await.unwrap(), before + 2_000);

    let evidence = &bundle["proof_bundle"]["cocore"];
    let (uri, settlement) =
        (evidence["records"]["receipt"]["uri"].as_str().unwrap(), cocore.settle().await);
    std::fs::write(home.join("answer.txt"), ANSWER).unwrap();
    let args = [
        uri,
        "--json",
        "--settlement",
        &settlement,
        "--answer-file",
        "answer.txt",
        "--save-evidence",
        "kept.json",
    ];
    let live = cocore_verify(home, &[&args[..], &pds.flags()].concat(), &Value::Null).ok().json();
    for check in ["provider_identity", "provider_record", "output", "settlement", "settlement_fee"]
    {
        assert_eq!(live["checks"][check], "pass", "{check}: {live}");
    }
    let pinned = pds.network().resolve(&cocore.provider().parse().unwrap()).await.unwrap();
    let (mut impostor, key) = (json!(pinned), node.key.clone());
    std::fs::write(home.join("did.json"), impostor.to_string()).unwrap();
    let exchange = pds
        .network()
        .resolve(settlement.parse::<vin_atproto::AtUri>().unwrap().did())
        .await
        .unwrap();
    impostor["verificationMethod"] = json!(exchange)["verificationMethod"].take();
    std::fs::write(home.join("impostor.json"), impostor.to_string()).unwrap();

    drop((node, cocore, rig));
    pds.stop().await;
    let verdict = vin_verify(&bundle, &["--node-key", &key, "--require", "payment"]);
    assert_eq!(
        (&verdict["valid"], links(&verdict)),
        (&json!(true), ["pass", "pass", "pass", "not_checked"])
    );
    assert!(verdict["notes"].to_string().contains("the node's word, not proof"), "{verdict}");
    let under =
        |file: &str| vin_verify(&bundle, &["--did-document", home.join(file).to_str().unwrap()]);
    assert_eq!(links(&under("did.json")), ["pass"; 4]);
    assert_eq!(under("impostor.json")["checks"]["provider_identity"], "fail");
    let kept = cocore_verify(home, &["kept.json", "--json"], &Value::Null).ok().json();
    assert_eq!(
        [&kept["checks"]["settlement_fee"], &kept["checks"]["provider_identity"]],
        ["pass", "not_checked"]
    );
    no_part_can_be_swapped(&bundle, &other);
}

#[tokio::test]
async fn a_bundle_carries_the_providers_signature_on_its_prompt_and_text() {
    let cocore = Cocore::start().await;
    let node = cocore.node().start();
    let mut post = post_request("tides");
    post["constraints"] = json!({"max_chars": 9});
    let bundle = node.bundle(&post).await;
    assert_eq!(
        [&bundle["output"]["clean_text"], &bundle["proof_bundle"]["cocore"]["output"]],
        ["Bonjour,", ANSWER]
    );
    assert!(
        cocore.calls()[0].1["messages"]
            .to_string()
            .contains(bundle["receipt"]["nonce"].as_str().unwrap())
    );
    for verdict in [vin_verify(&bundle, &[]), node.post("/v1/verify", &bundle).await.json] {
        assert_eq!(
            (&verdict["valid"], links(&verdict)),
            (&json!(true), ["pass", "pass", "pass", "not_checked"])
        );
    }
    // The same request again: only the salt tells the two prompts apart.
    cocore.next(Act::Answer("Hallo".into()));
    post["request_id"] = "second".into();
    no_part_can_be_swapped(&bundle, &node.bundle(&post).await);

    let reads = |of: &str| cocore.pds_reads().iter().filter(|read| read.contains(of)).count();
    assert_eq!([reads("compute.receipt"), reads("/did:plc:")], [2, 2]);
    assert_eq!(
        reads("compute.attestation") - reads("sync.getRecord"),
        1,
        "the attestation is read once"
    );
    assert!(!node.log().contains("Bonjour"));
    assert!(!node.log().contains("tides"));
}

/// A node that holds its own key can sign anything, but cannot make the provider's records say it.
#[tokio::test]
async fn a_node_that_signs_a_lie_about_the_providers_work_is_caught() {
    use vin_core::{Bundle, Nonce, Output, Provenance, ReceiptDraft, SecretKey};
    let cocore = Cocore::start().await;
    let honest =
        Bundle::from_value(cocore.node().start().bundle(&request("Say hello")).await).unwrap();
    let resigned = |text: &str, nonce: Nonce, edit: fn(&mut Provenance)| {
        let (mut bundle, key, now) =
            (honest.clone(), SecretKey::generate().unwrap(), vin_support::now());
        let mut provenance =
            Provenance::verify(&honest.proof_bundle["provenance"], &honest.receipt).unwrap();
        edit(&mut provenance);
        bundle.output = Output::plain(text);
        bundle.receipt =
            ReceiptDraft::new(&bundle.request, &bundle.output, nonce).sign(&key, now, now + 600);
        bundle.proof_bundle["provenance"] = provenance.sign(&bundle.receipt, &key);
        let verdict = vin_verify(&json!(bundle), &[]);
        LINKS
            .into_iter()
            .filter(|link| verdict["checks"][link] == "fail")
            .collect::<Vec<_>>()
            .join(" ")
    };
    let (text, nonce) = (&honest.output.clean_text, honest.receipt.nonce());
    assert_eq!(resigned(text, nonce, |_| {}), "");
    assert_eq!(resigned("Bonjour", nonce, |_| {}), "provider_answer");
    assert_eq!(resigned(text, Nonce::random().unwrap(), |_| {}), "provider_prompt");
    assert_eq!(resigned(text, nonce, |stated| stated.model = "larger/model".into()), "provider");
    assert_eq!(resigned(text, nonce, |stated| stated.params["max_tokens"] = 5.into()), "provider");
    assert_eq!(
        resigned(text, nonce, |stated| stated.usage = Some(vin_core::Usage::new(37, 900))),
        "provider"
    );
}

#[tokio::test]
async fn a_chat_answer_is_the_providers_byte_for_byte_and_a_post_loses_its_reasoning() {
    let cocore = Cocore::start().await;
    let node = cocore.node().start();
    let flags = ["--require", "provider_prompt", "--require", "provider_answer"];
    let thought = "<think>Hm.</think>\n\nLow tide.";
    for (said, content) in [(ANSWER, ANSWER), (thought, "Low tide.")] {
        for (dialect, is_streamed) in every_form() {
            cocore.next(Act::Answer(said.to_owned()));
            let bundle = verified(&ask(&node, dialect, " Hello ", is_streamed).await.text);
            assert_eq!(bundle["output"]["clean_text"], content);
            assert_eq!(vin_verify(&bundle, &flags)["valid"], true);
        }
    }
    cocore.next(Act::Answer(thought.to_owned()));
    let post = node.bundle(&post_request("tides")).await;
    assert_eq!(post["output"]["clean_text"], "Low tide.");
    assert_eq!(vin_verify(&post, &flags)["valid"], true);

    let tools = json!({"messages": [{"role": "user", "content": "Hi"}], "tools": [{"type": "function", "function": {"name": "f"}}]});
    assert_eq!(node.post("/v1/chat/completions", &tools).await.json["error"]["param"], "tools");
}

#[tokio::test]
async fn want_of_a_provider_is_a_busy_backend() {
    let cocore = Cocore::start().await;
    let node = cocore.node().start();
    (0..3).for_each(|_| cocore.next(Act::Refuse(503, "no_providers_connected")));
    assert_eq!(node.post("/v1/generate", &request("Hi")).await.refusal(), (503, "overloaded"));
}

#[tokio::test]
async fn a_paid_bridges_receipts_are_valid_in_a_round() {
    let cocore = Cocore::start().await;
    let shop = Shop::open(cocore.node());
    let round = Orchestrator::fresh().round(&[&shop.node.url], &["--tasks", "2", "--budget", "1"]);
    assert_eq!(round.node(&shop.node.url)["receipts_valid"], 2);
}
