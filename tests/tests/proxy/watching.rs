//! Auditing what was bought against a reference.

use serde_json::json;
use vin_chat::Dialect;
use vin_tests::eventually;
use vin_tests::facilitator::FacilitatorDouble;
use vin_tests::metered::{CLAIM_KEY, FLAGS};
use vin_tests::node::Answer;
use vin_tests::proxy::Proxy;
use vin_tests::swarm::dead_port;
use vin_tests::vllm::{Vllm, cheaper, honest};

use crate::{BY_VOUCHER, asking, assert_says, entry, signer, start};

async fn ask_anew(proxy: &Proxy) -> Answer {
    let prompt = vin_core::Nonce::random().unwrap().to_string();
    proxy.post(Dialect::Chat, &asking(&prompt, json!({"temperature": 0, "max_tokens": 64}))).await
}

#[tokio::test]
async fn a_node_that_does_not_match_is_dropped_and_an_honest_one_stays() {
    let (reference, good, bad) = (Vllm::start(), honest(), cheaper());
    let nodes = [good.node().start(), bad.node().start()];
    let mut proxy = start(&[&nodes[0].url, &nodes[1].url], &["--reference", &reference.url()]);
    eventually("both are judged", async || {
        assert_eq!(ask_anew(&proxy).await.status, 200);
        ["is dropped for a day", "matches the reference"].iter().all(|it| proxy.log().contains(it))
    })
    .await;
    proxy.restart();
    for _ in 0..20 {
        assert_eq!(signer(&ask_anew(&proxy).await), nodes[0].key);
    }
    // Its key is dropped under any URL.
    let moved = nodes[1].url.replace("127.0.0.1", "localhost");
    let listed = proxy.vin(&["nodes", "--json", &moved]).json();
    assert_says(
        &entry(listed.as_array().unwrap(), &moved)["excluded"],
        "does not match the reference",
    );
}

#[tokio::test]
async fn a_reference_that_is_down_or_hangs_holds_up_no_call_and_drops_no_node() {
    let (hanging, backend) = (Vllm::start(), cheaper());
    hanging.hang_after(0);
    let (node, (dead, _port)) = (backend.node().start(), dead_port());
    for (reference, warnings) in [(hanging.url(), 0), (dead, 1)] {
        let proxy = start(&[&node.url], &["--reference", &reference]);
        for _ in 0..80 {
            assert_eq!(ask_anew(&proxy).await.status, 200);
        }
        assert_eq!(proxy.log().matches("go unaudited").count(), warnings);
    }
}

#[tokio::test]
async fn a_node_that_charges_for_tokens_that_it_did_not_write_is_dropped() {
    let (reference, double) = (Vllm::start(), FacilitatorDouble::start());
    let padding = Vllm::backend(|_| 0, |_, reply| reply["usage"]["completion_tokens"] = 200.into());
    let setup = padding.node().flags(double.node_flags()).flags(["--rpc-url", &double.rpc_url()]);
    let node = setup.flags(FLAGS).env("VIN_CLAIM_KEY", CLAIM_KEY).start();
    let proxy = start(&[&node.url, "--reference", &reference.url()], &BY_VOUCHER);
    assert_eq!(ask_anew(&proxy).await.status, 200);
    eventually("it is dropped", async || proxy.log().contains("200 written")).await;
}
