//! `vin verify --reference`, `--weights`, the self-test and calibration, on the double.

use serde_json::{Value, json};
use vin_core::Digest;
use vin_tests::binaries::Ran;
use vin_tests::cocore::Cocore;
use vin_tests::node::request;
use vin_tests::swarm::{Orchestrator, dead_port};
use vin_tests::upstream::Upstream;
use vin_tests::vllm::Vllm;

use crate::{assert_all, buy, cheaper, greedy, honest, verdicts, verify};

fn changed(change: fn(&mut Value)) -> Upstream {
    Vllm::backend(|_| 0, move |_, reply| change(reply))
}

#[tokio::test]
async fn each_nodes_answers_are_judged_together_and_apart_from_anothers() {
    let (reference, good, bad) = (Vllm::start(), honest(), cheaper());
    let mut bought = buy(&good.node().start(), 8, greedy()).await;
    bought.extend(buy(&bad.node().start(), 8, greedy()).await);
    let judged = verdicts(&bought, &format!("{}/v1", reference.url()));
    assert_all(&judged[..8], "model", "pass", "512 tokens of 8 answers");
    assert_all(&judged[..8], "usage", "pass", "");
    assert_all(&judged[8..], "model", "fail", "model_mismatch");
    assert_eq!(judged[15]["file"], "15.json");
    let shown = verify(&bought, &["--reference", &reference.url()]).stdout;
    assert!(shown.ends_with("8 of 16 files are valid\n"), "{shown}");
}

#[tokio::test]
async fn too_little_text_is_not_checked_however_often_it_is_given() {
    let (reference, backend) = (Vllm::start(), honest());
    let one = buy(&backend.node().start(), 1, greedy()).await;
    for bought in [one.clone(), vec![one[0].clone(); 10]] {
        assert_all(&verdicts(&bought, &reference.url()), "model", "not_checked", "too little text");
    }
    let required = verify(&one, &["--reference", &reference.url(), "--require", "model"]);
    assert_eq!(required.code, Some(1));
    assert_eq!(verify(&one, &["--json"]).json()["checks"]["model"], "not_checked");
}

#[tokio::test]
async fn what_cannot_be_replayed_is_never_held_against_a_node() {
    let (reference, backend) = (Vllm::start(), cheaper());
    let node = backend.node().start();
    for (members, why) in [
        (json!({}), "names no temperature"),
        (json!({"temperature": 0.7, "seed": 1}), "it was sampled"),
        (json!({"temperature": 0, "presence_penalty": 1}), "presence_penalty"),
        (json!({"temperature": 0, "response_format": {"type": "json_object"}}), "held to a format"),
    ] {
        let judged = verdicts(&buy(&node, 8, members).await, &reference.url());
        assert_all(&judged, "model", "not_checked", why);
    }
    let reasoning =
        changed(|reply| reply["choices"][0]["message"]["reasoning"] = "Let me see.".into());
    let judged = verdicts(&buy(&reasoning.node().start(), 8, greedy()).await, &reference.url());
    assert_all(&judged, "model", "not_checked", "the model reasons");
    assert_all(&judged, "usage", "not_checked", "");
}

#[tokio::test]
async fn a_node_is_judged_only_by_the_model_and_the_weights_that_it_claims() {
    let (reference, backend) = (Vllm::start(), cheaper());
    let [ours, theirs] = ["ours", "theirs"].map(|it| Digest::of(it).to_string());
    let bought = buy(&backend.node().flags(["--weights", &theirs]).start(), 8, greedy()).await;
    let url = reference.url();
    for (reference, state, why) in [
        (format!("{url},weights={theirs}"), "fail", "does not match"),
        (format!("{url},weights={ours}"), "not_checked", "other weights"),
        (url.clone(), "not_checked", "add ,weights="),
        (format!("another={url}"), "not_checked", "the reference is for"),
        (format!("{url},weights={theirs},margin=0.45"), "pass", "a limit of 0.45"),
        ("local".to_owned(), "not_checked", "not a built-in model"),
    ] {
        assert_all(&verdicts(&bought, &reference), "model", state, why);
    }
}

#[tokio::test]
async fn token_counts_that_are_too_high_fail() {
    let reference = Vllm::start();
    let cases: [(fn(&mut Value), _); 4] = [
        (|reply| reply["usage"]["prompt_tokens"] = 200.into(), "fail"),
        (|reply| reply["usage"]["completion_tokens"] = 80.into(), "fail"),
        (|reply| reply["usage"]["completion_tokens"] = 70.into(), "not_checked"),
        (|reply| reply["usage"]["completion_tokens"] = 20.into(), "pass"),
    ];
    for (change, state) in cases {
        let backend = changed(change);
        let bought = buy(&backend.node().start(), 1, greedy()).await;
        assert_all(&verdicts(&bought, &reference.url()), "usage", state, "the reference counts");
    }
}

#[tokio::test]
async fn the_turn_that_is_added_for_co_core_is_not_held_against_its_node() {
    let (reference, cocore) = (Vllm::start(), Cocore::start().await);
    let bundle = cocore.node().start().bundle(&request("Say hello in French")).await;
    let model = bundle["proof_bundle"]["provenance"]["model"].as_str().unwrap();
    let named = format!("{model}={}", reference.url());
    assert_all(&verdicts(&[bundle], &named), "usage", "not_checked", "reads another prompt");
}

#[tokio::test]
async fn a_text_that_was_changed_is_not_scored() {
    let (reference, backend) = (Vllm::start(), honest());
    let mut bundle = backend.node().start().bundle(&request("Tell a story.")).await;
    bundle["output"]["clean_text"] = "Another story.".into();
    assert_all(
        &verdicts(&[bundle], &reference.url()),
        "model",
        "not_checked",
        "output_hash_mismatch",
    );
}

#[tokio::test]
async fn a_reference_that_cannot_score_is_an_error_and_no_verdict() {
    let (backend, (dead, _socket)) = (honest(), dead_port());
    let bought = buy(&backend.node().start(), 1, greedy()).await;
    let refusing = Vllm::refusing();
    for (reference, why) in [
        (dead, "did not answer"),
        (backend.url(), "llama.cpp's own server or vLLM"),
        (refusing.url(), "it refused v1/completions: 500"),
    ] {
        let ran = verify(&bought, &["--reference", &reference]);
        assert_eq!((ran.code, ran.stdout.as_str()), (Some(2), ""));
        assert!(ran.stderr.contains(why), "{ran:?}");
    }
}

#[tokio::test]
async fn a_node_with_weights_signs_their_digest_and_all_that_it_sent() {
    let (backend, file) = (honest(), tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&file, "weights").unwrap();
    let node = backend.node().flags(["--weights", file.path().to_str().unwrap()]).start();
    let mut seeds = Vec::new();
    for _ in 0..2 {
        let reply = buy(&node, 1, json!({"top_p": 0.5})).await.remove(0);
        let signed = &reply["x_vin"]["proof_bundle"]["provenance"];
        assert_eq!(signed["details"], json!({"weights_sha256": Digest::of("weights")}));
        let (_, sent) = backend.last_call();
        for name in ["temperature", "top_k", "top_p", "min_p", "repetition_penalty", "seed"] {
            assert!(sent[name].is_number(), "{name}");
            assert_eq!(signed["params"][name], sent[name]);
        }
        assert_eq!(sent["top_p"], 0.5);
        seeds.push(sent["seed"].clone());
    }
    assert_ne!(seeds[0], seeds[1]);
}

#[tokio::test]
async fn weights_in_a_configuration_file_are_beside_it_or_a_digest() {
    let (backend, folder, digest) = (honest(), tempfile::tempdir().unwrap(), Digest::of("weights"));
    let config = folder.path().join("node.toml");
    std::fs::write(folder.path().join("m.gguf"), "weights").unwrap();
    for head in ["model = 'm'", "[[models]]\nid = 'm'"] {
        for weights in ["m.gguf", &digest.to_string()] {
            let url = backend.url();
            let text =
                format!("{head}\nbackend = 'openai'\nbackend-url = '{url}'\nweights = '{weights}'");
            std::fs::write(&config, text).unwrap();
            let node = vin_tests::node::Node::setup()
                .flags(["--config", config.to_str().unwrap()])
                .start();
            let bundle = node.bundle(&request("Hello.")).await;
            assert_eq!(
                bundle["proof_bundle"]["provenance"]["details"]["weights_sha256"],
                json!(digest)
            );
        }
    }
}

#[test]
fn weights_that_cannot_be_signed_stop_the_start() {
    let (backend, digest) = (honest(), Digest::of("").to_string());
    for (setup, why) in [
        (
            backend.node().flags(["--weights", "missing.gguf"]),
            "cannot read the weights missing.gguf",
        ),
        (backend.node().flags(["--weights", &digest, "--model", "second"]), "for one model"),
        (
            vin_tests::node::Node::setup().flags(["--weights", &digest]),
            "only for the backend openai",
        ),
    ] {
        let error = setup.try_start().err().unwrap().to_string();
        assert!(error.contains(why), "{error}");
    }
}

#[test]
fn the_self_test_finds_what_a_challenger_would() {
    let reference = Vllm::start();
    let test = |backend: Upstream| {
        backend.node().flags(["--reference", &reference.url()]).run("self-test")
    };
    assert!(test(honest()).ok().stdout.contains("pass         temperature 0"));
    let ran = test(cheaper());
    assert_eq!(ran.code, Some(1));
    assert!(ran.stdout.contains("FAIL         temperature 0"), "{ran:?}");
}

#[test]
fn calibration_advises_a_limit_that_the_second_server_meets() {
    let (reference, orchestrator) = (Vllm::start(), Orchestrator::fresh());
    let calibrate = |second: &Upstream, options: &str| {
        let flags = ["--audits", "2", "--reference", &format!("{}{options}", reference.url())];
        Ran::of(orchestrator.command("calibrate").arg(second.url()).args(flags)).ok().stdout
    };
    assert!(calibrate(&honest(), "").contains("margin=0.03 leaves room"));
    assert!(calibrate(&cheaper(), "").contains("no limit is safe"));
    // Five tokens in 64 are 0.4 below the best.
    let noisy = Vllm::backend(|place| usize::from(place % 12 == 5), |_, _| {});
    let advice = calibrate(&noisy, "");
    assert!(advice.contains("0 match"), "{advice}");
    assert!(advice.contains("add ,margin=0.063"), "{advice}");
    assert!(calibrate(&noisy, ",margin=0.063").contains("2 match"));
}

/// Held to a schema, llama.cpp counted 23 tokens for an answer that splits into 12.
#[tokio::test]
async fn an_answer_that_was_steered_may_honestly_take_more_tokens() {
    let reference = Vllm::start();
    let backend = Vllm::backend(|_| 0, |_, reply| reply["usage"]["completion_tokens"] = 123.into());
    let node = backend.node().start();
    for (members, state) in [
        (json!({"response_format": {"type": "json_object"}}), "not_checked"),
        (json!({"tools": [{"type": "function", "function": {"name": "tide"}}]}), "not_checked"),
        (json!({"grammar": "root ::= [a-z]+"}), "not_checked"),
        (json!({"logit_bias": {"7": 5}}), "not_checked"),
        (json!({"temperature": 1.5}), "not_checked"),
        (json!({"temperature": 1, "logit_bias": {}}), "fail"),
    ] {
        let bought = buy(&node, 1, members).await;
        assert_all(&verdicts(&bought, &reference.url()), "usage", state, "123 written");
    }
}
