//! `upto` on the double. Approvals need the real token, and are in `chain.rs`.

use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use vin_tests::eventually;
use vin_tests::facilitator::market::{Layout, Market, sales};
use vin_tests::facilitator::{Fault, Step};
use vin_tests::metered::USED;
use vin_tests::node::request;
use vin_x402::{Address, Amount, Scheme, State};

use crate::{bundle, buyer, charge, header};

#[tokio::test]
async fn a_settlement_whose_answer_is_lost_is_found_among_transfers_of_the_same_amount() {
    let mut market = Market::metered(Layout::Single, &["--settle-wait", "300ms"]);
    let mut buyer = buyer(&market, Scheme::Upto);
    let lost = request("hello");
    let payment = buyer.sign(&lost).await;
    buyer.buy(&request("hello")).await;
    market.double.next(Step::Settle, [Fault::RefuseThenCharge("prose", Duration::from_secs(1))]);
    assert_eq!(buyer.send(&lost, &payment).await.refusal(), (503, "settlement_pending"));
    market.nodes[0].kill();
    eventually("it lands", async || market.double.charges().len() == 2).await;
    market.nodes[0].restart().unwrap();
    buyer.buy(&request("hello")).await;

    let node = &market.nodes[0];
    eventually("all are confirmed", async || {
        sales(node).iter().all(|it| it.on_chain == Some(true))
    })
    .await;
    let answer = buyer.send(&lost, &payment).await;
    assert_eq!(charge(&bundle(&lost, &answer)), USED);
    assert_eq!(header(&answer, "payment-response")["amount"], USED.to_string());
    assert!(market.double.charges().contains(&vin_tests::metered::settlement(&answer.json)));
    assert_eq!((market.tally(), market.double.gained()), ((3, 3), 3 * USED));
}

#[tokio::test]
async fn a_cancelled_permit_is_not_taken_for_paid_by_another_transfer() {
    let market = Market::metered(Layout::Single, &["--settle-wait", "300ms"]);
    let mut buyer = buyer(&market, Scheme::Upto);
    buyer.buy(&request("hello")).await;
    let request = request("hello");
    let payment = buyer.sign(&request).await;
    market.double.script(|step| if step == Step::Settle { Fault::Fail } else { Fault::None });
    assert_eq!(buyer.send(&request, &payment).await.status, 503);
    market.double.cancel(&payment.transfer);
    let is_refused = async || sales(&market.nodes[0]).iter().any(|it| it.state == State::Refused);
    eventually("it is refused", is_refused).await;
    assert_eq!(buyer.send(&request, &payment).await.refusal(), (402, "authorization_voided"));
}

#[tokio::test]
async fn a_permit_for_other_terms_is_refused_and_its_nonce_may_be_hex() {
    let market = Market::metered(Layout::Single, &[]);
    let mut buyer = buyer(&market, Scheme::Upto);
    let request = request("hello");
    let payment = buyer.sign(&request).await;
    let other = json!(Address::repeat_byte(9));
    for (at, value, expected) in [
        ("/permitted/amount", json!("1044"), (402, "permit2_amount_mismatch")),
        ("/permitted/token", other.clone(), (402, "invalid_payment_requirements")),
        ("/spender", other.clone(), (402, "invalid_permit2_spender")),
        ("/witness/to", other, (402, "invalid_exact_evm_payload_recipient_mismatch")),
        ("/deadline", json!("5"), (402, "invalid_exact_evm_payload_authorization_valid_before")),
        ("/nonce", json!(7), (400, "invalid_payment")),
        ("/nonce", json!(payment.transfer.nonce), (200, "")),
    ] {
        let sent = BASE64_STANDARD.decode(&payment.header_value).unwrap();
        let mut sent: Value = serde_json::from_slice(&sent).unwrap();
        *sent["payload"]["permit2Authorization"].pointer_mut(at).unwrap() = value;
        let mut changed = payment.clone();
        changed.header_value = BASE64_STANDARD.encode(sent.to_string());
        assert_eq!(buyer.send(&request, &changed).await.refusal(), expected, "{at}");
    }
    assert_eq!(market.tally(), (1, 1));
}

#[tokio::test]
async fn a_spent_permit_is_not_taken_for_cancelled_while_the_logs_are_late() {
    let market = Market::metered(Layout::Single, &["--settle-wait", "300ms"]);
    let (mut buyer, request) = (buyer(&market, Scheme::Upto), request("hello"));
    let payment = buyer.sign(&request).await;
    market.double.delay_logs(true);
    market.double.next(Step::Settle, [Fault::ChargeThenFail]);
    assert_eq!(buyer.send(&request, &payment).await.refusal(), (503, "settlement_pending"));
    market.double.delay_logs(false);
    eventually("it is delivered", async || buyer.send(&request, &payment).await.status == 200)
        .await;
    assert_eq!(market.tally(), (1, 1));
}

#[tokio::test]
async fn a_nonce_that_the_payer_spends_on_a_transfer_of_its_own_buys_nothing() {
    let market = Market::metered(Layout::Single, &["--settle-wait", "300ms"]);
    let (mut buyer, request) = (buyer(&market, Scheme::Upto), request("hello"));
    let payment = buyer.sign(&request).await;
    market.double.script(|step| if step == Step::Settle { Fault::Fail } else { Fault::None });
    assert_eq!(buyer.send(&request, &payment).await.status, 503);
    let mut cheap = payment.transfer;
    cheap.amount = Amount::from_units(1);
    market.double.pull(cheap);
    market.double.skip(700);
    let is_refused = async || sales(&market.nodes[0]).iter().any(|it| it.state == State::Refused);
    eventually("it is refused", is_refused).await;
}
