//! A facilitator that refuses, fails or falls silent.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use vin_tests::facilitator::{Fault, Step, payer};
use vin_x402::{Amount, Outcome, State};

use crate::shop::*;

const PENDING: &str = "503 settlement_pending";

fn without_rpc() -> Shop {
    Shop::with(|config| config.chain = None)
}

#[tokio::test]
async fn a_facilitator_that_cannot_verify_is_not_the_payers_fault() {
    let shop = Shop::new();
    shop.double.next(Step::Verify, [Fault::Fail, Fault::Refuse("unexpected_verify_error")]);
    for _ in 0..2 {
        assert_eq!(refusal(shop.buy("a", &shop.pay(1)).await), "503 facilitator_unavailable");
    }
    assert_eq!(shop.tally(), (0, 0));
}

#[tokio::test]
async fn a_refused_settlement_gives_no_text_and_no_second_generation() {
    let shop = without_rpc();
    let payment = shop.pay(1);
    shop.double.next(Step::Settle, [Fault::Refuse("insufficient_funds")]);
    for _ in 0..2 {
        assert_eq!(refusal(shop.buy("a", &payment).await), "402 insufficient_funds");
    }
    assert_eq!((shop.tally(), shop.states().await), ((1, 0), vec![State::Refused]));
    shop.buy("a", &shop.pay(1)).await.unwrap();
}

#[tokio::test]
async fn a_passing_settle_error_is_tried_again() {
    let shop = without_rpc();
    let payment = shop.pay(1);
    shop.double.next(Step::Settle, [Fault::Refuse("invalid_exact_evm_transaction_failed")]);
    until(async || shop.buy("a", &payment).await.is_ok()).await;
    assert_eq!(shop.tally(), (1, 1));
}

#[tokio::test]
async fn a_pending_settlement_is_503_until_it_lands_and_a_new_signature_is_not_settled() {
    let shop = without_rpc();
    let payment = shop.pay(1);
    shop.double.next(Step::Settle, [Fault::Pending(Duration::from_secs(5))]);
    assert_eq!(refusal(shop.buy("a", &payment).await), PENDING);
    until(async || shop.buy("a", &shop.pay(1)).await.is_ok()).await;
    assert_eq!(shop.buy("a", &payment).await.unwrap().settlement.transfer, payment.transfer);
    assert_eq!(shop.tally(), (1, 1));
    assert_eq!(shop.outcomes.0.lock().unwrap()[..2], [Outcome::Unknown, Outcome::Paid]);
}

#[tokio::test]
async fn a_slow_settlement_outlives_the_callers_wait() {
    let shop =
        Shop::with(|config| (config.chain, config.settle_wait) = (None, Duration::from_millis(50)));
    let payment = shop.pay(1);
    shop.double.next(Step::Settle, [Fault::Slow(Duration::from_secs(4))]);
    assert_eq!(refusal(shop.buy("a", &payment).await), PENDING);
    shop.gate.drain().await;
    shop.buy("a", &payment).await.unwrap();
    assert_eq!(shop.double.calls(Step::Settle), 1);
}

#[tokio::test]
async fn the_chain_gives_the_hash_that_the_facilitator_did_not() {
    for fault in [Fault::ChargeThenFail, Fault::ChargeWithoutHash, Fault::ChargeThenHang] {
        let shop = Shop::with(|config| config.settle_wait = Duration::from_millis(300));
        let payment = shop.pay(1);
        shop.double.next(Step::Settle, [fault]);
        until(async || shop.buy("a", &payment).await.is_ok()).await;
        assert_eq!(
            shop.double.charges(),
            [shop.buy("a", &payment).await.unwrap().settlement],
            "{fault:?}"
        );
    }
}

#[tokio::test]
async fn without_an_rpc_url_a_spent_nonce_stays_listed_until_one_is_given() {
    for fault in [Fault::ChargeThenFail, Fault::ChargeWithoutHash] {
        let shop = without_rpc();
        let payment = shop.pay(1);
        shop.double.next(Step::Settle, [fault]);
        assert_eq!(refusal(shop.buy("a", &payment).await), PENDING);
        until(async || {
            shop.ledger().await[0]
                .reason
                .as_ref()
                .is_some_and(|it| it.contains("nonce_already_used"))
        })
        .await;
        assert!(shop.ledger().await[0].reason.as_ref().unwrap().contains("no RPC URL"));
        vin_store::Store::sweep(&*shop.link, vin_support::now() + 10 * 365 * 86_400).await.unwrap();
        assert_eq!(shop.states().await, [State::Unknown]);

        let restarted = shop.replica(|config| config.price = Amount::from_units(7));
        restarted.reconcile_to(&[State::Paid]).await;
        assert_eq!(shop.double.charges(), [restarted.buy("a", &payment).await.unwrap().settlement]);
    }
}

#[tokio::test]
async fn a_refusal_after_an_attempt_in_doubt_proves_nothing() {
    let shop = without_rpc();
    let payment = shop.pay(1);
    shop.double.next(Step::Settle, [Fault::ChargeThenFail]);
    shop.double.script(|step| {
        if step == Step::Settle { Fault::Refuse("insufficient_funds") } else { Fault::None }
    });
    for _ in 0..3 {
        assert_eq!(refusal(shop.buy("a", &payment).await), PENDING);
    }
    assert_eq!(shop.states().await, [State::Unknown]);
}

#[tokio::test]
async fn an_unknown_sale_is_settled_at_the_price_of_its_day() {
    let shop = without_rpc();
    let payment = shop.pay(1);
    shop.double.next(Step::Settle, [Fault::Fail; 2]);
    assert_eq!(refusal(shop.buy("a", &payment).await), PENDING);
    shop.replica(|config| config.price = Amount::from_units(7)).reconcile_to(&[State::Paid]).await;
    assert_eq!(shop.double.charges()[0].transfer, payment.transfer);
}

#[tokio::test]
async fn unused_past_its_time_is_unpaid_and_frees_the_id() {
    let shop = Shop::with(|config| {
        (config.work_timeout, config.settle_margin) = (Duration::from_secs(1), Duration::ZERO)
    });
    let payment = shop.pay_for(1, Duration::from_secs(6));
    shop.double.script(|step| if step == Step::Settle { Fault::Fail } else { Fault::None });
    assert_eq!(refusal(shop.buy("a", &payment).await), PENDING);
    shop.reconcile_to(&[State::Refused]).await;
    assert_eq!(
        refusal(shop.buy("a", &payment).await),
        "402 invalid_exact_evm_payload_authorization_valid_before"
    );
    shop.double.script(|_| Fault::None);
    shop.buy("a", &shop.pay(1)).await.unwrap();
    assert_eq!(shop.tally(), (2, 1));
}

#[tokio::test]
async fn a_payment_that_never_got_in_expires_without_an_rpc_url() {
    let shop = Shop::with(|config| {
        (config.chain, config.work_timeout, config.settle_margin) =
            (None, Duration::from_secs(1), Duration::ZERO);
    });
    shop.double.script(|step| if step == Step::Settle { Fault::Throttle } else { Fault::None });
    assert_eq!(refusal(shop.buy("a", &shop.pay_for(1, Duration::from_secs(6))).await), PENDING);
    shop.reconcile_to(&[State::Refused]).await;
}

#[tokio::test]
async fn a_payer_who_cancels_or_spends_the_nonce_elsewhere_gets_no_text() {
    for (has_rpc, expected) in [(true, "402 authorization_voided"), (false, PENDING)] {
        let shop = if has_rpc { Shop::new() } else { without_rpc() };
        let (cancelled, diverted) = (shop.pay(1), shop.pay(1));
        let calls = [shop.begin("a", &cancelled).await, shop.begin("b", &diverted).await];
        shop.double.cancel(&cancelled.transfer);
        let mut elsewhere = diverted.transfer;
        elsewhere.pay_to = payer(1).address();
        shop.double.submit(elsewhere);
        for (release, call) in calls {
            drop(release);
            assert_eq!(refusal(call.await.unwrap()), expected);
        }
    }
}

#[tokio::test]
async fn a_payment_that_someone_else_submits_still_buys_the_reply() {
    let shop = Shop::new();
    let payment = shop.pay(1);
    let (release, call) = shop.begin("a", &payment).await;
    shop.double.submit(payment.transfer);
    shop.double.next(Step::Settle, [Fault::Refuse("insufficient_funds")]);
    drop(release);
    assert_eq!(shop.double.charges(), [call.await.unwrap().unwrap().settlement]);
}

#[tokio::test]
async fn a_charge_whose_reply_cannot_be_made_keeps_its_hash_and_draft() {
    let shop = without_rpc();
    let payment = shop.pay(1);
    shop.can_sign.store(false, SeqCst);
    assert_eq!(refusal(shop.buy("a", &payment).await), PENDING);
    assert_eq!(shop.states().await, [State::Unsigned]);
    shop.can_sign.store(true, SeqCst);
    shop.reconcile_to(&[State::Paid]).await;
    assert_eq!(shop.double.charges(), [shop.buy("a", &payment).await.unwrap().settlement]);
    assert_eq!(shop.double.calls(Step::Settle), 1);
}
