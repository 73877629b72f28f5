//! Clients that hang up and ask again, and a proxy that is killed.

use std::cell::RefCell;
use std::collections::HashSet;
use std::time::Duration;

use futures::future::join_all;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde_json::{Value, json};
use vin_chat::Dialect;
use vin_tests::chat::{body, last, verified, with};
use vin_tests::eventually;
use vin_tests::facilitator::market::{Layout, Market, sales};
use vin_tests::metered::USED;
use vin_tests::node::Answer;
use vin_tests::proxy::Proxy;
use vin_tests::upstream::{Act, Piece};

use crate::{BY_VOUCHER, asking, charged, read_until, spent, start, streamed, text};

fn slowly(prompt: &str) -> Act {
    Act::echo(prompt).after(Duration::from_millis(700))
}

/// Asks, and hangs up once the backend has the call.
async fn hang_up(proxy: &Proxy, market: &Market, prompt: &str) {
    let reached = market.upstream.reached(market.upstream.calls() + 1);
    tokio::select! { () = reached => {}, answer = proxy.ask(prompt) => panic!("{}", answer.text) }
}

#[tokio::test]
async fn a_retry_joins_the_purchase_under_way_in_any_dialect() {
    let market = Market::start(Layout::Single, &[]);
    market.upstream.script(slowly);
    let proxy = start(&[&market.nodes[0].url], &[]);
    hang_up(&proxy, &market, "hello").await;
    verified(&proxy.post(Dialect::Responses, &body(Dialect::Responses, "hello", true)).await.text);
    assert_eq!(market.tally(), (1, 1));
}

#[tokio::test]
async fn an_answer_that_nobody_took_is_saved_and_waits_for_the_retry_across_a_kill() {
    let market = Market::start(Layout::Single, &[]);
    market.upstream.script(slowly);
    let mut proxy = start(&[&market.nodes[0].url], &[]);
    hang_up(&proxy, &market, "hello").await;
    eventually("its bundle is saved", async || proxy.files("bundles").len() == 1).await;
    proxy.restart();
    assert_eq!(proxy.ask("hello").await.status, 200);
    assert_eq!((market.tally(), proxy.files("bundles").len()), ((1, 1), 1));
    assert_eq!(proxy.ask("hello").await.status, 200);
    assert_eq!(market.tally(), (2, 2));
}

#[tokio::test]
async fn a_charge_whose_client_never_returns_gets_its_bundle_after_a_kill() {
    let market = Market::start(Layout::Single, &[]);
    market.upstream.script(slowly);
    let mut proxy = start(&[&market.nodes[0].url], &["--rpc-url", &market.double.rpc_url()]);
    hang_up(&proxy, &market, "hello").await;
    proxy.kill();
    eventually("it is charged", async || market.tally() == (1, 1)).await;
    proxy.restart();
    eventually("its bundle is saved", async || proxy.files("bundles").len() == 1).await;
    assert_eq!(charged(&proxy.bundles(&[])), market.double.gained());
}

#[tokio::test]
async fn a_retry_of_a_live_stream_gets_it_from_its_start() {
    let market = Market::metered(Layout::Single, &[]);
    let signal = std::sync::Arc::new(tokio::sync::Notify::new());
    let pieces = vec![
        Piece::text("One "),
        Piece::Await(signal.clone()),
        Piece::text("two"),
        Piece::end("stop"),
    ];
    market.upstream.always(Act::Stream(pieces));
    let proxy = start(&[&market.nodes[0].url], &BY_VOUCHER);
    let open = async || proxy.request(Dialect::Chat, &streamed("hello")).send().await.unwrap();
    read_until(&mut open().await, &mut String::new(), "One").await;
    let (mut response, mut stream) = (open().await, String::new());
    read_until(&mut response, &mut stream, "One").await;
    signal.notify_one();
    read_until(&mut response, &mut stream, "[DONE]").await;
    assert_eq!((text(&stream), charged(&[verified(&stream)])), ("One two".to_owned(), USED));
    assert_eq!(market.upstream.calls(), 1);
}

#[tokio::test]
async fn the_same_request_from_clients_who_wait_is_several_calls_unless_a_key_makes_it_one() {
    let market = Market::start(Layout::Single, &[]);
    market.upstream.script(slowly);
    let mut proxy = start(&[&market.nodes[0].url], &[]);
    let ids = |answers: Vec<Answer>| {
        HashSet::<_>::from_iter(answers.iter().map(|it| it.json["id"].as_str().unwrap().to_owned()))
    };
    assert_eq!(ids(join_all((0..3).map(|_| proxy.ask("hello"))).await).len(), 3);

    let named = |proxy: &Proxy, key: &'static [u8]| {
        Answer::to(
            proxy
                .request(Dialect::Chat, &asking("hello", json!({})))
                .header("idempotency-key", key),
        )
    };
    let mut answers = join_all((0..3).map(|_| named(&proxy, b"caf\xe9"))).await;
    proxy.restart();
    answers.push(named(&proxy, b"caf\xe9").await);
    assert_eq!((ids(answers).len(), market.tally()), (1, (4, 4)));
    named(&proxy, b"another").await;
    assert_eq!(market.tally(), (5, 5));
}

#[tokio::test]
async fn a_client_that_says_it_is_retrying_gets_the_answer_that_it_did_not_read() {
    let market = Market::start(Layout::Single, &[]);
    let proxy = start(&[&market.nodes[0].url], &[]);
    let ask = async |count| {
        let request = proxy.request(Dialect::Chat, &asking("hello", json!({})));
        Answer::to(request.header("x-stainless-retry-count", count)).await.json["id"].take()
    };
    let [first, retry, second] = [ask("0").await, ask("1").await, ask("0").await];
    assert_eq!(first, retry);
    assert_ne!(first, second);
    assert_eq!(market.tally(), (2, 2));
}

/// Asks until it has an answer or a 402, and is often too impatient to wait for either.
async fn insist(proxy: &RefCell<Proxy>, number: u64) -> Option<Value> {
    let mut random = ChaCha8Rng::seed_from_u64(number);
    let dialect = Dialect::ALL[number as usize % 3];
    let limit = if dialect == Dialect::Responses { "max_output_tokens" } else { "max_tokens" };
    let asked = with(
        body(dialect, &format!("call {number:03}"), number.is_multiple_of(2)),
        json!({limit: 10}),
    );
    for tries in 0..400_u64 {
        let patience = Duration::from_millis(random.random_range(5..60) * (tries + 1));
        let request = proxy.borrow().request(dialect, &asked).timeout(patience);
        // An answer can be on its way when a client gives up. Clients that retry say so, in one of these ways.
        let request = match number % 4 {
            0 | 1 => request.header("idempotency-key", number),
            _ => request.header("x-stainless-retry-count", tries),
        };
        let read = async { request.send().await?.text().await };
        let Ok(reply) = read.await else {
            tokio::time::sleep(Duration::from_millis(random.random_range(0..100))).await;
            continue;
        };
        let mut end = last(&reply);
        if end["x_vin"].is_object() {
            return Some(end["x_vin"].take());
        }
        assert!(reply.contains("budget_exhausted"), "{reply}");
        return None;
    }
    panic!("call {number} never ended");
}

async fn under_kills(scheme: &str) {
    const CALLS: u64 = 60;
    const BUDGET: u128 = 45_000;
    let markets =
        [1, 2].map(|_| Market::metered(Layout::Single, &["--max-unsettled-per-payer", "100"]));
    for market in &markets {
        market.upstream.script(|prompt| Act::echo(prompt).after(Duration::from_millis(150)));
    }
    let urls = markets.each_ref().map(|market| market.nodes[0].url.as_str());
    let proxy = RefCell::new(start(
        &urls,
        &["--pay-scheme", scheme, "--daily-budget", "0.045", "--max-deposit", "100"],
    ));
    let client = async |first: u64| {
        let mut answers = Vec::new();
        for number in (first..CALLS).step_by(6) {
            answers.extend(insist(&proxy, number).await);
        }
        answers
    };
    let mut kills = 0;
    let kill = async {
        let mut random = ChaCha8Rng::seed_from_u64(7);
        loop {
            tokio::time::sleep(Duration::from_millis(random.random_range(100..400) + 20 * kills))
                .await;
            proxy.borrow_mut().restart();
            kills += 1;
        }
    };
    let answers = tokio::select! { answers = join_all((0..6).map(client)) => answers.concat(), () = kill => unreachable!() };
    assert!(kills >= 3, "{kills}");
    assert!((10..CALLS as usize).contains(&answers.len()), "{}", answers.len());

    let proxy = proxy.into_inner();
    let bundles = proxy.bundles(&["--require", "charge"]);
    let mut prompts = HashSet::new();
    for bundle in &bundles {
        let prompt = bundle["request"]["inputs"].to_string();
        assert!(prompts.insert(prompt.clone()), "{scheme}: {prompt} was bought twice");
    }
    assert_eq!(bundles.len(), answers.len());
    let sold: Vec<_> = markets.iter().flat_map(|market| sales(&market.nodes[0])).collect();
    assert_eq!(
        sold.iter().filter(|sale| sale.state == vin_x402::State::Paid).count(),
        answers.len()
    );
    let report = spent(&proxy, &[]);
    assert_eq!(report["total"]["spent"], charged(&answers).to_string());
    assert!(report["counted_now"].as_str().unwrap().parse::<u128>().unwrap() <= BUDGET);
    let mut gained = 0;
    for mut market in markets {
        market.nodes[0].terminate();
        market.nodes[0].wait();
        gained += market.double.gained();
    }
    assert_eq!(gained, charged(&answers));
    assert!(gained <= BUDGET);
}

#[tokio::test]
async fn under_kills_and_hang_ups_the_budget_holds_and_nothing_is_bought_twice() {
    for scheme in ["exact", "upto", "batch-settlement"] {
        under_kills(scheme).await;
    }
}
