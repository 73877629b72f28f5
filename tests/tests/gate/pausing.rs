//! No new work while settlements fail.

use std::time::Duration;

use vin_tests::facilitator::{Fault, Step, payer};
use vin_x402::State;

use crate::shop::*;

const PAUSED: &str = "503 settlement_unavailable";
const NO_GAS: &str = "invalid_exact_evm_transaction_failed";

/// A shop with the default minute between trials, in which five sales have failed so.
async fn after_five(fault: Fault) -> Shop {
    let shop = Shop::with(|config| {
        config.reconcile_every = Duration::from_secs(2);
        config.settle_wait = Duration::from_millis(300);
    });
    shop.double.script(move |step| if step == Step::Settle { fault } else { Fault::None });
    for id in ["a", "b", "c", "d", "e"] {
        assert_eq!(refusal(shop.buy(id, &shop.pay(1)).await), "503 settlement_pending");
    }
    until(async || shop.gate.paused_by().is_some()).await;
    shop
}

#[tokio::test]
async fn five_failures_of_any_kind_stop_new_work() {
    for (fault, cause) in [
        (Fault::Refuse(NO_GAS), NO_GAS),
        (Fault::Fail, "no_answer"),
        (Fault::Hang, "no_answer"),
        (Fault::Throttle, "rate_limit_exceeded"),
        // The payer has the funds, so the facilitator must mean its own.
        (Fault::Refuse("insufficient_funds"), "unfounded_refusal"),
    ] {
        let shop = after_five(fault).await;
        assert_eq!(refusal(shop.buy("f", &shop.pay(1)).await), PAUSED);
        // Another payer's sale shows that it is not the first one's doing.
        assert_eq!(refusal(shop.buy("f", &shop.pay(2)).await), "503 settlement_pending");
        assert_eq!(refusal(shop.buy("g", &shop.pay(3)).await), PAUSED);
        assert_eq!((shop.gate.paused_by(), shop.tally()), (Some(cause), (6, 0)));
    }
}

#[tokio::test]
async fn an_old_sale_that_settles_ends_the_pause() {
    let shop = after_five(Fault::Refuse(NO_GAS)).await;
    shop.double.script(|_| Fault::None);
    shop.reconcile_to(&[State::Paid; 5]).await;
    assert_eq!(shop.gate.paused_by(), None);
    shop.buy("f", &shop.pay(2)).await.unwrap();
}

#[tokio::test]
async fn one_sale_a_minute_is_let_through_and_its_success_ends_the_pause() {
    let shop = after_five(Fault::Refuse(NO_GAS)).await;
    shop.skip(60);
    assert_eq!(shop.gate.paused_by(), None, "or a load balancer would send no trial");
    assert_eq!(refusal(shop.buy("f", &shop.pay(2)).await), "503 settlement_pending");
    shop.double.script(|_| Fault::None);
    assert_eq!(refusal(shop.buy("g", &shop.pay(2)).await), PAUSED);
    shop.skip(60);
    for id in ["g", "h"] {
        shop.buy(id, &shop.pay(2)).await.unwrap();
    }
}

#[tokio::test]
async fn one_payers_failures_stop_no_other_and_failed_work_uses_up_no_trial() {
    let shop = after_five(Fault::Refuse(NO_GAS)).await;
    shop.double.script(|_| Fault::None);
    shop.buy_with("f", "f", &shop.pay(2), async { Err("broken") }).await.unwrap_err();
    shop.buy("f", &shop.pay(2)).await.unwrap();
    assert_eq!(shop.gate.paused_by(), None);
}

#[tokio::test]
async fn a_payer_whom_the_facilitator_screens_out_does_not_stop_the_seller() {
    let shop = Shop::new();
    shop.double.script(|step| refusing(step, "kyt_risk_detected"));
    for id in ["a", "b", "c", "d", "e", "f"] {
        assert_eq!(refusal(shop.buy(id, &shop.pay(1)).await), "503 settlement_pending");
    }
}

#[tokio::test]
async fn buyers_who_empty_their_accounts_do_not_stop_the_seller() {
    for has_rpc in [true, false] {
        let shop = Shop::with(|config| config.chain = config.chain.take().filter(|_| has_rpc));
        for (who, id) in (1..).zip(["a", "b", "c", "d", "e", "f"]) {
            let (release, call) = shop.begin(id, &shop.pay(who)).await;
            shop.double.empty_account(payer(who).address());
            // With a chain, it makes no difference that the facilitator gives no cause.
            shop.double.next(Step::Settle, has_rpc.then_some(Fault::Refuse(NO_GAS)));
            drop(release);
            call.await.unwrap().unwrap_err();
        }
        shop.buy("g", &shop.pay(9)).await.unwrap();
    }
}
