//! From vouchers to the payee's money, and back to the payer.

use vin_tests::eventually;
use vin_tests::facilitator::market::{Layout, Market};
use vin_tests::facilitator::{Fault, Step};
use vin_tests::metered::{Buyer, USED};
use vin_tests::node::request;
use vin_x402::{Address, Amount, B256};

use crate::{WRONG_TOTAL, by_voucher, unclaimed};

async fn after_calls(market: &Market, calls: usize) -> (Buyer, B256) {
    let mut buyer = by_voucher(market);
    for _ in 0..calls {
        assert_eq!(buyer.buy(&request("hello")).await.status, 200);
    }
    let id = buyer.channel.unwrap().id();
    (buyer, id)
}

async fn gains(market: &Market, units: u128) {
    eventually("the payee has it", async || market.double.gained() == units).await;
}

#[tokio::test]
async fn earnings_are_shown_until_a_clean_stop_claims_them() {
    let mut market = Market::metered(Layout::Single, &[]);
    after_calls(&market, 2).await;
    after_calls(&market, 1).await;
    let node = &mut market.nodes[0];
    let gauge = format!("vin_unclaimed_units {}.0", 3 * USED);
    eventually("it is counted", async || node.get("/metrics").await.text.contains(&gauge)).await;
    assert!(node.run(&["payments"]).ok().stdout.contains("Unclaimed: 0.003132 USDC"));
    assert_eq!((unclaimed(node).len(), market.double.claims()), (2, 0));

    node.terminate();
    assert!(node.wait().success());
    assert_eq!(unclaimed(node), []);
    assert_eq!((market.double.gained(), market.double.claims()), (3 * USED, 1));
}

#[tokio::test]
async fn vouchers_are_claimed_at_the_threshold() {
    let market = Market::metered(Layout::Single, &["--claim-at", "0.003"]);
    after_calls(&market, 3).await;
    gains(&market, 3 * USED).await;
    assert_eq!(market.double.claims(), 1);
}

#[tokio::test]
async fn a_scheduled_claim_and_its_payout_outlast_a_failing_facilitator_and_a_crash() {
    let mut market = Market::metered(Layout::Single, &["--claim-every", "2s"]);
    market
        .double
        .next(Step::Settle, [Fault::None, Fault::Invent, Fault::Fail, Fault::ChargeThenFail]);
    market.double.script(|step| if step == Step::Settle { Fault::Fail } else { Fault::None });
    let (_, id) = after_calls(&market, 1).await;
    eventually("it is claimed", async || market.double.funds(id).claimed == USED).await;
    market.nodes[0].kill();
    assert_eq!(market.double.gained(), 0);
    market.double.script(|_| Fault::None);
    market.nodes[0].restart().unwrap();
    gains(&market, USED).await;
}

#[tokio::test]
async fn a_withdrawal_is_answered_with_a_claim_and_its_money_buys_nothing() {
    for is_down in [false, true] {
        let mut market = Market::metered(Layout::Single, &[]);
        let (mut buyer, id) = after_calls(&market, 2).await;
        after_calls(&market, 1).await;
        if is_down {
            market.nodes[0].kill();
        }
        market.double.begin_withdrawal(id);
        if is_down {
            market.nodes[0].restart().unwrap();
        }
        gains(&market, 2 * USED).await;
        assert_eq!(buyer.buy(&request("hello")).await.refusal(), (402, WRONG_TOTAL));
        market.double.finish_withdrawal(id);
        assert_eq!(market.double.funds(id).balance, 2 * USED);
    }
}

#[tokio::test]
async fn a_channel_that_was_emptied_is_logged_as_lost_and_holds_up_no_other() {
    let mut market = Market::metered(Layout::Single, &[]);
    let (mut buyer, id) = after_calls(&market, 2).await;
    after_calls(&market, 1).await;
    let node = &mut market.nodes[0];
    node.kill();
    market.double.begin_withdrawal(id);
    market.double.finish_withdrawal(id);
    node.restart().unwrap();
    assert_eq!(buyer.buy(&request("hello")).await.refusal(), (402, WRONG_TOTAL));
    node.terminate();
    node.wait();
    assert_eq!((market.double.gained(), unclaimed(node)), (USED, vec![]));
    assert!(node.log().contains("lost=2088"), "{}", node.log());
}

#[tokio::test]
async fn a_start_with_another_claim_key_says_what_it_cannot_claim() {
    let mut market = Market::metered(Layout::Single, &[]);
    after_calls(&market, 1).await;
    let node = &mut market.nodes[0];
    node.setup = node.setup.clone().env("VIN_CLAIM_KEY", "07".repeat(32));
    node.restart().unwrap();
    assert!(node.log().contains("vouchers cannot be claimed with these settings"));
    assert_eq!(unclaimed(node).len(), 1);
}

#[tokio::test]
async fn a_refund_leaves_the_seller_its_earnings_and_the_channel_nothing_to_spend() {
    let market = Market::metered(Layout::Single, &[]);
    let (mut buyer, id) = after_calls(&market, 2).await;
    let left = buyer.channel.unwrap().left();
    assert_eq!(buyer.refund().await.json["amount"], left.to_string());
    assert_eq!(market.double.funds(id).balance, 2 * USED);
    gains(&market, 2 * USED).await;
    assert!(buyer.refund().await.refusal().1.ends_with("refund_no_balance"));
    assert_eq!(buyer.buy(&request("hello")).await.refusal(), (402, WRONG_TOTAL));

    buyer.channel.as_mut().unwrap().book_refund(left);
    assert_eq!(buyer.channel.unwrap().locked(), Amount::ZERO);
    assert_eq!(buyer.buy(&request("hello")).await.status, 200);
}

#[tokio::test]
async fn a_refund_that_may_yet_land_is_not_spent_meanwhile() {
    let mut market = Market::metered(Layout::Single, &[]);
    let (mut buyer, id) = after_calls(&market, 1).await;
    market.double.next(Step::Settle, [Fault::Fail]);
    assert_eq!(buyer.refund().await.refusal(), (503, "refund_pending"));
    market.nodes[0].restart().unwrap();
    assert_eq!(buyer.buy(&request("hello")).await.refusal(), (402, WRONG_TOTAL));
    assert_eq!(buyer.refund().await.status, 200);
    assert_eq!(market.double.funds(id).balance, USED);
}

#[tokio::test]
async fn a_refund_waits_for_the_call_under_way() {
    let market = Market::metered(Layout::Single, &[]);
    let (mut buyer, _) = after_calls(&market, 1).await;
    market.upstream.always(vin_tests::upstream::Act::Hang);
    let request = request("hello");
    let payment = buyer.sign(&request).await;
    let refund = async {
        market.upstream.reached(2).await;
        buyer.refund().await
    };
    tokio::select! {
        answer = buyer.send(&request, &payment) => panic!("{}", answer.text),
        refund = refund => assert_eq!(refund.status, 429),
    }
}

#[tokio::test]
async fn a_small_withdrawal_that_stays_open_costs_one_claim() {
    let mut market = Market::metered(Layout::Single, &[]);
    let (mut buyer, id) = after_calls(&market, 1).await;
    market.double.begin_small_withdrawal(id);
    gains(&market, USED).await;
    let began = market.double.funds(id).withdrawing_since;
    eventually("a second has passed", async || vin_support::now() > began).await;
    assert_eq!(buyer.buy(&request("hello")).await.status, 200);
    assert_eq!(unclaimed(&market.nodes[0])[0].claim_by, None);
    market.nodes[0].terminate();
    market.nodes[0].wait();
    assert_eq!(market.double.gained(), 2 * USED);
}

#[tokio::test]
async fn a_stop_tries_its_claim_again() {
    let mut market = Market::metered(Layout::Single, &[]);
    after_calls(&market, 1).await;
    market.double.next(Step::Settle, [Fault::Invent]);
    market.nodes[0].terminate();
    market.nodes[0].wait();
    assert_eq!(market.double.gained(), USED);
}

#[tokio::test]
async fn a_strangers_channel_that_names_the_claim_key_gets_no_refund() {
    let market = Market::metered(Layout::Single, &[]);
    let (mut buyer, _) = after_calls(&market, 1).await;
    buyer.channel.as_mut().unwrap().config.receiver = Address::repeat_byte(9);
    assert_eq!(buyer.refund().await.refusal(), (402, "invalid_payment_requirements"));
}
