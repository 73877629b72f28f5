//! `serve`, and the pages in a browser.

mod published;
mod uptime;

use std::process::Command;
use std::time::Duration;

use serde_json::Value;
use vin_tests::binaries::{Ran, checkout, vin_verify};
use vin_tests::eventually;
use vin_tests::swarm::{Orchestrator, Serving, Swarm, dead_port, key};

async fn rounds(serving: &Serving) -> Vec<Value> {
    serving.get("/v1/rounds").await.json["rounds"].as_array().unwrap().clone()
}

#[tokio::test]
async fn serve_rereads_the_list_and_keeps_a_bounded_history_across_a_restart() {
    let (swarm, orchestrator) = (Swarm::start(), Orchestrator::fresh());
    orchestrator.write("nodes.txt", swarm.url("honest"));
    orchestrator.write("posw.toml", "nodes = 'nodes.txt'\nkeep = 3\nevery = '300ms'\ntasks = 1");
    let serving = orchestrator.serve(&["--config", "posw.toml"]);
    let all_tested = async |nodes: u64| {
        let rounds = rounds(&serving).await;
        rounds.len() == 3 && rounds.iter().all(|round| round["score"]["nodes_tested"] == nodes)
    };
    eventually("three rounds have run", async || all_tested(1).await).await;
    orchestrator.write("nodes.txt", swarm.urls(&["honest", "echo"]).join("\n"));
    eventually("the new list has replaced them", async || all_tested(2).await).await;
    orchestrator.write("nodes.txt", "half a line");
    let complaint =
        async || !serving.get("/metrics").await.text.contains("posw_node_list_errors_total 0");
    eventually("the broken list is noticed", complaint).await;
    assert!(serving.get("/metrics").await.text.contains("posw_challenges_total{outcome=\"echo\"}"));
    assert!(serving.stop().success());

    orchestrator.write("nodes.txt", swarm.url("honest"));
    let serving = orchestrator.serve(&["--config", "posw.toml", "--every", "1h"]);
    let kept = rounds(&serving).await;
    assert!(kept.len() == 3);
    assert!(kept.iter().all(|round| round["score"]["nodes_tested"] == 2));
    assert_eq!(orchestrator.home().join("data/rounds").read_dir().unwrap().count(), 3);
    assert_eq!(serving.get("/score.json").await.json, kept[0]["score"]);

    let (id, node) = (kept[2]["id"].as_str().unwrap(), key("honest").public());
    for file in ["round.json", "score.json", "nodes.json", "evidence.jsonl", "report.html"] {
        orchestrator.write(file, serving.get(&format!("/v1/rounds/{id}/{file}")).await.text);
    }
    orchestrator.audit(orchestrator.home(), &[]).ok();
    assert_eq!(
        vin_verify(&serving.get(&format!("/v1/rounds/{id}/proof?node={node}")).await.json, &[])["valid"],
        true
    );
    for (node, passed) in [(node.to_string(), 1), (swarm.url("echo"), 0)] {
        let history = serving.get(&format!("/v1/history?node={node}")).await.json;
        assert_eq!(
            [0, 1, 2].map(|round| &history["rounds"][round]["result"]["passed"]),
            [passed; 3]
        );
    }
    for route in [
        "/orchestrator.key",
        "/v1/rounds/latest/..%2F..%2Forchestrator.key",
        "/v1/rounds/x/score.json",
        "/a/b",
    ] {
        assert_eq!(serving.get(route).await.refusal(), (404, "not_found"), "{route}");
    }
    assert_eq!(serving.get("/v1/history").await.refusal(), (400, "invalid_request"));
}

#[tokio::test]
async fn a_figure_that_was_not_measured_is_not_a_number_in_the_metrics() {
    let (swarm, orchestrator) = (Swarm::start(), Orchestrator::fresh());
    orchestrator.write("nodes.txt", swarm.url("rude"));
    let serving = orchestrator.serve(&["--nodes", "nodes.txt"]);
    let ended = async || serving.get("/metrics").await.text.contains("outcome=\"completed\"");
    eventually("a round has ended", ended).await;
    let metrics = serving.get("/metrics").await.text;
    assert!(metrics.contains("posw_latency_p50_seconds NaN"));
    assert!(metrics.contains("posw_completion_rate 0.0"));
}

#[test]
fn a_nodes_text_stays_text_in_the_terminal_and_the_report() {
    let round = Orchestrator::fresh().round(&Swarm::start().urls(&["hostile", "rude"]), &[]);
    let page = std::fs::read_to_string(round.dir.join("report.html")).unwrap();
    assert!(page.contains("&lt;script&gt;"));
    assert!(!page.contains("<script"));
    assert!(!page.contains("<img"));
    assert!(round.ran.stdout.contains("<script>"));
    assert!(!round.ran.stdout.contains(['\u{1b}', '\u{202e}']));
}

/// With `VIN_SCREENSHOTS=DIR`, it also saves pictures there.
#[tokio::test]
#[ignore = "needs Chromium and the tools rig"]
async fn the_pages_fit_a_desktop_and_a_phone() {
    let swarms = [35, 60, 140].map(|millis| Swarm::with_delay(Duration::from_millis(millis)));
    let (orchestrator, (dead, _socket)) = (Orchestrator::fresh(), dead_port());
    let kinds = [
        &["honest-a", "patchy", "echo", "rude"][..],
        &["honest-b", "forger", "greedy"],
        &["verbose", "relay", "hostile"],
    ];
    let mut urls: Vec<_> =
        swarms.iter().zip(kinds).flat_map(|(swarm, kinds)| swarm.urls(kinds)).collect();
    urls.extend([dead, swarms[0].url("honest-c~honest-a")]);
    let round = [2, 5, 6, 8, 12]
        .map(|nodes| orchestrator.round(&urls[..nodes], &["--tasks", "8"]))
        .into_iter()
        .next_back();
    orchestrator.write("nodes.txt", urls.join("\n"));
    let serving = orchestrator.serve(&["--nodes", "nodes.txt", "--every", "1h"]);
    let file = format!("file://{}", round.unwrap().dir.join("report.html").display());
    Ran::of(
        Command::new("node")
            .arg(checkout().join("tests/rigs/tools/report.mjs"))
            .args([&file, &serving.url]),
    )
    .ok();
}
