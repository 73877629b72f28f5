//! A full backend. How much it delivers is tested on a simulated clock, in `vin-node`'s queue.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use tokio::sync::Semaphore;
use vin_tests::eventually;
use vin_tests::facilitator::market::{Layout, Market, authorize, buy};
use vin_tests::facilitator::{Step, payer};
use vin_tests::metered::{Buyer, SCHEMES};
use vin_tests::node::{Node, request};
use vin_tests::upstream::{Act, Upstream};
use vin_x402::Scheme;

use crate::{Files, assert_says, hold, model, request_for};

async fn queued(node: &Node, depth: usize) {
    let line = format!("vin_queue_depth {depth}\n");
    eventually(&line, async || node.get("/metrics").await.text.contains(&line)).await;
}

#[tokio::test]
async fn a_node_learns_that_its_backend_is_full_and_then_sends_it_no_excess() {
    let upstream = Upstream::start();
    upstream.always(Act::echo("hi").in_slots(1, Duration::from_millis(400)));
    let node = upstream.node().start();
    let burst = async |calls| {
        join_all((0..calls).map(async |_| node.post("/v1/generate", &request("hi")).await)).await
    };
    for calls in [1, 1, 1, 8] {
        assert!(burst(calls).await.iter().all(|answer| answer.status == 200));
    }
    let (answered, refused): (Vec<_>, Vec<_>) =
        burst(60).await.into_iter().partition(|answer| answer.status == 200);
    assert!(!answered.is_empty());
    assert!(!refused.is_empty());
    for answer in refused {
        assert_eq!(answer.refusal(), (503, "overloaded"));
        assert!(answer.headers.contains_key("retry-after"));
    }
    assert_eq!(upstream.calls(), 11 + answered.len());
    assert_eq!(node.get("/ready").await.status, 200);
    node.bundle(&request("afterwards")).await;
}

#[tokio::test]
async fn a_fixed_concurrency_keeps_the_rest_waiting_in_the_node() {
    let (files, first, second) = (Files::new(), Upstream::start(), Upstream::start());
    files.configure(&first, &format!("concurrency = 2\n{}concurrency = 1", model("own", &second)));
    let node = files.node().start();
    for (id, upstream, most) in [("test-model", &first, 2), ("own", &second, 1)] {
        let slots = hold(upstream, "late");
        let calls = join_all((0..4).map(async |_| node.bundle(&request_for(id)).await));
        tokio::join!(calls, async {
            queued(&node, 4).await;
            upstream.reached(most).await;
            assert_eq!(upstream.calls(), most);
            slots.add_permits(1);
        });
        let metrics = node.get("/metrics").await.text;
        assert_says(&metrics, &format!("vin_model_concurrency{{model=\"{id}\"}} {most}"));
    }
}

#[tokio::test]
async fn a_full_node_asks_for_no_payment_verifies_none_and_still_delivers_what_it_owes() {
    let market = Market::metered(Layout::Single, &["--max-generations", "1"]);
    let node = &market.nodes[0];
    let mut buyers = SCHEMES.map(|scheme| Buyer::new(node, payer(1), scheme));
    let (owed, later) = (request("owed"), request("later"));
    let owed_payment = buyers[0].sign(&owed).await;
    let first_reply = buyers[0].send(&owed, &owed_payment).await;
    let mut payments = Vec::new();
    for buyer in &mut buyers {
        payments.push(buyer.sign(&later).await);
    }

    let slots = hold(&market.upstream, "late");
    let (mut other, slow) = (Buyer::new(node, payer(2), SCHEMES[0]), request("slow"));
    let (slow, ()) = tokio::join!(other.buy(&slow), async {
        market.upstream.reached(2).await;
        let asked = [Step::Verify, Step::Settle].map(|step| market.double.calls(step));
        assert_eq!(node.post("/v1/generate", &later).await.refusal(), (503, "overloaded"));
        for (buyer, payment) in buyers.iter().zip(&payments) {
            assert_eq!(buyer.send(&later, payment).await.refusal(), (503, "overloaded"));
        }
        assert_eq!(buyers[0].send(&owed, &owed_payment).await.text, first_reply.text);
        assert_eq!([Step::Verify, Step::Settle].map(|step| market.double.calls(step)), asked);
        slots.add_permits(1);
    });
    assert_eq!(slow.status, 200);
    assert_eq!(buyers[2].send(&later, &payments[2]).await.status, 200);
}

#[tokio::test]
async fn a_payer_who_comes_late_goes_before_the_backlog_of_another() {
    let market = Market::start(Layout::Single, &["--concurrency", "1"]);
    let node = &market.nodes[0];
    let (slots, order) = (Arc::new(Semaphore::new(0)), Arc::new(std::sync::Mutex::new(Vec::new())));
    let (held, noted) = (slots.clone(), order.clone());
    market.upstream.script(move |prompt| {
        noted.lock().unwrap().push(prompt.to_owned());
        Act::InSlot(held.clone(), Duration::ZERO, Box::new(Act::echo(prompt)))
    });
    let call = async |number, prompt| {
        let payment = authorize(node, &payer(number)).await;
        assert_eq!(buy(node, &request(prompt), &payment).await.status, 200);
    };
    tokio::join!(join_all((0..5).map(|_| call(1, "greedy"))), async {
        queued(node, 5).await;
        tokio::join!(call(2, "modest"), async {
            queued(node, 6).await;
            slots.add_permits(1);
        });
    });
    assert_eq!(order.lock().unwrap()[1], "modest");
}

#[tokio::test]
async fn a_key_that_has_its_share_is_refused_unverified_whoever_funds_its_voucher() {
    let market = Market::metered(Layout::Single, &["--max-generations", "2"]);
    let node = &market.nodes[0];
    let later = request("later");
    let mut buyer = Buyer::new(node, payer(1), Scheme::BatchSettlement);
    let quote = buyer.quote(&later).await;
    let mut channel = buyer.payer.open(&quote).unwrap();
    channel.config.payer = payer(2).address();
    buyer.channel = Some(channel);
    let voucher = buyer.sign_for(&quote);

    let call = async |prompt| {
        let status = Buyer::new(node, payer(1), Scheme::Exact).buy(&request(prompt)).await.status;
        assert_eq!(status, 200);
    };
    let first = hold(&market.upstream, "first");
    tokio::join!(call("first"), async {
        market.upstream.reached(1).await;
        let second = hold(&market.upstream, "second");
        tokio::join!(call("second"), async {
            market.upstream.reached(2).await;
            // Once a newcomer has been shut out, the next free place is kept for it.
            assert_eq!(node.post("/v1/generate", &later).await.status, 503);
            second.add_permits(1);
        });
        assert_eq!(node.post("/v1/generate", &later).await.status, 402);
        let asked = [Step::Verify, Step::Settle].map(|step| market.double.calls(step));
        assert_eq!(buyer.send(&later, &voucher).await.refusal(), (503, "overloaded"));
        assert_eq!([Step::Verify, Step::Settle].map(|step| market.double.calls(step)), asked);
        first.add_permits(1);
    });
}
