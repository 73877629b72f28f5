//! The registry's double on a real chain, and the official bazaar code.

use alloy_primitives::{Address, Bytes, U256};
use alloy_sol_types::SolCall;
use serde_json::{Value, json};
use tempfile::TempDir;
use vin_tests::binaries::{Ran, vectors};
use vin_tests::chain::{Rig, script};
use vin_tests::facilitator::market::{Layout, Market};
use vin_tests::node::{Answer, http};
use vin_tests::registry::{self, ADDRESS, OPERATOR, SOURCE};
use vin_tests::swarm::Orchestrator;
use vin_x402::Registry;

use crate::doubles::{Bazaar, WELL_KNOWN};
use crate::listing::PAID_ROUTES;
use crate::{assert_warns, open, solver, urls};

alloy_sol_types::sol! {
    function setAgentURI(uint256 id, string uri);
    function setMetadata(uint256 id, string key, bytes value);
    function transferFrom(address from, address to, uint256 id);
}

/// The recorded steps of the identity registry.
fn recorded() -> Vec<Value> {
    let file = std::fs::read(vectors("registry/vectors.json")).unwrap();
    let file: Value = serde_json::from_slice(&file).unwrap();
    let steps = file["steps"].as_array().unwrap().iter();
    steps.filter(|it| it["to"] == ADDRESS || it["filter"]["address"] == ADDRESS).cloned().collect()
}

/// Without the members that depend on the block.
fn said(logs: &Value) -> Vec<[&Value; 3]> {
    let logs = logs.as_array().unwrap().iter();
    logs.map(|log| [&log["address"], &log["topics"], &log["data"]]).collect()
}

#[tokio::test]
#[ignore = "needs the x402 rig and the outside vectors"]
async fn the_double_answers_as_the_recorded_registry_did() {
    let (rig, steps) = (Rig::start().unwrap(), recorded());
    assert_eq!(steps.len(), 19);
    for step in steps {
        let call = json!({"from": step["from"], "to": step["to"], "data": step["data"]});
        match step["kind"].as_str().unwrap() {
            "transaction" => {
                let receipt = rig.rpc("eth_sendTransactionSync", json!([call])).await.unwrap();
                assert_eq!(said(&receipt["logs"]), said(&step["logs"]), "{}", step["function"]);
            }
            "logs" => {
                let logs = rig.rpc("eth_getLogs", json!([step["filter"]])).await.unwrap();
                assert_eq!(said(&logs), said(&step["result"]));
            }
            _ => {
                let params = json!([call, "latest"]);
                let call =
                    json!({"jsonrpc": "2.0", "id": 1, "method": "eth_call", "params": params});
                let reply = Answer::to(http().post(rig.rpc_url()).json(&call)).await.json;
                assert_eq!(reply["result"], step["result"], "{step}");
                assert_eq!(reply["error"]["data"], step["revert"], "{step}");
            }
        }
    }
}

#[test]
#[ignore = "needs the outside vectors"]
fn the_transaction_is_the_one_that_the_recorded_registry_took() {
    let step = recorded().into_iter().find(|step| step["function"] == "register").unwrap();
    let key = step["args"][1][0]["metadataValue"].as_str().unwrap();
    let key: vin_x402::B256 = key.parse().unwrap();
    let registry: Registry = "base-sepolia".parse().unwrap();
    let transaction = registry.registration(step["args"][0].as_str().unwrap(), &key.0);
    assert_eq!(step["to"], transaction.to.to_string());
    assert_eq!(step["data"], transaction.data.to_string());
}

#[tokio::test]
#[ignore = "needs the x402 rig"]
async fn a_node_that_registers_is_found_paid_and_scored() {
    let (rig, upstream) = (Rig::start().unwrap(), solver());
    let mut node = upstream.node().flags(rig.node_flags()).start();
    registry::list(&rig, &mut node).await.unwrap();
    let flags = ["--discover", SOURCE, "--rpc-url", rig.rpc_url(), "--allow-private-network"];
    let flags = [&flags[..], &["--budget", "1", "--tasks", "2"]].concat();
    let round = Orchestrator::fresh().round(&[""; 0], &flags);
    let result = round.node(&node.url);
    assert_eq!(result["node_pubkey"], node.key);
    assert_eq!(result["passed"], 2);
    assert_eq!(result["spent"], "2000");
}

#[tokio::test]
#[ignore = "needs the x402 rig"]
async fn a_listing_follows_its_uri_and_key_whoever_owns_it() {
    let (rig, upstream, state) = (Rig::start().unwrap(), solver(), TempDir::new().unwrap());
    let discovery = open(SOURCE, state.path(), Some(rig.rpc_url())).unwrap();
    let mut node = upstream.node().start();
    let agent = registry::register(&rig, &node).await.unwrap();
    assert_warns(&discovery.find().await, "does not name it in its --registration");
    registry::confirm(&mut node, agent).unwrap();
    assert_eq!(urls(&discovery.find().await), [&node.url]);

    let mut moved =
        upstream.node().env("VIN_KEY_FILE", node.data_dir().join("node.key").display()).start();
    registry::confirm(&mut moved, agent).unwrap();
    let (id, uri) = (U256::from(agent), format!("{}{WELL_KNOWN}", moved.url));
    registry::transact(&rig, setAgentURICall { id, uri }.abi_encode()).await.unwrap();
    assert_eq!(urls(&discovery.find().await), [&moved.url]);

    let [from, to]: [Address; 2] = [OPERATOR, rig.payer()].map(|it| it.parse().unwrap());
    registry::transact(&rig, transferFromCall { from, to, id }.abi_encode()).await.unwrap();
    assert_eq!(urls(&discovery.find().await), [&moved.url]);

    let withdrawal = setMetadataCall { id, key: Registry::NODE_KEY.into(), value: Bytes::new() };
    let data = Bytes::from(withdrawal.abi_encode()).to_string();
    rig.transact(rig.payer(), ADDRESS, &data).await.unwrap();
    assert_eq!(discovery.find().await.nodes, []);

    let elsewhere = format!("eip155:84532:{OPERATOR}");
    for (source, cause) in [(&elsewhere[..], "no contract"), ("base-sepolia", "lower @FIRST_BLOCK")]
    {
        assert_warns(&open(source, state.path(), Some(rig.rpc_url())).unwrap().find().await, cause);
    }
}

#[tokio::test]
#[ignore = "needs the x402 rig"]
async fn the_official_code_lists_each_route_so_that_the_node_is_found() {
    let market = Market::start(Layout::Single, &["--name", &"Tide ".repeat(20)]);
    let (node, state) = (&market.nodes[0], TempDir::new().unwrap());
    let routes = PAID_ROUTES.map(|route| format!("{}{route}", node.url));
    let entries = Ran::of(script("bazaar.mjs").args(routes)).ok().json();
    for entry in entries.as_array().unwrap() {
        assert_eq!(entry["serviceName"].as_str().unwrap().len(), 32);
        assert_eq!(entry["tags"].as_array().unwrap().len(), 5);
        let bazaar = Bazaar::start(vec![entry.clone()]);
        let found = open(&bazaar.url(), state.path(), None).unwrap().find().await;
        assert_eq!(urls(&found), [&node.url]);
    }
}
