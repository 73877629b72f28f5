//! One charge for one answer, by voucher.

use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use vin_chat::Dialect;
use vin_tests::binaries::vin_verify;
use vin_tests::facilitator::market::{Layout, Market, paid};
use vin_tests::facilitator::{Fault, Step, payer};
use vin_tests::metered::{USED, settlement};
use vin_tests::node::{Answer, request};
use vin_tests::upstream::Act;
use vin_x402::{Amount, ChargeError, Scheme};

use crate::{WRONG_TOTAL, bundle, by_voucher, charge, header, unclaimed};

fn owed(market: &Market) -> u128 {
    unclaimed(&market.nodes[0]).iter().map(|owed| owed.amount.units()).sum()
}

#[tokio::test]
async fn after_one_deposit_no_call_needs_the_facilitator_and_the_bundle_holds_its_voucher() {
    let market = Market::metered(Layout::Single, &[]);
    let mut buyer = by_voucher(&market);
    buyer.buy(&request("hello")).await;
    market.double.script(|_| Fault::Fail);
    let request = request("hello");
    let bundle = bundle(&request, &buyer.buy(&request).await);
    assert_eq!((charge(&bundle), owed(&market)), (USED, 2 * USED));
    assert_eq!([Step::Verify, Step::Settle].map(|step| market.double.calls(step)), [1, 1]);

    let paid = settlement(&bundle);
    let voucher = paid.voucher.unwrap();
    assert!(voucher.is_genuine(paid.transfer.network));
    assert_eq!(voucher.total.units(), 2 * USED);
    assert_eq!(bundle["proof_bundle"]["payment"].get("transaction"), None);
    for flags in [&[][..], &["--rpc-url", &market.double.rpc_url()]] {
        let verdict = vin_verify(&bundle, flags);
        assert_eq!(verdict["checks"]["settlement"], "not_checked");
        assert!(verdict["notes"].to_string().contains("only a channel's totals"), "{verdict}");
    }
}

#[tokio::test]
async fn a_lost_reply_is_paid_once_whichever_voucher_the_retry_carries() {
    let mut market = Market::metered(Layout::Single, &[]);
    let mut buyer = by_voucher(&market);
    let lost = request("hello");
    let first = buyer.sign(&lost).await;
    let reply = buyer.send(&lost, &first).await;
    market.nodes[0].restart().unwrap();
    assert_eq!(buyer.send(&lost, &first).await.text, reply.text);
    let anew = buyer.sign(&lost).await;
    assert_eq!(buyer.send(&lost, &anew).await.text, reply.text);

    let next = buyer.buy(&request("hello")).await;
    assert_eq!(next.refusal(), (402, WRONG_TOTAL));
    let channel = buyer.channel.as_mut().unwrap();
    let refused = channel.correct(&next.headers).unwrap_err();
    assert!(matches!(refused, ChargeError::Unsupported { stated, .. } if stated.units() == USED));
    channel.book(&settlement(&reply.json)).unwrap();
    let caught_up = buyer.sign(&lost).await;
    assert_eq!(buyer.send(&lost, &caught_up).await.text, reply.text);
    assert_eq!((market.upstream.calls(), owed(&market)), (1, USED));
}

#[tokio::test]
async fn a_chat_call_without_an_id_is_a_retry_by_its_voucher_and_new_by_the_next() {
    let market = Market::metered(Layout::Single, &[]);
    let mut buyer = by_voucher(&market);
    buyer.url = format!("{}{}", market.nodes[0].url, Dialect::Chat.route());
    let body = vin_tests::chat::body(Dialect::Chat, "hello", false);
    let payment = buyer.sign(&body).await;
    let (first, again) = (buyer.send(&body, &payment).await, buyer.send(&body, &payment).await);
    assert_eq!(first.json["x_vin"]["receipt"], again.json["x_vin"]["receipt"]);
    buyer.channel.as_mut().unwrap().book_response(&payment, &again.headers).unwrap();
    assert_eq!(buyer.buy(&body).await.status, 200);
    assert_eq!((market.upstream.calls(), owed(&market)), (2, 2 * USED));
}

#[tokio::test]
async fn a_failed_generation_is_free_and_its_deposit_is_made_once() {
    let market = Market::metered(Layout::Single, &[]);
    let mut buyer = by_voucher(&market);
    let request = request("hello");
    let payment = buyer.sign(&request).await;
    market.upstream.always(Act::Raw(500, "broken".to_owned()));
    assert_eq!(buyer.send(&request, &payment).await.refusal(), (500, "generation_failed"));
    assert_eq!(owed(&market), 0);
    market.upstream.script(Act::echo);
    assert_eq!(charge(&bundle(&request, &buyer.send(&request, &payment).await)), USED);
    assert_eq!(market.double.calls(Step::Settle), 1);
}

#[tokio::test]
async fn a_deposit_counts_when_the_chain_shows_it_whatever_the_facilitator_says() {
    let market = Market::metered(Layout::Single, &[]);
    for (fault, expected) in [
        (Fault::ChargeThenFail, (200, "")),
        (Fault::Invent, (503, "deposit_pending")),
        (Fault::Fail, (503, "deposit_pending")),
        (Fault::Refuse("insufficient_funds"), (402, "insufficient_funds")),
    ] {
        market.double.next(Step::Settle, [fault]);
        assert_eq!(by_voucher(&market).buy(&request("hello")).await.refusal(), expected);
    }
    assert_eq!(market.upstream.calls(), 1);
}

#[tokio::test]
async fn a_stranger_cannot_spend_what_a_published_voucher_has_left() {
    let market = Market::metered(Layout::Single, &[]);
    let mut buyer = by_voucher(&market);
    let sized = |prompt: &str, max_tokens: u32| {
        let mut request = request(prompt);
        request["llm"] = json!({"params": {"max_tokens": max_tokens}});
        request
    };
    let (large, small) = (sized("hello, madam", 204), sized("hello", 100));
    let published = buyer.sign(&large).await;
    let reply = buyer.send(&large, &published).await;
    let rest = published.transfer.amount.units() - USED;
    assert_eq!(buyer.quote(&small).await.amount().units(), rest);

    let refused = buyer.send(&small, &published).await;
    assert_eq!((refused.refusal(), owed(&market)), ((402, WRONG_TOTAL), USED));
    // The owner can: by a new signature, or as stock clients do, by the total that the 402 states.
    let extra = header(&refused, "payment-required")["accepts"][2]["extra"].take();
    assert_eq!(extra["channelState"]["chargedCumulativeAmount"], (USED + 1).to_string());
    buyer.channel.as_mut().unwrap().book(&settlement(&reply.json)).unwrap();
    market.upstream.always(Act::Raw(500, "broken".to_owned()));
    assert_eq!(buyer.buy(&small).await.refusal(), (500, "generation_failed"));
    market.upstream.script(Act::echo);
    buyer.channel.as_mut().unwrap().total = Amount::from_units(USED + 1);
    let nudged = buyer.sign(&small).await;
    let paid = settlement(&buyer.send(&small, &nudged).await.json);
    assert_eq!(paid.voucher.unwrap().total.units(), 2 * USED);
}

#[tokio::test]
async fn a_voucher_that_could_not_be_claimed_buys_nothing() {
    let market = Market::metered(Layout::Single, &[]);
    let mut buyer = by_voucher(&market);
    buyer.buy(&request("hello")).await;
    let request = request("hello");
    let payment = buyer.sign(&request).await;
    let sent: Value =
        serde_json::from_slice(&BASE64_STANDARD.decode(&payment.header_value).unwrap()).unwrap();
    let signature = sent["payload"]["voucher"]["signature"].as_str().unwrap();
    let short_v = format!("{}0{}", &signature[..130], u8::from(signature.ends_with('c')));
    let (other, unsigned) = (json!(payer(1).address()), "voucher_signature");
    for (at, value, cause) in [
        ("/voucher/signature", json!(short_v), unsigned),
        ("/voucher/maxClaimableAmount", json!("99999"), unsigned),
        ("/channelConfig/payer", other.clone(), unsigned),
        ("/channelConfig/receiver", other.clone(), "recipient_mismatch"),
        ("/channelConfig/token", other.clone(), "invalid_payment_requirements"),
        ("/channelConfig/receiverAuthorizer", other, "authorizer_mismatch"),
        ("/channelConfig/withdrawDelay", json!(900), "authorizer_mismatch"),
        ("/type", json!("refund"), "payload_type"),
        ("/type", json!("claim"), "invalid_payment"),
        ("/type", json!("deposit"), "invalid_payment"),
    ] {
        let (mut changed, mut header) = (payment.clone(), sent.clone());
        *header["payload"].pointer_mut(at).unwrap() = value;
        changed.header_value = BASE64_STANDARD.encode(header.to_string());
        let answer = buyer.send(&request, &changed).await;
        assert!(answer.refusal().1.ends_with(cause), "{at}: {}", answer.text);
    }
    let quote = buyer.quote(&request).await;
    let mut unfunded = buyer.payer.open(&quote).unwrap();
    let (mut low, mut high) = (buyer.channel.unwrap(), buyer.channel.unwrap());
    (low.total, high.total) = (Amount::from_units(USED - 1), Amount::from_units(USED + 1));
    for channel in [&mut unfunded, &mut low, &mut high] {
        let payment = buyer.payer.sign_voucher(&quote, channel, Amount::ZERO, 0).unwrap();
        assert_eq!(buyer.send(&request, &payment).await.refusal(), (402, WRONG_TOTAL));
    }
    assert_eq!(market.upstream.calls(), 1);
}

async fn one_call_at_a_time(layout: Layout) {
    let market = Market::metered(layout, &[]);
    let mut buyer = by_voucher(&market);
    let url = |n: usize| format!("{}/v1/generate", market.nodes[n % market.nodes.len()].url);
    buyer.buy(&request("hello")).await;
    market.upstream.script(|prompt| Act::echo(prompt).after(Duration::from_millis(300)));
    let mut calls = Vec::new();
    for n in 0..8 {
        let request = request("hello");
        calls.push(Answer::to(paid(&url(n), &request, &buyer.sign(&request).await)));
    }
    let answers = futures::future::join_all(calls).await;
    let (sold, refused): (Vec<_>, Vec<_>) = answers.iter().partition(|it| it.status == 200);
    assert_eq!((sold.len(), market.upstream.calls(), owed(&market)), (1, 2, 2 * USED));
    assert!(refused.iter().all(|it| matches!(it.status, 402 | 429 | 503)), "{refused:?}");

    buyer.channel.as_mut().unwrap().book(&settlement(&sold[0].json)).unwrap();
    for n in 0..4 {
        buyer.url = url(n);
        assert_eq!(buyer.buy(&request("hello")).await.status, 200);
    }
    assert_eq!(owed(&market), 6 * USED);
}

#[tokio::test]
async fn a_channel_takes_one_call_at_a_time() {
    one_call_at_a_time(Layout::Single).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn replicas_share_a_channel() {
    one_call_at_a_time(Layout::Replicas).await;
}

#[tokio::test]
async fn a_paid_reply_is_still_delivered_once_its_scheme_is_dropped() {
    for scheme in [Scheme::Upto, Scheme::BatchSettlement] {
        let mut market = Market::metered(Layout::Single, &[]);
        let (mut buyer, bought) = (crate::buyer(&market, scheme), request("hello"));
        let (payment, unused) = (buyer.sign(&bought).await, buyer.sign(&bought).await);
        let reply = buyer.send(&bought, &payment).await.json;
        market.nodes[0].kill();
        let setup = market.upstream.node().flags(market.double.node_flags());
        let node = setup.env("VIN_DATA_DIR", market.nodes[0].data_dir().display()).start();
        buyer.url = format!("{}/v1/generate", node.url);
        assert_eq!(buyer.send(&bought, &payment).await.json, reply);
        assert_eq!(
            buyer.send(&request("new"), &unused).await.refusal(),
            (402, "unsupported_scheme")
        );
    }
}
