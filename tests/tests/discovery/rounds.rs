//! The real orchestrator with `--discover`. Each round here also passes its audit.

use serde_json::{Value, json};
use vin_tests::binaries::Ran;
use vin_tests::eventually;
use vin_tests::node::Node;
use vin_tests::registry::{SOURCE, confirm};
use vin_tests::swarm::{Orchestrator, Round};

use crate::doubles::{Bazaar, Double, Provider, Site, WELL_KNOWN, key};
use crate::solver;

fn register(provider: &Double<Provider>, url: &str, key: &str) {
    provider.state().register(format!("{url}{WELL_KNOWN}"), key);
}

/// A stranger's site that confirms agent 0 with the node's key.
fn impostor(provider: &Double<Provider>, node: &Node) -> Double<Site> {
    let site = Site::start();
    site.host("", node.key.parse().unwrap(), 0);
    register(provider, &site.url(), &node.key);
    site
}

#[track_caller]
fn round(provider: &Double<Provider>, urls: &[&str]) -> Round {
    let flags = ["--discover", SOURCE, "--rpc-url", &provider.url(), "--allow-private-network"];
    Orchestrator::fresh().round(urls, &flags)
}

#[test]
fn a_stranger_who_lists_anothers_key_neither_holds_it_nor_lowers_its_result() {
    let (provider, upstream) = (Provider::start(), solver());
    let registration = format!("eip155:84532:{}:1", vin_tests::registry::ADDRESS);
    let node = upstream.node().flags(["--registration", &registration]).start();
    let stranger = impostor(&provider, &node);
    let health = json!({"ok": true, "node_pubkey": node.key});
    stranger.state().files.insert("/health".to_owned(), health);
    register(&provider, &node.url, &node.key);

    let round = round(&provider, &[]);
    let (own, claimed) = (round.node(&node.url), round.node(&stranger.url()));
    assert_eq!(own["node_pubkey"], node.key);
    assert_eq!(own["passed"], 5);
    assert_eq!(claimed["node_pubkey"], Value::Null);
    assert_eq!(claimed["claimed_pubkey"], node.key);
}

#[tokio::test]
async fn a_relay_that_is_listed_first_does_not_stand_for_the_node() {
    let (provider, upstream) = (Provider::start(), solver());
    let mut node = upstream.node().start();
    let relay = impostor(&provider, &node);
    relay.state().relays_to = Some(node.url.clone());

    // Named by the challenger, the node is tried first.
    assert_eq!(round(&provider, &[&node.url]).node(&relay.url())["status"], "duplicate");

    // Discovered, it has signed for its URL. That signature is of no use at another.
    register(&provider, &node.url, &node.key);
    confirm(&mut node, 1).unwrap();
    let signature = node.get(WELL_KNOWN).await.json["services"][1]["endpoint_sig"].take();
    relay.edit("", |file| file["services"][0]["endpoint_sig"] = signature);
    let round = round(&provider, &[]);
    assert_eq!(round.nodes.len(), 1);
    assert_eq!(round.node(&node.url)["node_pubkey"], node.key);
    assert!(round.ran.stderr.contains("has signed for another URL"), "{}", round.ran.stderr);
}

#[test]
fn a_listing_under_one_key_is_not_scored_under_another() {
    let (provider, upstream, relay) = (Provider::start(), solver(), Site::start());
    let node = upstream.node().start();
    relay.state().relays_to = Some(node.url.clone());
    register(&provider, &relay.host("", key(1), 0), &key(1).to_string());
    let result = round(&provider, &[]).nodes.remove(0);
    assert_eq!(result["node_pubkey"], Value::Null);
    assert_eq!(result["failures"]["unhealthy"]["count"], 5);
    assert_eq!(upstream.calls(), 0);
}

#[test]
fn a_round_guards_its_connections_to_discovered_nodes_and_no_others() {
    let (upstream, site, orchestrator) = (solver(), Site::start(), Orchestrator::fresh());
    let (node, provider) = (upstream.node().start(), Provider::start());
    // A name that was confirmed while it was public, and now leads to loopback.
    let moved = site.url().replace("http://127.0.0.1", "https://localhost");
    let known = json!({
        "listing": 0, "url": moved, "node_pubkey": key(1), "is_signed": false,
        "confirmed_at": vin_support::now(),
    });
    let kept = json!({
        "schema": "vin.discovery.v0", "source": "", "cursor": {"next": 0}, "listings": [0],
        "nodes": [known],
    });
    orchestrator.write(&format!("data/{}", crate::registries::CURSOR), kept);
    register(&provider, &moved, &key(1).to_string());

    let named = node.url.replace("127.0.0.1", "localhost");
    let flags = ["--discover", SOURCE, "--rpc-url", &provider.url()];
    let round = orchestrator.round(&[&named], &flags);
    assert_eq!(round.node(&named)["passed"], 5);
    let detail = round.node(&moved)["failures"]["unreachable"]["detail"].to_string();
    assert!(detail.contains("localhost has no public address"), "{detail}");
}

#[tokio::test]
async fn serve_starts_with_no_node_and_finds_one_that_is_listed_later() {
    let (provider, upstream, orchestrator) = (Provider::start(), solver(), Orchestrator::fresh());
    let (rpc_url, bazaar) = (provider.url(), Bazaar::start(Vec::new()));
    let config = format!(
        "discover = [{SOURCE:?}, {:?}]\nrpc-url = {rpc_url:?}\nallow-private-network = true",
        bazaar.url()
    );
    orchestrator.write("posw.toml", config);
    let serving = orchestrator.serve(&["--config", "posw.toml", "--every", "300ms"]);
    eventually("it has searched twice", async || bazaar.state().pages_served > 1).await;
    assert_eq!(serving.get("/v1/rounds").await.json["rounds"], json!([]));

    let mut node = upstream.node().start();
    confirm(&mut node, 0).unwrap();
    register(&provider, &node.url, &node.key);
    let history = format!("/v1/history?node={}", node.key);
    let newest = async || serving.get(&history).await.json["rounds"][0]["state"].clone();
    eventually("the node is scored", async || newest().await == "up").await;
    node.kill();
    eventually("its outage is counted", async || newest().await == "down").await;
}

#[test]
fn a_bad_source_is_refused_with_the_way_out() {
    let (orchestrator, empty) = (Orchestrator::fresh(), Bazaar::start(Vec::new()));
    for (source, rpc_url, advice) in [
        ("base", "", "pass --rpc-url URL"),
        ("facilitator.example", "", "with its scheme"),
        ("eip155:1:0x12", "", "40 hex digits"),
        ("ftp://127.0.0.1", "", "https://HOST/PATH"),
        ("base,base-sepolia", &empty.url(), "serves one chain"),
        (&empty.url(), "", "--discover found none"),
    ] {
        let mut command = orchestrator.command("round");
        let ran = Ran::of(command.env("POSW_DISCOVER", source).env("POSW_RPC_URL", rpc_url));
        assert_eq!(ran.code, Some(2), "{ran:?}");
        assert!(ran.stderr.contains(advice), "{ran:?}");
    }
}
