//! Whose fault a refusal is, and what it proves.

use std::time::Duration;

use serde_json::json;
use vin_tests::facilitator::{Fault, Step, payer};
use vin_x402::{Outcome, State};

use crate::shop::*;

const PENDING: &str = "503 settlement_pending";
const UNAVAILABLE: &str = "503 facilitator_unavailable";
const TIME: &str = "402 invalid_exact_evm_payload_authorization_valid_before";

#[tokio::test]
async fn only_a_reason_that_is_known_to_be_the_buyers_is_402() {
    let shop = Shop::new();
    for (reason, counted, fault) in [
        ("insufficient_funds", "insufficient_funds", "buyer"),
        ("invalid_signature", "invalid_signature", "buyer"),
        ("invalid_payment_expired", "invalid_payment_expired", "buyer"),
        ("amount_too_low", "amount_too_low", "operator"),
        ("invalid_network", "invalid_network", "operator"),
        (
            "invalid_exact_evm_token_name_mismatch",
            "invalid_exact_evm_token_name_mismatch",
            "operator",
        ),
        ("invalid_payload", "invalid_payload", "outage"),
        ("insufficient_funds_for_gas", "unknown", "outage"),
        ("the signature service is down", "unknown", "outage"),
    ] {
        shop.double.next(Step::Verify, [Fault::Refuse(reason)]);
        let expected = if fault == "buyer" { format!("402 {reason}") } else { UNAVAILABLE.into() };
        assert_eq!(refusal(shop.buy("a", &shop.pay(1)).await), expected, "{reason}");
        assert_eq!(shop.outcomes.1.lock().unwrap().pop(), Some((counted, fault)));
    }
    assert_eq!(shop.tally(), (0, 0));
}

#[tokio::test]
async fn the_chain_names_the_cause_that_the_facilitator_does_not() {
    let shop = Shop::new();
    shop.double.empty_account(payer(1).address());
    shop.double.next(Step::Verify, [Fault::Refuse("invalid_payload")]);
    assert_eq!(refusal(shop.buy("a", &shop.pay(1)).await), "402 insufficient_funds");

    let forged = edited(&shop.pay(2), "/payload/authorization/from", json!(payer(3).address()));
    let cancelled = shop.pay(2);
    shop.double.cancel(&cancelled.transfer);
    shop.double.script(|_| Fault::Refuse("invalid_payload"));
    assert_eq!(refusal(shop.buy("a", &forged).await), "402 invalid_exact_evm_payload_signature");
    assert_eq!(
        refusal(shop.buy("a", &cancelled).await),
        "402 invalid_exact_evm_nonce_already_used"
    );
}

#[tokio::test]
async fn no_refusal_loses_a_transfer_that_lands_later() {
    for reason in ["invalid_payload", "insufficient_funds", "invalid_signature", "amount_too_low"] {
        let shop = Shop::new();
        let payment = shop.pay(1);
        shop.double.script(move |step| refusing(step, reason));
        assert_eq!(refusal(shop.buy("a", &payment).await), PENDING, "{reason}");
        assert_eq!(refusal(shop.buy("a", &shop.pay(1)).await), PENDING, "{reason}");
        shop.double.submit(payment.transfer);
        shop.reconcile_to(&[State::Paid]).await;
        assert_eq!(shop.double.charges(), [shop.buy("a", &payment).await.unwrap().settlement]);
        assert_eq!(shop.tally(), (1, 1));
    }
}

#[tokio::test]
async fn only_the_chains_own_time_ends_a_refused_sale() {
    let shop = Shop::new();
    let payment = shop.pay(1);
    shop.double.script(|step| refusing(step, "insufficient_funds"));
    assert_eq!(refusal(shop.buy("a", &payment).await), PENDING);
    shop.skip(1_000);
    assert_eq!(refusal(shop.buy("a", &payment).await), PENDING);
    shop.double.skip(1_000);
    assert_eq!(refusal(shop.buy("a", &payment).await), TIME);
}

#[tokio::test]
async fn without_an_rpc_url_a_refusal_that_is_not_the_buyers_is_tried_again() {
    for reason in ["invalid_payload", "invalid_exact_evm_failed_to_verify_signature", "new_reason"]
    {
        let shop = Shop::with(|config| config.chain = None);
        shop.double.next(Step::Settle, [Fault::Refuse(reason); 2]);
        assert_eq!(refusal(shop.buy("a", &shop.pay(1)).await), PENDING, "{reason}");
        shop.reconcile_to(&[State::Paid]).await;
    }
}

#[tokio::test]
async fn an_authorization_must_end_and_a_clock_may_be_an_hour_ahead() {
    let shop = Shop::new();
    for end in [(vin_support::now() + 86_400).to_string(), "9".repeat(70)] {
        let lasting = edited(&shop.pay(1), "/payload/authorization/validBefore", json!(end));
        assert_eq!(refusal(shop.buy("a", &lasting).await), TIME);
    }
    assert_eq!(shop.double.calls(Step::Verify), 0);
    shop.skip(-3_600);
    shop.buy("a", &shop.pay(1)).await.unwrap();
}

#[tokio::test]
async fn an_owed_reply_needs_a_fresh_signature_and_no_facilitator() {
    let shop = Shop::new();
    let sold = shop.buy("a", &shop.pay(1)).await.unwrap();
    shop.double.script(|_| Fault::Fail);
    assert_eq!(shop.buy("a", &shop.pay(1)).await.unwrap().reply, sold.reply);
    let forged = edited(&shop.pay(2), "/payload/authorization/from", json!(payer(1).address()));
    assert_eq!(refusal(shop.buy("a", &forged).await), UNAVAILABLE);
    let old = shop.pay_for(1, Duration::from_secs(5));
    shop.skip(10);
    assert_eq!(refusal(shop.buy("a", &old).await), UNAVAILABLE);
}

#[tokio::test]
async fn a_named_transaction_is_looked_up_after_the_reply_and_flagged_until_it_is_there() {
    let shop = Shop::new();
    let on_chain = async |id: &str| {
        shop.ledger().await.into_iter().find(|sale| sale.order == id).unwrap().on_chain
    };
    shop.double.next(Step::Settle, [Fault::None, Fault::Invent, Fault::Invent]);
    let late = shop.pay(1);
    shop.buy("true", &shop.pay(1)).await.unwrap();
    shop.buy("false", &shop.pay(1)).await.unwrap();
    let named = shop.buy("late", &late).await.unwrap();
    assert_eq!(on_chain("true").await, None);

    tokio::spawn(shop.gate.clone().reconcile());
    until(async || on_chain("late").await == Some(false)).await;
    shop.double.mine(named.settlement);
    until(async || on_chain("late").await == Some(true)).await;
    assert_eq!([on_chain("true").await, on_chain("false").await], [Some(true), Some(false)]);
    let outcomes = shop.outcomes.0.lock().unwrap().clone();
    assert_eq!(outcomes.iter().filter(|it| **it == Outcome::NotOnChain).count(), 2);
    assert_eq!(shop.buy("late", &late).await.unwrap().reply, named.reply);

    let invented = shop.ledger().await.into_iter().find(|sale| sale.order == "false").unwrap();
    let write_off = || vin_x402::write_off(&*shop.link, &invented.transfer, invented.valid_before);
    until(async || write_off().await.is_ok()).await;
}
