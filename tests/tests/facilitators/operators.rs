//! What an operator is told, and can do about it.

use serde_json::json;
use vin_tests::binaries::{Ran, binary};
use vin_tests::eventually;
use vin_tests::facilitator::market::{authorize, buy, sales};
use vin_tests::facilitator::shim::{Relay, Shim};
use vin_tests::facilitator::{FacilitatorDouble, Fault, PAY_TO, Step, payer};
use vin_tests::node::{NodeSetup, request};
use vin_tests::upstream::Upstream;
use vin_x402::State;

use crate::{Scene, funded, generate};

/// For what needs no real chain.
struct Doubles {
    facilitator: FacilitatorDouble,
    shim: Shim,
    upstream: Upstream,
}

impl Doubles {
    fn start() -> Self {
        let facilitator = FacilitatorDouble::start();
        Self { shim: Shim::before(facilitator.url()), facilitator, upstream: Upstream::start() }
    }

    fn node(&self) -> NodeSetup {
        self.upstream.node().flags(self.shim.node_flags())
    }
}

#[tokio::test]
async fn a_price_below_the_minimum_is_warned_of_logged_and_counted() {
    let doubles = Doubles::start();
    let flags = ["--pay-to", PAY_TO, "--price", "0.0002", "--facilitator-url", &doubles.shim.url()];
    let cheap = doubles.upstream.node().flags(flags);
    assert!(cheap.run("check").ok().stdout.contains("warn  price"));
    assert!(!doubles.node().run("check").ok().stdout.contains("warn"));

    let node = cheap.start();
    let refusal = json!({"isValid": false, "invalidReason": "amount_too_low"});
    doubles.shim.on("/verify", Relay::Replace(400, refusal));
    let answer = buy(&node, &request("hello"), &authorize(&node, &payer(1)).await).await;
    assert_eq!(answer.refusal(), (503, "facilitator_unavailable"));
    assert!(node.log().contains(r#"reason="amount_too_low" fault="operator""#), "{}", node.log());
    let counted = r#"vin_payment_failures_total{reason="amount_too_low",fault="operator"} 1"#;
    assert!(node.get("/metrics").await.text.contains(counted));
}

#[tokio::test]
#[ignore = "needs the x402 rig"]
async fn a_payee_whom_the_token_blocks_is_warned_of_and_is_not_the_buyers_fault() {
    let scene = Scene::start();
    assert!(!scene.node().run("check").ok().stdout.contains("warn"));
    scene.rig.block(PAY_TO).await.unwrap();
    assert!(scene.node().run("check").ok().stdout.contains(&format!("the token blocks {PAY_TO}")));
    let node = scene.node().start();
    let answer = buy(&node, &request("hello"), &authorize(&node, &funded()).await).await;
    assert_eq!((answer.status, answer.text.contains("payee_blocked")), (503, true));
}

#[test]
fn a_redirect_names_the_url_to_use() {
    let doubles = Doubles::start();
    doubles.shim.script(|_| Relay::Redirect("/new"));
    let advice = format!("give {}/new as its URL", doubles.shim.url());
    assert!(doubles.node().try_start().unwrap_err().to_string().contains(&advice));
    assert!(doubles.node().run("check").stdout.contains(&advice));
}

#[tokio::test]
async fn the_log_has_the_codes_of_an_error_that_is_not_x402s() {
    let doubles = Doubles::start();
    let node = doubles.node().start();
    let error =
        json!({"errorType": "invalid_request", "errorMessage": "prose", "correlationId": "a1-IAD"});
    doubles.shim.on("/verify", Relay::Replace(400, error));
    let answer = buy(&node, &request("hello"), &authorize(&node, &payer(1)).await).await;
    assert_eq!(answer.refusal(), (503, "facilitator_unavailable"));
    assert!(node.log().contains("(errorType invalid_request) (correlationId a1-IAD)"));
    assert!(!node.log().contains("prose"));
}

#[tokio::test]
async fn a_node_starts_without_its_facilitator_serves_what_it_owes_and_then_sells() {
    let doubles = Doubles::start();
    let mut node = doubles.node().start();
    doubles.facilitator.next(Step::Settle, [Fault::Slow(std::time::Duration::from_secs(3))]);
    assert_eq!(Ran::of(generate(&node).args(["--wait", "2s"])).code, Some(3));
    let is_paid = async || sales(&node).iter().any(|sale| sale.state == State::Paid);
    eventually("it is paid", is_paid).await;

    doubles.shim.script(|_| Relay::Replace(502, json!("down")));
    node.restart().unwrap();
    assert_eq!(Ran::of(binary("vin", node.home()).arg("resume")).ok().stdout, "You said: tides\n");
    let (request, payment) = (request("hello"), authorize(&node, &payer(1)).await);
    assert_eq!(buy(&node, &request, &payment).await.refusal(), (503, "facilitator_unavailable"));
    assert_eq!(node.get("/ready").await.status, 503);

    doubles.shim.script(|_| Relay::Pass);
    assert_eq!(buy(&node, &request, &payment).await.status, 200);
    assert_eq!(doubles.upstream.calls(), 2);
}

#[tokio::test]
async fn a_sale_is_written_off_by_either_name_whether_or_not_the_node_runs() {
    let doubles = Doubles::start();
    let mut node = doubles.node().start();
    let mut names = Vec::new();
    for by_nonce in [false, true] {
        let (request, payment) = (request("hello"), authorize(&node, &payer(1)).await);
        doubles.facilitator.next(Step::Settle, [Fault::ChargeThenFail]);
        assert_eq!(buy(&node, &request, &payment).await.status, 503);
        let id = request["request_id"].as_str().unwrap().to_owned();
        names.push(if by_nonce { payment.transfer.nonce.to_string() } else { id });
    }
    let is_stuck = |sale: &vin_x402::LedgerEntry| {
        sale.reason.as_ref().is_some_and(|reason| reason.contains("nonce_already_used"))
    };
    eventually("both are stuck", async || sales(&node).iter().all(is_stuck)).await;
    assert!(node.run(&["payments", "write-off", "other"]).stderr.contains("no sale has"));
    let is_done = async || node.run(&["payments", "write-off", &names[0]]).code == Some(0);
    eventually("the running node writes it off", is_done).await;
    node.kill();
    let folder = node.data_dir().display().to_string();
    let elsewhere = |words: [&str; 5]| Ran::of(binary("vin-node", node.home()).args(words));
    elsewhere(["payments", "--data-dir", &folder, "write-off", &names[1]]).ok();
    assert!(
        elsewhere(["payments", "write-off", &names[1], "--data-dir", &folder])
            .stderr
            .contains("is written_off")
    );
    let states: Vec<_> = sales(&node).iter().map(|sale| sale.state).collect();
    assert_eq!(states, [State::WrittenOff; 2]);
}
