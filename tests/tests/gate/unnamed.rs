//! Orders with no id of the buyer's, from a client that signs anew each time: which are retries?

use std::time::Duration;

use vin_tests::facilitator::{Fault, Step};
use vin_x402::State;

use crate::shop::*;

const FIRST: &str = "made up first";

/// Asks for what [`FIRST`] asked, under a new id and a new authorization.
async fn again(shop: &Shop, who: u32) -> Answer {
    let payment = shop.pay(who);
    shop.buy_with(&format!("made up {}", payment.transfer.nonce), FIRST, &payment, async { Ok(()) })
        .await
}

#[tokio::test]
async fn a_repeat_after_the_reply_or_beside_a_waiting_caller_is_a_new_purchase() {
    let shop = Shop::new();
    let (release, call) = shop.begin(FIRST, &shop.pay(1)).await;
    for _ in 0..5 {
        again(&shop, 1).await.unwrap();
    }
    drop(release);
    call.await.unwrap().unwrap();
    again(&shop, 1).await.unwrap();
    assert_eq!(shop.tally(), (7, 7));
}

#[tokio::test]
async fn a_repeat_after_a_hang_up_collects_the_reply_once() {
    let shop = Shop::new();
    let payment = shop.pay(1);
    let (release, call) = shop.begin(FIRST, &payment).await;
    call.abort();
    assert!(call.await.is_err());
    drop(release);
    until(async || shop.states().await == [State::Paid]).await;

    let restarted = shop.replica(|_| {});
    assert_ne!(again(&restarted, 2).await.unwrap().settlement.transfer, payment.transfer);
    assert_eq!(again(&restarted, 1).await.unwrap().settlement.transfer, payment.transfer);
    assert_ne!(again(&restarted, 1).await.unwrap().settlement.transfer, payment.transfer);
}

#[tokio::test]
async fn a_repeat_after_503_is_not_charged_again() {
    let shop = Shop::new();
    shop.double.next(Step::Settle, [Fault::Pending(Duration::from_secs(4))]);
    assert_eq!(refusal(again(&shop, 1).await), "503 settlement_pending");
    until(async || again(&shop, 1).await.is_ok()).await;
    assert_eq!(shop.tally(), (1, 1));
}
