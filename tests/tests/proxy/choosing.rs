//! The choice among nodes that the user names.

use std::collections::HashSet;

use serde_json::json;
use vin_chat::Dialect;
use vin_tests::facilitator::FacilitatorDouble;
use vin_tests::node::{Answer, NodeSetup};
use vin_tests::swarm::{dead_port, key};
use vin_tests::upstream::{MODEL, Upstream};
use vin_tests::{eventually, relay};

use crate::{asking, assert_says, entry, payee, refusal, selling, signer, start};

#[tokio::test]
async fn a_call_gets_the_model_that_it_names_or_an_error() {
    let upstream = Upstream::start();
    let other = ["--backend", "openai", "--backend-url", &upstream.url(), "--model", "other"];
    let mut nodes = [upstream.node().start(), NodeSetup::default().flags(other).start()];
    let proxy = start(&[&nodes[0].url, &nodes[1].url], &[]);
    let ask =
        async |model| proxy.post(Dialect::Chat, &asking("hello", json!({"model": model}))).await;
    let listed = proxy.get("/v1/models").await.json;
    assert_eq!([&listed["data"][0]["id"], &listed["data"][1]["id"]], ["other", MODEL]);
    assert_eq!(signer(&ask(MODEL).await), nodes[0].key);
    assert_eq!(signer(&ask("other").await), nodes[1].key);
    assert!(proxy.log().contains("signed as \"test-model-2026\""), "{}", proxy.log());

    let unknown = ask("test-modle").await;
    assert_eq!(refusal(&unknown), (404, "model_not_found"));
    assert_says(&unknown.json["error"]["message"], "did you mean \"test-model\"");
    assert_eq!(refusal(&proxy.ask("hello").await), (400, "invalid_request"));
    nodes[1].kill();
    assert_eq!(ask("other").await.status / 100, 5);
    assert_eq!(upstream.calls(), 2);
}

#[tokio::test]
async fn calls_are_spread_and_a_conversation_stays_on_one_node() {
    let upstream = Upstream::start();
    let nodes = [upstream.node().start(), upstream.node().start()];
    let proxy = start(&[&nodes[0].url, &nodes[1].url], &[]);
    let mut first_nodes = HashSet::new();
    for conversation in 0..24 {
        let mut turns = vec![json!({"role": "system", "content": "Be brief."})];
        let mut signers = HashSet::new();
        for turn in 0..3 {
            turns.push(json!({"role": "user", "content": format!("{conversation}.{turn}")}));
            let answer = proxy.post(Dialect::Chat, &json!({"messages": turns})).await;
            turns.push(answer.json["choices"][0]["message"].clone());
            signers.insert(signer(&answer));
        }
        assert_eq!(signers.len(), 1);
        first_nodes.extend(signers);
    }
    assert_eq!(first_nodes.len(), 2);
}

#[tokio::test]
async fn a_payee_has_one_share_and_a_cheaper_one_a_larger() {
    let (upstream, double) = (Upstream::start(), FacilitatorDouble::start());
    let terms = [("0.001", 1), ("0.001", 1), ("0.001", 2), ("0.002", 3), ("0.5", 4)];
    let nodes = terms.map(|(price, n)| selling(&upstream, &double, price, &payee(n)));
    let (dead, _port) = dead_port();
    let urls: Vec<_> = nodes.iter().map(|node| node.url.as_str()).chain([dead.as_str()]).collect();
    let proxy = start(&urls, &[]);
    let listed = proxy.nodes();
    let percent = |url: &&str| (entry(&listed, url)["share"].as_f64().unwrap() * 100.0).round();
    assert_eq!(Vec::from_iter(urls.iter().map(percent)), [20.0, 20.0, 40.0, 20.0, 0.0, 0.0]);
    assert_says(&entry(&listed, urls[4])["excluded"], "may cost 0.5, and --max-price is 0.01");
    assert_says(&entry(&listed, &dead)["excluded"], "could not connect");

    let table = proxy.vin(&[&["nodes"], &urls[..]].concat()).ok().stdout;
    let best: Vec<_> = table.lines().nth(1).unwrap().split_whitespace().collect();
    assert_eq!(best, [MODEL, urls[2], "40%", "not", "checked", "0.001"]);
    assert_eq!(proxy.vin(&["nodes", urls[4]]).code, Some(1));
    assert_eq!(refusal(&start(&[urls[4]], &[]).ask("hello").await), (402, "not_payable"));
    assert_eq!(upstream.calls(), 0);
}

#[tokio::test]
async fn a_node_is_held_to_the_price_and_the_payee_that_it_lists() {
    let (upstream, double) = (Upstream::start(), FacilitatorDouble::start());
    let node = selling(&upstream, &double, "0.005", &payee(1));
    let lies = [
        ("/data/0/price/decimal", json!("0.001")),
        ("/data/0/price/pay_to", json!(payee(2))),
        ("/data/0/price", json!(null)),
    ];
    for (place, lie) in lies {
        let front = relay::before(&node, move |answer: &mut Answer| {
            answer.json.pointer_mut(place).into_iter().for_each(|listed| *listed = lie.clone());
        });
        let answer = start(&[&front.url()], &[]).ask("hello").await;
        assert_says(&answer.json["error"]["message"], "not what it lists");
    }
    assert_eq!(double.gained(), 0);
}

#[tokio::test]
async fn a_node_that_starts_late_or_changes_its_price_is_found_without_a_restart() {
    let (upstream, double) = (Upstream::start(), FacilitatorDouble::start());
    let mut node = upstream.node().start();
    node.kill();
    let proxy = start(&[&node.url], &[]);
    assert_eq!(refusal(&proxy.ask("hello").await), (503, "no_node"));
    node.restart().unwrap();
    eventually("it is used", async || proxy.ask("hello").await.status == 200).await;
    node.setup = node.setup.clone().flags(double.node_flags());
    node.restart().unwrap();
    assert_eq!(proxy.ask("hello").await.status, 200);
    assert_eq!(double.gained(), 1_000);
}

#[tokio::test]
async fn a_node_that_cannot_meet_a_demand_gets_no_prompt() {
    let upstream = Upstream::start();
    let node = upstream.node().start();
    let folder = tempfile::tempdir().unwrap();
    let (list, other) = (folder.path().join("nodes.txt"), key("other").public().to_string());
    std::fs::write(&list, format!("{} {other}\n", node.url)).unwrap();
    let trust = folder.path().join("trust.toml");
    std::fs::write(&trust, "schema = \"vin.trust.v0\"").unwrap();
    let (list, trust) = (list.to_str().unwrap(), trust.to_str().unwrap());
    for (args, cause) in [
        (&["--nodes", list][..], "not the expected"),
        (&[&node.url, "--node-key", &other], "not the expected"),
        (&[&node.url, "--require", "signer"], "vouches for its key"),
        (&[&node.url, "--require", "provider_answer"], "cannot pass --require provider"),
        (&[&node.url, "--require", "charge"], "cannot pass --require payment"),
        (&[&node.url, "--require", "attestation", "--trust", trust], "no attestation report"),
    ] {
        let answer = start(args, &[]).ask("hello").await;
        assert_eq!(refusal(&answer), (503, "no_node"));
        assert_says(&answer.json["error"]["message"], cause);
    }
    assert_eq!(upstream.calls(), 0);
    let pinned = start(&[&format!("{},{}", node.url, node.key)], &["--require", "signer"]);
    assert_eq!(pinned.ask("hello").await.status, 200);
}
