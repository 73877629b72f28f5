//! Nodes that die, refuse or lie.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use serde_json::json;
use tokio::sync::Notify;
use vin_chat::Dialect;
use vin_tests::chat::{last, verified};
use vin_tests::facilitator::market::{Layout, Market};
use vin_tests::facilitator::{FacilitatorDouble, Fault, Step};
use vin_tests::metered::USED;
use vin_tests::node::Node;
use vin_tests::proxy::Proxy;
use vin_tests::upstream::{Act, Piece, Upstream};
use vin_tests::{eventually, relay};

use crate::{
    BY_VOUCHER, alter, assert_says, charged, entry, payee, read_until, refusal, selling, signer,
    spent, start, streamed, sum, text,
};

/// Two paid nodes, each with a backend of its own.
struct Pair {
    double: FacilitatorDouble,
    backends: [Upstream; 2],
    nodes: [Node; 2],
    proxy: Proxy,
}

impl Pair {
    /// The first node is the one that has the conversation "hello". That has cost one call.
    async fn start(flags: &[&str]) -> Self {
        let (double, mut backends) =
            (FacilitatorDouble::start(), [Upstream::start(), Upstream::start()]);
        let mut nodes =
            [0, 1].map(|n| selling(&backends[n], &double, "0.001", &payee(n as u8 + 1)));
        let proxy = start(&[&nodes[0].url, &nodes[1].url], flags);
        if signer(&proxy.ask("hello").await) != nodes[0].key {
            backends.reverse();
            nodes.reverse();
        }
        Self { double, backends, nodes, proxy }
    }
}

#[tokio::test]
async fn a_node_that_is_dead_before_any_payment_costs_nothing() {
    let Pair { mut nodes, proxy, double: _double, backends: _backends } = Pair::start(&[]).await;
    nodes[0].kill();
    for prompt in ["hello", "a", "b", "c"] {
        assert_eq!(signer(&proxy.ask(prompt).await), nodes[1].key);
    }
    assert_eq!(spent(&proxy, &[])["total"], sum(5, 5_000, 0));
}

#[tokio::test]
async fn a_node_that_dies_with_a_payment_leaves_it_at_risk_and_another_is_paid() {
    let Pair { mut nodes, backends, proxy, double } = Pair::start(&[]).await;
    backends[0].always(Act::Hang);
    let (answer, ()) = tokio::join!(proxy.ask("hello"), async {
        backends[0].reached(2).await;
        nodes[0].kill();
    });
    assert_eq!(signer(&answer), nodes[1].key);
    assert_eq!(spent(&proxy, &[])["total"], sum(2, 2_000, 1_000));
    assert_eq!(double.gained(), 2_000);
}

#[tokio::test]
async fn a_node_that_outwaits_its_client_is_passed_over_for_the_next_calls() {
    let market = Market::start(Layout::Single, &[]);
    let hung = Upstream::start();
    hung.always(Act::Hang);
    let cheap = hung.node().flags([
        "--facilitator-url",
        market.double.url(),
        "--price",
        "0.000001",
        "--pay-to",
        &payee(1),
    ]);
    for node in [hung.node().start(), cheap.start()] {
        let proxy = start(&[&node.url, &market.nodes[0].url], &[]);
        let calls = hung.calls();
        while hung.calls() == calls {
            let prompt = vin_core::Nonce::random().unwrap().to_string();
            let _gone_or_answered =
                tokio::time::timeout(Duration::from_secs(2), proxy.ask(&prompt)).await;
        }
        eventually("it is blamed", async || proxy.log().contains("without a word")).await;
        assert_eq!(signer(&proxy.ask("second").await), market.nodes[0].key);
    }
}

#[tokio::test]
async fn what_is_at_risk_is_counted_before_another_node_is_paid() {
    let Pair { backends, proxy, nodes: _nodes, double } =
        Pair::start(&["--daily-budget", "0.002"]).await;
    backends[0].always(Act::Raw(500, "broken".to_owned()));
    assert_eq!(refusal(&proxy.ask("hello").await), (402, "budget_exhausted"));
    assert_eq!((backends[1].calls(), double.gained()), (0, 1_000));
}

#[tokio::test]
async fn a_settlement_that_is_pending_is_waited_for_and_not_bought_elsewhere() {
    let Pair { backends, proxy, nodes, double } = Pair::start(&[]).await;
    double.next(Step::Settle, [Fault::Pending(Duration::from_secs(7))]);
    assert_eq!(signer(&proxy.ask("hello").await), nodes[0].key);
    assert_eq!((backends[1].calls(), double.gained()), (0, 2_000));
}

#[tokio::test]
async fn a_node_that_restarts_gets_the_same_payment_again() {
    let mut market = Market::start(Layout::Single, &[]);
    let proxy = start(&[&market.nodes[0].url], &[]);
    market.upstream.always(Act::Hang);
    let (answer, ()) = tokio::join!(proxy.ask("hello"), async {
        market.upstream.reached(1).await;
        market.upstream.always(Act::echo("hello"));
        market.nodes[0].restart().unwrap();
    });
    assert_eq!(answer.status, 200, "{}", answer.text);
    assert_eq!(spent(&proxy, &[])["total"], sum(1, 1_000, 0));
}

#[tokio::test]
async fn a_refused_payment_is_a_402_after_two_nodes_and_the_next_call_recovers() {
    let Pair { proxy, double, nodes: _nodes, backends: _backends } = Pair::start(&[]).await;
    double.next(Step::Verify, [Fault::Refuse("insufficient_funds"); 2]);
    assert_eq!(refusal(&proxy.ask("again").await), (402, "payment_refused"));
    assert_eq!(proxy.ask("again").await.status, 200);
    assert_eq!(spent(&proxy, &[])["total"], sum(2, 2_000, 1_000));
}

#[tokio::test]
async fn a_node_that_alters_an_answer_is_dropped_and_stays_so_after_a_restart() {
    let (upstream, double) = (Upstream::start(), FacilitatorDouble::start());
    let nodes = [1, 2].map(|n| selling(&upstream, &double, "0.001", &payee(n)));
    let front = relay::before(&nodes[0], alter);
    let mut proxy = start(&[&front.url(), &nodes[1].url], &[]);
    for call in 0..48 {
        if call == 24 {
            proxy.restart();
        }
        assert_eq!(signer(&proxy.ask(&call.to_string()).await), nodes[1].key);
    }
    assert_eq!(proxy.files("bundles/rejected").len(), 1);
    assert_says(
        &entry(&proxy.nodes(), &front.url())["excluded"],
        "dropped: the reply is not valid",
    );
    assert_eq!(spent(&proxy, &[])["total"], sum(48, 48_000, 1_000));
    // Only its URL is dropped: the key may be another's.
    assert!(proxy.vin(&["nodes", &nodes[0].url]).ok().stdout.contains("100%"));
}

#[tokio::test]
async fn a_stream_fails_over_until_its_first_words_and_not_after() {
    let backends = [Upstream::start(), Upstream::start()];
    let nodes = backends.each_ref().map(|backend| backend.node().start());
    let proxy = start(&[&nodes[0].url, &nodes[1].url], &[]);
    let script = |first: Act| {
        let has_failed = Arc::new(AtomicBool::new(false));
        for backend in &backends {
            let (has_failed, first) = (has_failed.clone(), first.clone());
            backend.script(move |it| {
                if has_failed.swap(true, Ordering::SeqCst) { Act::echo(it) } else { first.clone() }
            });
        }
    };
    script(Act::Stream(vec![Piece::Break]));
    let answer = proxy.post(Dialect::Chat, &streamed("hello")).await;
    assert_eq!(verified(&answer.text)["output"]["text"], "You said: hello");

    let signal = Arc::new(Notify::new());
    script(Act::Stream(vec![Piece::text("Half"), Piece::Await(signal.clone()), Piece::Break]));
    let mut response = proxy.request(Dialect::Chat, &streamed("hello")).send().await.unwrap();
    let mut stream = String::new();
    read_until(&mut response, &mut stream, "Half").await;
    signal.notify_one();
    stream += &response.text().await.unwrap();
    assert_eq!(
        (text(&stream), &last(&stream)["error"]["code"]),
        ("Half".to_owned(), &json!("node_failed"))
    );
    assert_eq!(backends[0].calls() + backends[1].calls(), 3);
}

#[tokio::test]
async fn a_paid_stream_that_breaks_is_finished_by_the_same_node() {
    let market = Market::metered(Layout::Single, &[]);
    let front = relay::before(&market.nodes[0], |answer| {
        if let Some((start, _)) = answer.text.split_once("said: \"") {
            answer.text = start.to_owned();
        }
    });
    let proxy = start(&[&front.url()], &BY_VOUCHER);
    let answer = proxy.post(Dialect::Chat, &streamed("hello")).await;
    assert_eq!(text(&answer.text), "You said: hello");
    assert_eq!(charged(&[verified(&answer.text)]), USED);
    assert_eq!(market.upstream.calls(), 1);
}

#[tokio::test]
async fn an_answer_that_was_written_anew_is_not_spliced_on_and_the_retry_gets_it() {
    let mut market = Market::metered(Layout::Single, &[]);
    market.upstream.always(Act::Stream(vec![Piece::text("First"), Piece::Await(Arc::default())]));
    let proxy = start(&[&market.nodes[0].url], &BY_VOUCHER);
    let mut response = proxy.request(Dialect::Chat, &streamed("hello")).send().await.unwrap();
    let mut stream = String::new();
    read_until(&mut response, &mut stream, "First").await;
    market.upstream.always(Act::Say("Second".to_owned()));
    market.nodes[0].restart().unwrap();
    stream += &response.text().await.unwrap();
    assert_eq!(text(&stream), "First");
    assert_says(&last(&stream)["error"]["message"], "another text");
    assert_eq!(text(&proxy.post(Dialect::Chat, &streamed("hello")).await.text), "Second");
    assert_eq!(spent(&proxy, &[])["total"], sum(1, USED, 0));
}
