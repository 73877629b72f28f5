//! When paid text may leave before its payment, and what a broken stream costs.

use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;
use tokio::sync::Notify;
use vin_chat::Dialect;
use vin_tests::chat::{body, last, verified};
use vin_tests::eventually;
use vin_tests::facilitator::market::{Layout, Market, paid, sales};
use vin_tests::facilitator::{Fault, Step, payer};
use vin_tests::metered::{Buyer, SCHEMES, USED, settlement};
use vin_tests::upstream::{Act, Piece};
use vin_x402::{Scheme, SignedPayment, State};

use crate::{WRONG_TOTAL, charge, unclaimed};

fn chatting(market: &Market, scheme: Scheme, dialect: Dialect) -> (Buyer, Value) {
    let mut buyer = crate::buyer(market, scheme);
    buyer.url = format!("{}{}", market.nodes[0].url, dialect.route());
    (buyer, body(dialect, "hello", true))
}

/// The backend writes "Low", and the rest when it is told to.
fn halting(market: &Market) -> Arc<Notify> {
    let go_on = Arc::new(Notify::new());
    let pieces = [
        Piece::text("Low"),
        Piece::Await(go_on.clone()),
        Piece::text(" tide."),
        Piece::end("stop"),
    ];
    market.upstream.always(Act::Stream(pieces.into()));
    go_on
}

async fn until_first_word(
    buyer: &Buyer,
    body: &Value,
    payment: &SignedPayment,
) -> (reqwest::Response, String) {
    let mut response = paid(&buyer.url, body, payment).send().await.unwrap();
    let mut text = String::new();
    while !text.contains("Low") {
        text += str::from_utf8(&response.chunk().await.unwrap().unwrap()).unwrap();
    }
    (response, text)
}

fn was_live(market: &Market) -> bool {
    market.upstream.last_call().1["stream"] == true
}

#[tokio::test]
async fn a_voucher_streams_live_in_each_dialect_and_is_stored_first() {
    let market = Market::metered(Layout::Single, &[]);
    for dialect in Dialect::ALL {
        let go_on = halting(&market);
        let (mut buyer, body) = chatting(&market, Scheme::BatchSettlement, dialect);
        let payment = buyer.sign(&body).await;
        let (response, start) = until_first_word(&buyer, &body, &payment).await;
        assert!(response.headers().contains_key("payment-response"));
        assert!(sales(&market.nodes[0]).iter().any(|sale| sale.state == State::Working));
        go_on.notify_one();
        let stream = start + &response.text().await.unwrap();
        assert_eq!(charge(&verified(&stream)), USED);
    }
}

#[tokio::test]
async fn a_transfer_streams_live_only_on_credit() {
    for flags in [&[][..], &["--allow-credit"]] {
        let market = Market::metered(Layout::Single, flags);
        for scheme in [Scheme::Exact, Scheme::Upto] {
            let (mut buyer, body) = chatting(&market, scheme, Dialect::Chat);
            charge(&verified(&buyer.buy(&body).await.text));
            assert_eq!(was_live(&market), !flags.is_empty());
        }
        let models = market.nodes[0].get("/v1/models").await.json;
        let live = models["data"][0]["price"]["live_schemes"].as_array().unwrap().len();
        assert_eq!(live, if flags.is_empty() { 1 } else { 3 });
    }
}

#[tokio::test]
async fn a_payer_whose_settlement_failed_gets_no_more_credit() {
    for scheme in [Scheme::Exact, Scheme::Upto] {
        let mut market = Market::metered(Layout::Single, &["--allow-credit"]);
        let go_on = halting(&market);
        let (mut buyer, body) = chatting(&market, scheme, Dialect::Chat);
        let payment = buyer.sign(&body).await;
        let (response, _) = until_first_word(&buyer, &body, &payment).await;
        market.double.cancel(&payment.transfer);
        go_on.notify_one();
        let end = response.text().await.unwrap();
        assert_eq!(last(&end)["error"]["code"], "authorization_voided");
        assert!(!end.contains("x_vin"));

        market.nodes[0].restart().unwrap();
        market.upstream.script(Act::echo);
        assert_eq!((buyer.buy(&body).await.status, was_live(&market)), (200, false));
        buyer.payer = payer(1);
        assert_eq!((buyer.buy(&body).await.status, was_live(&market)), (200, true));
    }
}

#[tokio::test]
async fn credit_returns_when_the_failed_settlement_goes_through() {
    let market = Market::metered(Layout::Single, &["--allow-credit"]);
    let (mut buyer, body) = chatting(&market, Scheme::Upto, Dialect::Chat);
    market.double.next(Step::Settle, [Fault::Fail]);
    verified(&buyer.buy(&body).await.text);
    assert_eq!((buyer.buy(&body).await.status, was_live(&market)), (200, true));
}

#[tokio::test]
async fn a_buyer_who_loses_the_stream_fetches_the_whole_reply_and_pays_once() {
    for (scheme, signs_anew) in SCHEMES.into_iter().flat_map(|it| [(it, false), (it, true)]) {
        let market = Market::metered(Layout::Single, &["--allow-credit"]);
        let go_on = halting(&market);
        let (mut buyer, body) = chatting(&market, scheme, Dialect::Chat);
        let mut payment = buyer.sign(&body).await;
        drop(until_first_word(&buyer, &body, &payment).await);
        // The node must see the connection close, or the retry is another caller.
        tokio::time::sleep(Duration::from_millis(300)).await;
        go_on.notify_one();
        let node = &market.nodes[0];
        eventually("it is paid", async || sales(node)[0].state == State::Paid).await;
        if signs_anew {
            payment = buyer.sign(&body).await;
        }
        let again = buyer.send(&body, &payment).await;
        verified(&again.text);
        assert_eq!(last(&again.text)["x_vin"]["output"]["clean_text"], "Low tide.");
        assert_eq!((market.upstream.calls(), sales(node).len()), (1, 1), "{scheme}");
    }
}

#[tokio::test]
async fn the_same_voucher_after_a_finished_stream_is_told_the_new_total() {
    let market = Market::metered(Layout::Single, &[]);
    let (mut buyer, body) = chatting(&market, Scheme::BatchSettlement, Dialect::Chat);
    let payment = buyer.sign(&body).await;
    let first = buyer.send(&body, &payment).await;
    let again = buyer.send(&body, &payment).await;
    assert_eq!((again.status, again.json["error"]["code"].as_str()), (402, Some(WRONG_TOTAL)));
    buyer.channel.as_mut().unwrap().book(&settlement(&last(&first.text)["x_vin"])).unwrap();
    let next = buyer.sign(&body).await;
    verified(&buyer.send(&body, &next).await.text);
    assert_eq!(unclaimed(&market.nodes[0])[0].amount.units(), 2 * USED);
}

#[tokio::test]
async fn a_stream_that_breaks_is_free_in_every_scheme() {
    let market = Market::metered(Layout::Single, &["--allow-credit"]);
    let pieces = [Piece::text("Low"), Piece::Pause(Duration::from_millis(200)), Piece::Break];
    market.upstream.always(Act::Stream(pieces.into()));
    for scheme in SCHEMES {
        let (mut buyer, body) = chatting(&market, scheme, Dialect::Chat);
        let payment = buyer.sign(&body).await;
        let stream = buyer.send(&body, &payment).await.text;
        assert_eq!(last(&stream)["error"]["code"], "generation_failed");
    }
    let node = &market.nodes[0];
    assert_eq!((sales(node), unclaimed(node), market.double.gained()), (vec![], vec![], 0));
}

#[tokio::test]
async fn a_stream_that_outruns_its_time_is_cut_and_charged_and_one_that_stalls_is_free() {
    let weights = "ab".repeat(32);
    let market =
        Market::metered(Layout::Single, &["--backend-timeout", "3", "--weights", &weights]);
    let (mut buyer, body) = chatting(&market, Scheme::BatchSettlement, Dialect::Chat);
    let stalling = [Piece::text("Low"), Piece::Pause(Duration::from_secs(60))];
    market.upstream.always(Act::Stream(stalling.into()));
    let payment = buyer.sign(&body).await;
    assert!(buyer.send(&body, &payment).await.text.contains("generation_failed"));
    assert_eq!(unclaimed(&market.nodes[0]), []);

    let word = || [Piece::text("on "), Piece::Pause(Duration::from_millis(10))];
    market.upstream.always(Act::Stream((0..1_000).flat_map(|_| word()).collect()));
    let payment = buyer.sign(&body).await;
    let bundle = verified(&buyer.send(&body, &payment).await.text);
    let signed = &bundle["proof_bundle"]["provenance"];
    assert_eq!(signed["finish_reason"], "length");
    assert_eq!(signed["details"]["weights_sha256"], weights);
    assert_eq!(signed["params"]["seed"], market.upstream.last_call().1["seed"].as_u64().unwrap());
    assert_eq!(unclaimed(&market.nodes[0])[0].amount.units(), charge(&bundle));
}
