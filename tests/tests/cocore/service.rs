//! Busy machines, a login that lapses, and a pool that reaches nobody.

use serde_json::{Value, json};
use vin_chat::Dialect;
use vin_tests::binaries::vectors;
use vin_tests::chat::{body, verified};
use vin_tests::cocore::{Act, Cocore};
use vin_tests::eventually;
use vin_tests::node::request;

use crate::Shop;

const BUSY: &str = "[cocore provider] engine-busy: one job runs and one waits";

#[tokio::test]
async fn a_busy_engine_is_tried_again_unless_it_signed_a_receipt() {
    let cocore = Cocore::start().await;
    let shop = Shop::open(cocore.node());
    (0..3).for_each(|_| cocore.next(Act::Unsigned(BUSY)));
    shop.sells().await;
    assert_eq!(cocore.calls().len(), 4);
    cocore.next(Act::Answer(BUSY.into()));
    shop.fails("refusal or an engine error").await;
    assert_eq!(cocore.calls().len(), 5);

    cocore.next(Act::Unsigned(BUSY));
    let live = cocore.node().start();
    let reply = live.post("/v1/chat/completions", &body(Dialect::Chat, "Hi", true)).await.text;
    assert!(!reply.contains("engine-busy"), "{reply}");
    verified(&reply);
}

#[tokio::test]
async fn an_engine_that_stays_busy_is_overloaded_and_not_held_against_the_payer() {
    let cocore = Cocore::start().await;
    let flags = ["--backend-timeout", "10s", "--max-generations", "16"];
    let shop = Shop::open(cocore.node().flags(flags));
    (0..200).for_each(|_| cocore.next(Act::Unsigned(BUSY)));
    // More than the failures after which a payer has to wait.
    let mut answers = futures::future::join_all((0..12).map(|_| shop.buy())).await;
    answers.push(shop.buy().await);
    for answer in answers {
        assert_eq!(answer.refusal(), (503, "overloaded"));
        assert_eq!(answer.headers["retry-after"], "10");
    }
    assert_eq!(shop.facilitator.charges().len(), 0);
}

#[tokio::test]
async fn the_queue_is_what_a_machine_takes_unless_the_operator_knows_better() {
    for (flags, places) in [(&[][..], 2), (&["--max-generations", "3"], 3)] {
        let cocore = Cocore::start().await;
        let node = cocore.node().flags(flags).start();
        let mut streams = Vec::new();
        for _ in 0..places {
            cocore.next(Act::Hold(Box::new(Act::Answer("Low tide".into()))));
            let call = node.request("/v1/chat/completions").json(&body(Dialect::Chat, "Hi", true));
            streams.push(call.send().await.unwrap().error_for_status().unwrap());
        }
        assert_eq!(node.post("/v1/generate", &request("Hi")).await.refusal(), (503, "overloaded"));
    }
}

async fn lapses_and_recovers(refusal: Value) {
    let cocore = Cocore::start().await;
    let shop = Shop::open(cocore.node());
    assert_eq!(shop.node.get("/ready").await.status, 200);
    cocore.set_key_refusal(Some(refusal));
    shop.fails("sign in again").await;
    let ready = shop.node.get("/ready").await;
    assert_eq!((ready.status, &ready.json["checks"]["backend"]), (503, &json!(false)));
    let checked = cocore.node().run("check");
    assert_ne!(checked.code, Some(0));
    assert!(checked.stdout.contains("sign in again"), "{checked:?}");
    // One that has had no job finds out by itself.
    assert_eq!(cocore.node().start().get("/ready").await.status, 503);

    cocore.set_key_refusal(None);
    eventually("the node is ready", async || shop.node.get("/ready").await.status == 200).await;
    assert_eq!(cocore.calls(), [], "a job was spent on the test of the key");
    shop.sells().await;
}

#[tokio::test]
async fn a_refused_key_fails_ready_until_it_works_again() {
    let refusal = |code: Value| json!({"error": {"message": "no", "type": "authentication_error", "code": code}});
    for refusal in [refusal(Value::Null), refusal("invalid_api_key".into()), json!("a proxy's")] {
        lapses_and_recovers(refusal).await;
    }
}

#[tokio::test]
#[ignore = "needs the co/core vectors"]
async fn cocores_own_reply_to_a_lapsed_login_is_recognised() {
    let reported = std::fs::read(vectors("cocore/reported/login-lapsed-401.json")).unwrap();
    let reported: Value = serde_json::from_slice(&reported).unwrap();
    let cocore = Cocore::start().await;
    cocore.set_key_refusal(Some(reported.clone()));
    Shop::open(cocore.node()).fails("has lapsed").await;
    lapses_and_recovers(reported).await;
}

#[tokio::test]
async fn the_confidential_pool_is_warned_of_at_the_start_and_in_the_check() {
    let cocore = Cocore::start().await;
    for (pool, is_warned) in [("confidential", true), ("verified", false)] {
        let setup = || cocore.node().flags(["--cocore-pool", pool]);
        let warning = "reaches no current worker";
        assert_eq!(setup().start().log().contains(warning), is_warned);
        let checked = setup().run("check").ok().stdout;
        let mut warnings = checked.lines().filter(|line| line.starts_with("warn"));
        assert_eq!(warnings.any(|line| line.contains(warning)), is_warned, "{checked}");
    }
}
