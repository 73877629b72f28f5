//! Who gets work, and who gets a stored reply.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures::future::join_all;
use serde_json::{Value, json};
use vin_store::{Commit, Store, Write};
use vin_support::now;
use vin_tests::facilitator::{Fault, Step, payer, sign};
use vin_x402::{Address, Amount, ORDERS, Outcome, SaleError, State, X_PAYMENT_RESPONSE};

use crate::shop::*;

#[tokio::test]
async fn a_sale_is_one_generation_one_charge_and_three_commits() {
    let shop = Shop::with(|config| config.sole_owner = true);
    let payment = shop.pay(1);
    let sold = shop.buy("a", &payment).await.unwrap();
    assert_eq!(shop.double.charges(), [sold.settlement]);
    assert_eq!(shop.buy("a", &payment).await.unwrap().reply, sold.reply);
    assert_eq!(
        (shop.tally(), shop.link.commits.load(SeqCst), shop.double.calls(Step::Verify)),
        ((1, 1), 3, 1)
    );
    assert_eq!(*shop.outcomes.0.lock().unwrap(), [Outcome::Paid, Outcome::Replayed]);

    let fields = json!(sold.settlement);
    let names: Vec<_> = fields.as_object().unwrap().keys().collect();
    assert_eq!(names, ["network", "asset", "pay_to", "amount", "payer", "nonce", "transaction"]);
    assert!(
        fields
            .as_object()
            .unwrap()
            .values()
            .map(|it| it.as_str().unwrap())
            .all(|it| it == it.to_lowercase())
    );
    assert!(!json!(shop.ledger().await).to_string().contains("text 0"));
}

#[tokio::test]
async fn the_body_of_the_challenge_is_paid_in_version_1() {
    let shop = Shop::new();
    let body = shop.gate.challenge(&resource()).body();
    assert!(!body["accepts"][0].as_object().unwrap().values().any(Value::is_null));
    let payment = sign(&payer(1), &Default::default(), body.to_string().as_bytes(), MINUTES);
    assert_eq!(shop.buy("a", &payment).await.unwrap().header.0, X_PAYMENT_RESPONSE);
}

#[tokio::test]
async fn a_payment_that_does_not_match_the_offer_never_reaches_the_facilitator() {
    let shop = Shop::new();
    for (pointer, value, expected) in [
        ("/accepted/network", json!("eip155:8453"), "402 invalid_network"),
        ("/accepted/asset", json!(Address::ZERO), "402 invalid_payment_requirements"),
        ("/accepted/scheme", json!("upto"), "402 unsupported_scheme"),
        (
            "/payload/authorization/to",
            json!(Address::ZERO),
            "402 invalid_exact_evm_payload_recipient_mismatch",
        ),
        (
            "/payload/authorization/value",
            json!("1001"),
            "402 invalid_exact_evm_payload_authorization_value_mismatch",
        ),
        (
            "/payload/authorization/validAfter",
            json!("9".repeat(70)),
            "402 invalid_exact_evm_payload_authorization_valid_after",
        ),
        ("/payload", json!({}), "400 invalid_payment"),
    ] {
        assert_eq!(refusal(shop.buy("a", &edited(&shop.pay(1), pointer, value)).await), expected);
    }
    let brief = shop.pay_for(1, Duration::from_secs(140));
    assert_eq!(
        refusal(shop.buy("a", &brief).await),
        "402 invalid_exact_evm_payload_authorization_valid_before"
    );
    assert_eq!((shop.tally(), shop.double.calls(Step::Verify)), ((0, 0), 0));
}

#[tokio::test]
async fn any_other_reuse_is_a_replay() {
    let shop = Shop::new();
    let payment = shop.pay(1);
    shop.buy("a", &payment).await.unwrap();
    let free = Write::put(ORDERS, "served for free", "");
    assert_eq!(shop.link.commit(vec![free], now()).await.unwrap(), Commit::Applied);
    for (id, content, payment) in [
        ("b", "b", payment.clone()),
        ("a", "other", payment.clone()),
        ("a", "other", shop.pay(1)),
        ("a", "a", shop.pay(2)),
        ("served for free", "c", shop.pay(1)),
    ] {
        assert_eq!(
            refusal(shop.buy_with(id, content, &payment, async { Ok(()) }).await),
            "409 replay_detected"
        );
    }
    assert_eq!(shop.tally(), (1, 1));
}

#[tokio::test]
async fn a_client_that_signs_anew_gets_the_first_reply_even_with_an_empty_account() {
    let shop = Shop::new();
    let sold = shop.buy("a", &shop.pay(1)).await.unwrap();
    assert_eq!(shop.buy("a", &shop.pay(1)).await.unwrap().reply, sold.reply);
    shop.double.empty_account(payer(1).address());
    assert_eq!(shop.buy("a", &shop.pay(1)).await.unwrap().reply, sold.reply);
    assert_eq!(shop.tally(), (1, 1));
}

#[tokio::test]
async fn a_header_that_only_names_a_payer_takes_nothing_from_them() {
    let shop = Shop::with(|config| config.max_unsettled_per_payer = 1);
    let payment = shop.pay(1);
    let misnamed =
        || edited(&shop.pay(2), "/payload/authorization/from", json!(payer(1).address()));
    let same_nonce =
        edited(&misnamed(), "/payload/authorization/nonce", json!(payment.transfer.nonce));
    assert_eq!(refusal(shop.buy("a", &same_nonce).await), "402 invalid_exact_evm_signature");
    assert_eq!(shop.link.commits.load(SeqCst), 0);

    shop.buy("a", &payment).await.unwrap();
    assert_eq!(refusal(shop.buy("a", &same_nonce).await), "409 replay_detected");
    assert_eq!(refusal(shop.buy("a", &misnamed()).await), "402 invalid_exact_evm_signature");
    // Some facilitators look at the balance before the signature.
    shop.double.next(Step::Verify, [Fault::Refuse("insufficient_funds")]);
    assert_eq!(refusal(shop.buy("a", &misnamed()).await), "402 insufficient_funds");
}

#[tokio::test]
async fn a_payment_identifier_stands_for_one_request_of_one_payer() {
    let shop = Shop::new();
    let named = |who, id: &str| {
        edited(&shop.pay(who), "/extensions/payment-identifier/info", json!({ "id": id }))
    };
    let buy = async |id, content, who| {
        shop.buy_with(id, content, &named(who, "pay_0123456789abc"), async { Ok(()) }).await
    };
    let sold = buy("made up 1", "hello", 1).await.unwrap();
    assert_eq!(buy("made up 2", "hello", 1).await.unwrap().reply, sold.reply);
    assert_eq!(refusal(buy("made up 3", "other", 1).await), "409 replay_detected");
    assert_ne!(buy("made up 4", "hello", 2).await.unwrap().reply, sold.reply);
    assert_eq!(refusal(shop.buy("b", &named(1, "short")).await), "400 invalid_payment");
    assert_eq!(shop.tally(), (2, 2));
}

#[tokio::test]
async fn one_authorization_on_fifty_different_requests_buys_one() {
    let one = Shop::new();
    let (payment, shops) = (one.pay(1), [one.replica(|_| {}), one]);
    let (shops, payment) = (&shops, &payment);
    let answers =
        join_all((0..50).map(|n| async move { shops[n % 2].buy(&n.to_string(), payment).await }))
            .await;
    let (sold, refused): (Vec<_>, Vec<_>) = answers.into_iter().partition(Result::is_ok);
    assert_eq!((sold.len(), shops[0].tally()), (1, (1, 1)));
    assert!(refused.into_iter().all(|answer| refusal(answer) == "409 replay_detected"));
}

#[tokio::test]
async fn one_request_with_twenty_authorizations_is_charged_once() {
    let one = Shop::new();
    let shops = &[one.replica(|_| {}), one];
    let answers =
        join_all((0..20).map(|n| async move { shops[n % 2].buy("a", &shops[0].pay(1)).await }))
            .await;
    assert!(
        answers
            .iter()
            .all(|answer| answer.as_ref().unwrap().reply == answers[0].as_ref().unwrap().reply)
    );
    assert_eq!(shops[0].tally(), (1, 1));
}

#[tokio::test]
async fn failed_work_is_not_charged_and_leaves_id_and_payment_usable() {
    let shop = Shop::new();
    let (hasty, payment) =
        (shop.replica(|config| config.work_timeout = Duration::from_millis(50)), shop.pay(1));
    assert!(matches!(
        shop.buy_with("a", "a", &payment, async { Err("broken") }).await,
        Err(SaleError::Work("broken"))
    ));
    assert_eq!(
        refusal(hasty.buy_with("a", "a", &payment, std::future::pending()).await),
        "500 generation_failed"
    );
    assert_eq!((shop.double.calls(Step::Settle), shop.states().await), (0, vec![]));
    shop.buy("a", &payment).await.unwrap();
}

#[tokio::test]
async fn a_payers_unsettled_work_is_capped_over_all_replicas() {
    let one = Shop::with(|config| config.max_unsettled_per_payer = 2);
    let two = one.replica(|config| config.max_unsettled_per_payer = 2);
    let ((release, first), _second) =
        (one.begin("a", &one.pay(1)).await, two.begin("b", &one.pay(1)).await);
    let third = one.pay(1);
    assert_eq!(refusal(one.buy("c", &third).await), "429 too_many_unsettled");
    one.buy("d", &one.pay(2)).await.unwrap();
    drop(release);
    first.await.unwrap().unwrap();
    two.buy("c", &third).await.unwrap();
}

#[tokio::test]
async fn a_reply_is_owed_after_the_price_has_changed_and_the_authorization_has_expired() {
    let shop = Shop::new();
    let payment = shop.pay(1);
    let sold = shop.buy("a", &payment).await.unwrap();
    let dearer = shop.replica(|config| config.price = Amount::from_units(2_000));
    dearer.skip(1_000);
    assert_eq!(dearer.buy("a", &payment).await.unwrap().reply, sold.reply);
    assert_eq!(dearer.buy("a", &dearer.pay(1)).await.unwrap().reply, sold.reply);
    assert_eq!(shop.tally(), (1, 1));
}

#[tokio::test]
async fn an_id_stays_taken_after_its_reply_is_gone_and_then_everything_expires() {
    let shop = Shop::with(|config| config.reply_retention = Duration::ZERO);
    let payment = shop.pay(1);
    shop.buy("a", &payment).await.unwrap();
    until(async || shop.buy("a", &payment).await.is_err()).await;
    assert_eq!(refusal(shop.buy("a", &shop.pay(1)).await), "409 replay_detected");
    assert_eq!(shop.states().await, [State::Paid]);
    shop.link.sweep(now() + 86_401).await.unwrap();
    for table in ["requests", "sales", "goods", "open_sales"] {
        assert_eq!(shop.link.count(vin_store::Table::new(table)).await.unwrap(), 0, "{table}");
    }
}

#[tokio::test]
async fn the_ledger_comes_in_pages() {
    let shop = Shop::new();
    for id in ["a", "b", "c"] {
        shop.buy(id, &shop.pay(1)).await.unwrap();
    }
    let first = vin_x402::ledger(&*shop.link, None, 2, now()).await.unwrap();
    let second = vin_x402::ledger(&*shop.link, first.next.as_deref(), 2, now()).await.unwrap();
    assert_eq!((first.entries.len(), second.next), (2, None));
    assert_eq!([first.entries, second.entries].concat(), shop.ledger().await);
}
