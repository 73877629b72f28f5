//! SmolLM2 on llama.cpp's own server, as the reference and behind the nodes.

use serde_json::{Value, json};
use vin_tests::llama::Llama;
use vin_tests::node::Node;
use vin_tests::swarm::{Orchestrator, solve};
use vin_tests::upstream::{Act, Upstream};

use crate::{assert_all, buy, greedy, verdicts};

const OTHER_ROUNDING: [&str; 6] = ["--flash-attn", "on", "-ctk", "q8_0", "-ctv", "q8_0"];

/// A node that signs the digest of the reference's file, whatever its server has loaded.
fn with_weights(server: &Llama) -> Node {
    server.node().flags(["--weights", Llama::weights().to_str().unwrap()]).start()
}

#[test]
#[ignore = "needs llama.cpp and downloads the model"]
fn an_honest_node_outranks_a_script_a_cheaper_copy_and_another_model() {
    let folder = tempfile::tempdir().unwrap();
    let (reference, noisy) = (Llama::with(&[]), Llama::with(&OTHER_ROUNDING));
    let (copy, script, flan) =
        (Llama::cheaper_copy(folder.path()), Upstream::start(), Node::setup().start());
    script.script(|question| {
        Act::Say(
            solve(question)
                .unwrap_or("Once upon a time, in a quiet village, all went well.".into()),
        )
    });
    let config = folder.path().join("node.toml");
    let posing_as_smollm2 = |url: String, model: &str| {
        let row = format!(
            "id = 'smollm2'\nbackend = 'openai'\nbackend-url = '{url}'\nupstream-model = '{model}'"
        );
        std::fs::write(&config, format!("[[models]]\n{row}")).unwrap();
        Node::setup().flags(["--config", config.to_str().unwrap()]).start()
    };
    let nodes = [
        posing_as_smollm2(script.url(), "smollm2"),
        posing_as_smollm2(format!("{}/v1", flan.url), "google/flan-t5-small"),
        with_weights(&copy),
        with_weights(&noisy),
    ];
    // At 0.03 an honest answer could be suspect by chance, in about one round of a hundred.
    let flags = [
        "--reference",
        &format!("smollm2={},margin=0.04", reference.url()),
        "--tasks",
        "1",
        "--timeout",
        "300",
    ];
    let round = Orchestrator::fresh().round(&nodes.each_ref().map(|it| &it.url), &flags);
    let checks = Value::from_iter(round.nodes.iter().map(|node| node["model_check"].clone()));
    assert_eq!(checks, json!(["pass", "fail", "fail", "fail"]), "{}", round.ran.stdout);
    assert_eq!(round.nodes[0]["url"], nodes[3].url);
    assert_eq!(round.node(&nodes[0].url)["passed"], 1);
}

#[tokio::test]
#[ignore = "needs llama.cpp"]
async fn sampled_answers_are_judged_by_their_seeds() {
    let folder = tempfile::tempdir().unwrap();
    let (reference, noisy) = (Llama::with(&[]), Llama::with(&OTHER_ROUNDING));
    // Two more than are needed, since a sampled answer may end early.
    let judged = verdicts(&buy(&with_weights(&noisy), 10, json!({})).await, reference.url());
    assert_all(&judged, "model", "pass", "matches the reference");
    assert_all(&judged, "usage", "pass", "");

    let server = Llama::cheaper_copy(folder.path());
    let copy = with_weights(&server);
    let judged = verdicts(&buy(&copy, 9, json!({"seed": 7})).await, reference.url());
    assert_all(&judged, "model", "fail", "model_mismatch");
}

#[tokio::test]
#[ignore = "needs llama.cpp"]
async fn a_repeat_penalty_on_an_honest_server_is_no_accusation() {
    let server = Llama::with(&["--repeat-penalty", "1.1"]);
    let judged = verdicts(&buy(&server.node().start(), 6, greedy()).await, server.url());
    assert_all(&judged, "model", "not_checked", "a repeat penalty");
}
