//! What a node prints and serves in order to be listed.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::{Value, json};
use vin_tests::dstack::{Agent, Forgery};
use vin_tests::facilitator::market::{Layout, Market, paid};
use vin_tests::facilitator::{payer, sign};
use vin_tests::node::{Answer, Node};
use vin_tests::registry::ADDRESS;
use vin_tests::upstream::{MODEL, Upstream};

use crate::doubles::WELL_KNOWN;

pub const PAID_ROUTES: [&str; 4] =
    ["/v1/generate", "/v1/chat/completions", "/v1/responses", "/v1/messages"];
const PUBLIC: [&str; 2] = ["--public-url", "https://node.example/vin"];

#[test]
fn register_prints_the_transaction_and_the_next_step() {
    let upstream = Upstream::start();
    let node = upstream.node().start();
    let register = |flags: &[&str]| node.run(&[&["register"], &PUBLIC[..], flags].concat()).ok();
    let printed = register(&["--json"]).json();
    assert_eq!(printed["chain_id"], 84532);
    assert_eq!(printed["to"], ADDRESS.to_lowercase());
    assert_eq!(printed["node_pubkey"], node.key);
    assert_eq!(register(&["--json", "--network", "base"]).json()["chain_id"], 8453);

    let words = register(&[]);
    assert!(words.stdout.contains(printed["data"].as_str().unwrap()), "{words:?}");
    assert!(words.stdout.contains(&format!("--registration eip155:84532:{ADDRESS}:AGENT_ID")));
    assert_eq!(words.stderr, "");
}

#[test]
fn register_prints_nothing_that_would_waste_gas() {
    let unknown = [PUBLIC[0], PUBLIC[1], "--network", "eip155:7"];
    for (flags, advice) in [
        (&[][..], "pass --public-url"),
        (&PUBLIC, "start the node once"),
        (&unknown, "pass --registry"),
        (&["--public-url", "https://me:secret@node.example"], "no user name"),
    ] {
        let ran = Node::setup().flags(flags).run("register");
        assert_eq!(ran.stdout, "");
        assert!(ran.stderr.contains(advice), "{ran:?}");
    }
}

#[test]
fn a_node_in_a_cvm_registers_the_key_that_it_derives() {
    let (agent, upstream) = (Agent::start("app", Forgery::Certified), Upstream::start());
    let setup = upstream.node().flags(agent.flags()).flags(PUBLIC);
    let printed = setup.clone().flags(["--json"]).run("register").ok().json();
    assert_eq!(printed["node_pubkey"], setup.clone().start().key);
    let fresh = setup.flags(["--tee-key", "fresh"]).run("register");
    assert!(fresh.stderr.contains("a new one at each start"), "{fresh:?}");
}

#[tokio::test]
async fn the_file_has_key_models_and_tariff_and_signs_no_url_that_a_caller_names() {
    let market = Market::start(Layout::Single, &["--output-price", "2"]);
    let node = &market.nodes[0];
    let file = node.get(WELL_KNOWN).await.json;
    let price = node.get("/v1/models").await.json["data"][0]["price"].take();
    assert_eq!(price["output_price"], "2");
    let expected =
        json!({"vin.node_pubkey": node.key, "vin.models": [MODEL], "vin.tariff": {MODEL: price}});
    assert_eq!(file["metadata"], expected);
    assert_eq!(file["services"][1].get("endpoint_sig"), None);
}

#[tokio::test]
async fn every_buyer_can_send_each_example_of_the_bazaar() {
    let market = Market::start(Layout::Single, &["--name", "潮 Tide"]);
    let node = &market.nodes[0];
    for route in PAID_ROUTES {
        let probe = Answer::to(node.request(route)).await;
        let header = BASE64_STANDARD.decode(&probe.headers["payment-required"]).unwrap();
        let challenge: Value = serde_json::from_slice(&header).unwrap();
        assert_eq!(challenge["resource"]["serviceName"], "Tide");
        assert_eq!(challenge["resource"]["tags"][0], "vin");

        let example = &challenge["extensions"]["bazaar"]["info"]["input"]["body"];
        for buyer in [1, 2, 1] {
            let valid_for = std::time::Duration::from_secs(600);
            let payment = sign(&payer(buyer), &probe.headers, probe.text.as_bytes(), valid_for);
            let answer = Answer::to(paid(&format!("{}{route}", node.url), example, &payment)).await;
            assert_eq!(answer.status, 200, "{route}: {}", answer.text);
        }
    }
    assert_eq!(market.tally(), (12, 12));
}
