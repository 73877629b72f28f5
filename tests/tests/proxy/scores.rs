//! Choosing by challengers' scores.

use std::path::Path;

use serde_json::{Value, json};
use vin_core::posw::{ResultProof, Score, merkle};
use vin_support::now;
use vin_tests::eventually;
use vin_tests::node::Node;
use vin_tests::proxy::Proxy;
use vin_tests::swarm::key;
use vin_tests::upstream::{MODEL, Upstream};

use crate::{assert_says, entry, refusal, signer, start};

const HOUR: u64 = 3_600;

fn result(node: &Node, model_check: &str) -> Value {
    json!({
        "url": node.url, "node_pubkey": node.key, "sent": 5, "receipts_valid": 5, "confidence": 0.5,
        "model": MODEL, "model_check": model_check,
    })
}

/// Writes a round's two files, as the challenger with this name signs them.
fn publish(folder: &Path, challenger: &str, issued_at: u64, valid_until: u64, results: &[Value]) {
    let leaves: Vec<_> = results.iter().map(ResultProof::leaf).collect();
    let figures = json!({
        "round_id": "r", "issued_at": issued_at, "valid_until": valid_until, "nodes_tested": leaves.len(),
        "confidence": 0.5, "signals": {}, "results_root": merkle::root(&leaves), "results_count": leaves.len(),
    });
    let score = Score::sign(figures.as_object().unwrap().clone(), &key(challenger)).unwrap();
    std::fs::write(folder.join("nodes.json"), json!(results).to_string()).unwrap();
    std::fs::write(folder.join("score.json"), score.as_json().to_string()).unwrap();
}

fn following(folder: &Path, flags: &[&str]) -> Proxy {
    let pinned = key("pinned").public().to_string();
    start(&["--scores", folder.to_str().unwrap(), "--orchestrator-key", &pinned], flags)
}

#[tokio::test]
async fn a_mismatch_is_never_used_and_an_unchecked_node_only_when_no_match_is_left() {
    let (upstream, folder) = (Upstream::start(), tempfile::tempdir().unwrap());
    let mut nodes = [(); 3].map(|()| upstream.node().start());
    let results =
        [result(&nodes[0], "pass"), result(&nodes[1], "not_checked"), result(&nodes[2], "fail")];
    publish(folder.path(), "pinned", now(), now() + HOUR, &results);
    // Naming a node does not clear it.
    let proxy = following(folder.path(), &[&nodes[2].url]);
    let strict = following(folder.path(), &["--require", "model"]);
    for call in 0..20 {
        assert_eq!(signer(&proxy.ask(&call.to_string()).await), nodes[0].key);
    }
    assert_says(&entry(&proxy.nodes(), &nodes[2].url)["excluded"], "does not match");
    nodes[0].kill();
    assert_eq!(signer(&proxy.ask("hello").await), nodes[1].key);
    assert_eq!(strict.ask("hello").await.status / 100, 5);
    nodes[1].kill();
    assert_eq!(proxy.ask("hello").await.status / 100, 5);
    assert_eq!(upstream.calls(), 21);
}

#[tokio::test]
async fn a_score_counts_only_if_it_is_pinned_whole_and_valid() {
    let upstream = Upstream::start();
    let node = upstream.node().start();
    let edit = |file: &'static str, from: &'static str, to: &'static str| {
        move |folder: &Path| {
            let text = std::fs::read_to_string(folder.join(file)).unwrap();
            assert!(text.contains(from));
            std::fs::write(folder.join(file), text.replace(from, to)).unwrap();
        }
    };
    let results = [result(&node, "not_checked")];
    type Change<'a> = &'a dyn Fn(&Path);
    let spoil: [(Change, &str); 5] = [
        (
            &|folder| publish(folder, "stranger", now(), now() + HOUR, &results),
            "no --orchestrator-key",
        ),
        (&|folder| publish(folder, "pinned", now() - HOUR, now() - 1, &results), "expired"),
        (&edit("score.json", "0.5", "0.9"), "changed after signing"),
        (&edit("nodes.json", "not_checked", "pass"), "not what the score signs"),
        (&edit("nodes.json", "[", "{"), "nodes.json"),
    ];
    for (spoil, cause) in spoil {
        let folder = tempfile::tempdir().unwrap();
        publish(folder.path(), "pinned", now(), now() + HOUR, &results);
        spoil(folder.path());
        let proxy = following(folder.path(), &[]);
        assert_eq!(refusal(&proxy.ask("hello").await), (503, "no_node"));
        assert!(proxy.log().contains(cause), "{}", proxy.log());
    }
    assert_eq!(upstream.calls(), 0);
}

#[tokio::test]
async fn an_older_score_is_refused_after_a_restart_too() {
    let (upstream, folder) = (Upstream::start(), tempfile::tempdir().unwrap());
    let node = upstream.node().start();
    publish(folder.path(), "pinned", now(), now() + HOUR, &[result(&node, "fail")]);
    let mut proxy = following(folder.path(), &[]);
    publish(folder.path(), "pinned", now() - 300, now() + HOUR, &[result(&node, "pass")]);
    proxy.restart();
    assert_eq!(refusal(&proxy.ask("hello").await), (503, "no_node"));
    assert!(proxy.log().contains("older than"), "{}", proxy.log());
    publish(folder.path(), "pinned", now() + 1, now() + HOUR, &[result(&node, "pass")]);
    eventually("the newer one counts", async || proxy.ask("hello").await.status == 200).await;
}

#[tokio::test]
async fn a_score_that_expires_while_the_proxy_runs_stops_counting() {
    let (upstream, folder) = (Upstream::start(), tempfile::tempdir().unwrap());
    let node = upstream.node().start();
    let proxy = following(folder.path(), &[]);
    let mut end = 0;
    while proxy.ask("hello").await.status != 200 {
        end = now() + 3;
        publish(folder.path(), "pinned", now(), end, &[result(&node, "pass")]);
        tokio::time::sleep(std::time::Duration::from_millis(200)).await;
    }
    eventually("it has expired", async || now() > end).await;
    assert_eq!(refusal(&proxy.ask("hello").await), (503, "no_node"));
}

#[tokio::test]
async fn a_result_without_a_proved_key_leads_nowhere() {
    let (upstream, folder) = (Upstream::start(), tempfile::tempdir().unwrap());
    let node = upstream.node().start();
    let mut claimed = result(&node, "pass");
    claimed["claimed_pubkey"] = claimed["node_pubkey"].take();
    let mut of_another = result(&node, "pass");
    of_another["node_pubkey"] = json!(key("other").public());
    publish(folder.path(), "pinned", now(), now() + HOUR, &[claimed, of_another]);
    assert_eq!(refusal(&following(folder.path(), &[]).ask("hello").await), (503, "no_node"));
    assert_eq!(upstream.calls(), 0);
}
