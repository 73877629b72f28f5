//! Buyers with smart wallets, short signatures, slow clocks and hopeless requests.

use serde_json::{Value, json};
use vin_support::now;
use vin_tests::binaries::{Ran, binary};
use vin_tests::eventually;
use vin_tests::facilitator::market::{Layout, Market, authorize, buy};
use vin_tests::facilitator::{Fault, Step, payer};
use vin_tests::node::{Answer, request};
use vin_tests::upstream::Act;
use vin_x402::{Amount, Policy};

use crate::{Scene, generate};

#[tokio::test]
#[ignore = "needs the x402 rig"]
async fn a_smart_wallet_that_spent_its_last_funds_gets_its_reply() {
    let scene = Scene::start();
    let node = scene.node().start();
    let call = |key: &str| {
        let body = json!({"messages": [{"role": "user", "content": "hello"}]});
        let mut client = scene.rig.script("pay.mjs");
        client.envs([("WALLET", "1000"), ("IDEMPOTENCY_KEY", key)]);
        client.args([format!("{}/v1/chat/completions", node.url), body.to_string()]);
        Ran::of(&mut client).json()
    };
    let (first, again) = (call("one"), call("one"));
    assert_eq!([&first["paid"], &again["paid"]], ["1000", "0"]);
    assert_eq!((&again["status"], &again["body"]), (&json!(200), &first["body"]));
    assert_eq!((&call("two")["status"], scene.tally().await), (&json!(402), (1, 1)));
}

#[tokio::test]
#[ignore = "needs the x402 rig"]
async fn a_payer_whom_the_token_blocks_is_told_so() {
    let scene = Scene::start();
    let node = scene.node().start();
    scene.rig.block(scene.rig.payer()).await.unwrap();
    let answer = buy(&node, &request("hello"), &authorize(&node, &crate::funded()).await).await;
    assert_eq!(answer.refusal(), (402, "payer_blocked"));
}

#[test]
fn vin_signs_nothing_for_too_short_a_time_and_its_advice_works() {
    let market = Market::start(Layout::Single, &["--backend-timeout", "10m"]);
    let node = &market.nodes[0];
    let refused = Ran::of(&mut generate(node));
    assert_eq!(refused.code, Some(2), "{refused:?}");
    assert!(refused.stderr.contains("--pay-validity 13m"), "{refused:?}");
    let pending = Ran::of(binary("vin", node.home()).args(["pending", "--json"])).ok().json();
    assert_eq!(pending, json!([]));
    Ran::of(generate(node).args(["--pay-validity", "13m"])).ok();
}

#[test]
fn vin_advises_a_rerun_only_on_an_authorization_that_can_still_be_taken() {
    let market = Market::start(Layout::Single, &[]);
    let node = market.upstream.node().flags(market.double.node_flags()).start();
    let advises_a_rerun = |step| {
        market.double.next(step, [Fault::Refuse("insufficient_funds")]);
        let ran = Ran::of(&mut generate(&node));
        assert_eq!(ran.code, Some(3), "{ran:?}");
        ran.stderr.contains("same command again")
    };
    assert!(advises_a_rerun(Step::Verify));
    assert!(!advises_a_rerun(Step::Settle));
}

#[tokio::test]
async fn a_buyer_whose_clock_is_slow_is_told_to_look_at_it() {
    let market = Market::start(Layout::Single, &[]);
    let node = &market.nodes[0];
    let challenge = Answer::to(node.request("/v1/generate")).await;
    let quote = Policy::usdc(Amount::from_units(1_000)).select(&challenge.headers, b"").unwrap();
    for (offset, status) in [(-170, 402), (-100, 200), (3_600, 200)] {
        let payment = payer(1).sign(&quote, now().saturating_add_signed(offset)).unwrap();
        let answer = buy(node, &request("hello"), &payment).await;
        assert_eq!((answer.status, answer.text.contains("clock")), (status, status == 402));
    }
}

/// The bounds are loose, since a slow machine outlasts the first waits.
#[tokio::test]
async fn failed_work_is_bounded_for_an_authorization_and_for_a_payer() {
    let market = Market::start(Layout::Single, &[]);
    let node = &market.nodes[0];
    market.upstream.script(|_| Act::Say(String::new()));
    let payment = authorize(node, &payer(1)).await;
    let mut last = Value::Null;
    for _ in 0..200 {
        last = buy(node, &request("hello"), &payment).await.json;
    }
    assert!(market.upstream.calls() < 20, "{} {last}", market.upstream.calls());
    for _ in 0..200 {
        buy(node, &request("hello"), &authorize(node, &payer(1)).await).await;
    }
    assert!(market.upstream.calls() < 40, "{}", market.upstream.calls());
    assert!(node.get("/metrics").await.text.contains(r#"outcome="throttled""#));
    assert!(node.log().contains(&payer(1).address().to_string()));

    market.upstream.script(Act::echo);
    assert_eq!(buy(node, &request("hello"), &authorize(node, &payer(2)).await).await.status, 200);
}

#[tokio::test]
async fn the_operators_own_outage_locks_no_buyer_out() {
    let market = Market::start(Layout::Single, &[]);
    let node = &market.nodes[0];
    market.upstream.script(|_| Act::Raw(500, "down".to_owned()));
    let (saved, kept) = (request("hello"), authorize(node, &payer(1)).await);
    for _ in 0..30 {
        buy(node, &saved, &kept).await;
        buy(node, &request("hello"), &authorize(node, &payer(1)).await).await;
    }
    market.upstream.script(Act::echo);
    assert_eq!(buy(node, &request("hello"), &authorize(node, &payer(1)).await).await.status, 200);
    let is_taken = async || buy(node, &saved, &kept).await.status == 200;
    eventually("the first authorization is taken", is_taken).await;
}
