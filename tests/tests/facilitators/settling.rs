//! Facilitators that refuse wrongly, lose their chain, or run out of gas.

use std::sync::mpsc;
use std::time::Duration;

use futures::{StreamExt, stream};
use serde_json::{Value, json};
use vin_tests::binaries::Ran;
use vin_tests::eventually;
use vin_tests::facilitator::market::{authorize, buy, sales};
use vin_tests::facilitator::shim::Relay;
use vin_tests::node::{Node, request};
use vin_tests::upstream::Act;
use vin_x402::{B256, Payer, State};

use crate::{Scene, funded, generate};

/// anvil's fifth development key, which also holds tokens on the rig.
const SECOND_KEY: &str = "47e179ec197488593b187f80a00eb0da91f1b9d0b13f8733639f19c30a34926a";

fn invalid_payload() -> Value {
    json!({"success": false, "errorReason": "invalid_payload"})
}

#[tokio::test]
#[ignore = "needs the x402 rig"]
async fn a_refusal_that_is_only_a_hiccup_is_tried_again() {
    let scene = Scene::start();
    let node = scene.node().start();
    let mut first = Some(Relay::Replace(400, invalid_payload()));
    scene.shim.script(move |route| first.take_if(|_| route == "/settle").unwrap_or(Relay::Pass));
    Ran::of(&mut generate(&node)).ok();
    assert_eq!((scene.tally().await, scene.shim.settles()), ((1, 1), 2));
}

#[tokio::test]
#[ignore = "needs the x402 rig"]
async fn a_transfer_that_lands_after_a_refusal_buys_the_reply() {
    let scene = Scene::start();
    let node = scene.node().flags(["--backend-timeout", "5s"]).start();
    let mut first = Some(Relay::ReplaceThenPass(400, invalid_payload(), Duration::from_secs(2)));
    scene.shim.script(move |route| match route {
        "/settle" => first.take().unwrap_or_else(|| Relay::Replace(400, invalid_payload())),
        _ => Relay::Pass,
    });
    let ran = Ran::of(generate(&node).args(["--pay-validity", "40s"])).ok();
    assert!(!ran.stderr.contains("charged nothing"), "{ran:?}");
    assert_eq!(scene.tally().await, (1, 1));
}

#[tokio::test]
#[ignore = "needs the x402 rig"]
async fn a_facilitator_that_loses_its_rpc_endpoint_does_not_blame_the_buyer() {
    let scene = Scene::start();
    let node = scene.node().start();
    let (request, payment) = (request("hello"), authorize(&node, &funded()).await);
    scene.rig.cut_facilitator_off(true).await.unwrap();
    assert_eq!(buy(&node, &request, &payment).await.refusal(), (503, "facilitator_unavailable"));
    assert!(node.log().contains("invalid_exact_evm_failed_to_verify_signature"));

    scene.rig.cut_facilitator_off(false).await.unwrap();
    let (go_on, held) = mpsc::channel::<()>();
    let (reached, mut called) = tokio::sync::mpsc::unbounded_channel();
    let held = std::sync::Mutex::new(held);
    scene.upstream.script(move |prompt| {
        reached.send(()).unwrap();
        let _dropped = held.lock().unwrap().recv();
        Act::echo(prompt)
    });
    let cut = async {
        called.recv().await;
        scene.rig.cut_facilitator_off(true).await.unwrap();
        drop(go_on);
    };
    let (answer, ()) = tokio::join!(buy(&node, &request, &payment), cut);
    assert_eq!(answer.refusal(), (503, "settlement_pending"));
    scene.rig.cut_facilitator_off(false).await.unwrap();
    eventually("it is settled unasked", async || sales(&node)[0].state == State::Paid).await;
    assert_eq!((buy(&node, &request, &payment).await.status, scene.tally().await), (200, (1, 1)));
}

/// Fifty purchases, ten at a time, none of which can be settled. Then `mend` runs.
async fn stops_and_recovers(scene: &Scene, node: &Node, cause: &str, mend: impl AsyncFnOnce()) {
    let payers = [funded(), Payer::from_hex(SECOND_KEY).unwrap()];
    let purchase = async |n: usize| {
        buy(node, &request("hello"), &authorize(node, &payers[n / 40]).await).await.status
    };
    let statuses: Vec<_> = stream::iter(0..50).map(purchase).buffer_unordered(10).collect().await;
    assert_eq!(statuses, [503; 50]);
    let (generated, _) = scene.tally().await;
    assert!((5..16).contains(&generated), "{generated}");
    let ready = node.get("/ready").await;
    assert_eq!((ready.status, &ready.json["checks"]["settlement"]), (503, &json!(false)));
    assert!(ready.text.contains(cause), "{}", ready.text);

    mend().await;
    eventually("the node is ready", async || node.get("/ready").await.status == 200).await;
    assert_eq!(purchase(49).await, 200);
}

#[tokio::test]
#[ignore = "needs the x402 rig"]
async fn a_facilitator_without_gas_stops_new_work_until_it_has_some() {
    let scene = Scene::start();
    let node = scene.node().start();
    scene.rig.set_facilitator_gas(0).await.unwrap();
    let refill = async || scene.rig.set_facilitator_gas(1 << 60).await.unwrap();
    stops_and_recovers(&scene, &node, "invalid_exact_evm_transaction_failed", refill).await;
}

#[tokio::test]
#[ignore = "needs the x402 rig"]
async fn an_unpaid_bill_at_the_facilitator_stops_new_work_until_it_is_paid() {
    let scene = Scene::start();
    let node = scene.node().start();
    scene.shim.on("/settle", Relay::Replace(402, json!({"errorType": "payment_method_required"})));
    let pay = async || scene.shim.script(|_| Relay::Pass);
    stops_and_recovers(&scene, &node, "payment_method_required", pay).await;
}

#[tokio::test]
#[ignore = "needs the x402 rig"]
async fn an_invented_transaction_is_flagged() {
    let scene = Scene::start();
    let node = scene.node().flags(["--reconcile-every", "200ms"]).start();
    Ran::of(&mut generate(&node)).ok();
    let invented = json!({"success": true, "transaction": B256::repeat_byte(7)});
    scene.shim.on("/settle", Relay::Replace(200, invented));
    Ran::of(generate(&node).args(["--request-id", "free-ride"])).ok();
    let is_checked = async || sales(&node).iter().all(|sale| sale.on_chain.is_some());
    eventually("both are looked up", is_checked).await;

    let unresolved = || node.run(&["payments", "--unresolved", "--format", "json"]).ok().json();
    assert_eq!(unresolved().as_array().unwrap().len(), 1);
    assert_eq!(unresolved()[0]["order"], "free-ride");
    assert!(node.get("/metrics").await.text.contains(r#"outcome="not_on_chain"} 1"#));
    assert!(
        node.run(&["payments", "write-off", "free-ride"]).stderr.contains("can still be settled")
    );
}
