//! Choosing an offer, signing it, and reading the header that results.
#![allow(clippy::unwrap_used, clippy::indexing_slicing)]

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::HeaderMap;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::{Value, json};
use vin_x402::{
    Address, Amount, Network, PAYMENT_REQUIRED, Payer, Payment, PaymentError, Policy, Quote,
    SelectError, SignedPayment, Token,
};

const NOW: u64 = 1_800_000_000;

fn usdc() -> Token {
    Token::usdc(Network::BASE).unwrap()
}

fn policy() -> Policy {
    Policy::usdc(Amount::from_units(1_000))
}

fn offer(changes: Value) -> Value {
    let mut offer = json!({
        "scheme": "exact", "network": "eip155:8453", "amount": "1000", "asset": usdc().address,
        "payTo": Address::repeat_byte(0xab), "maxTimeoutSeconds": 300, "extra": { "name": "USD Coin", "version": "2" },
    });
    offer.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    offer
}

fn select_from(policy: &Policy, challenge: &Value) -> Result<Quote, SelectError> {
    let header = STANDARD.encode(challenge.to_string()).parse().unwrap();
    policy.select(&HeaderMap::from_iter([(PAYMENT_REQUIRED, header)]), b"")
}

fn select(policy: &Policy, offers: &[Value]) -> Result<Quote, SelectError> {
    select_from(policy, &json!({ "x402Version": 2, "accepts": offers }))
}

fn sign(quote: &Quote) -> SignedPayment {
    Payer::from_hex(&"11".repeat(32)).unwrap().sign(quote, NOW).unwrap()
}

fn decoded(payment: &SignedPayment) -> Value {
    serde_json::from_slice(&STANDARD.decode(&payment.header_value).unwrap()).unwrap()
}

fn good_payment() -> SignedPayment {
    sign(&select(&policy(), &[offer(json!({}))]).unwrap())
}

#[test]
fn a_signature_is_good_for_one_token_on_one_chain() {
    let signed = good_payment();
    let payment = Payment::parse(signed.header_value.as_bytes()).unwrap();
    assert_eq!((payment.payer(), payment.nonce()), (signed.transfer.payer, signed.transfer.nonce));
    assert!(payment.is_signed_by_payer(&usdc()));
    assert!(!payment.is_signed_by_payer(&Token::usdc(Network::BASE_SEPOLIA).unwrap()));
    assert_ne!(good_payment().transfer.nonce, signed.transfer.nonce);
}

#[test]
fn nothing_outside_the_policy_is_quoted() {
    for changes in [
        json!({ "network": "eip155:1" }),
        json!({ "asset": Address::repeat_byte(7) }),
        json!({ "scheme": "upto" }),
        json!({ "extra": { "assetTransferMethod": "permit2" } }),
        json!({ "extra": { "name": "USDC", "version": "2" } }),
        json!({ "amount": "-1" }),
        json!({ "payTo": "someone" }),
    ] {
        assert!(
            matches!(select(&policy(), &[offer(changes.clone())]), Err(SelectError::NotAllowed(_))),
            "{changes}"
        );
    }
    let dear = select(&policy(), &[offer(json!({ "amount": "1001" }))]).unwrap_err();
    assert_eq!(dear.to_string(), "the price is 0.001001, above the limit of 0.001");
    assert!(matches!(
        policy().select(&HeaderMap::new(), b"<html>"),
        Err(SelectError::NoChallenge(_))
    ));
}

#[test]
fn the_cheapest_allowed_offer_is_chosen_among_others() {
    let offers = [
        json!("junk"),
        offer(json!({ "amount": "5000" })),
        offer(json!({})),
        offer(json!({ "amount": "900" })),
    ];
    assert_eq!(select(&policy(), &offers).unwrap().amount(), Amount::from_units(900));
}

#[test]
fn any_token_can_be_allowed() {
    let token = Token::new("eip155:10".parse().unwrap(), Address::repeat_byte(7), "Other", "1", 18);
    let offers = [offer(json!({ "network": "eip155:10", "asset": token.address, "extra": null }))];
    let signed =
        sign(&select(&policy().allow(token.clone(), Amount::from_units(1_000)), &offers).unwrap());
    assert!(Payment::parse(signed.header_value.as_bytes()).unwrap().is_signed_by_payer(&token));
}

#[test]
fn a_seller_cannot_ask_for_a_long_lived_signature() {
    let year = [offer(json!({ "maxTimeoutSeconds": 31_536_000 }))];
    assert_eq!(sign(&select(&policy(), &year).unwrap()).valid_before, NOW + 600);
    let signed = sign(&select(&policy().max_validity(Duration::from_secs(9)), &year).unwrap());
    assert_eq!(decoded(&signed)["payload"]["authorization"]["validBefore"], (NOW + 9).to_string());
}

#[test]
fn a_version_1_challenge_is_paid_in_version_1() {
    let offer =
        offer(json!({ "network": "base" })).to_string().replace("amount", "maxAmountRequired");
    let body = format!(r#"{{"x402Version": 1, "accepts": [{offer}]}}"#);
    let signed = sign(&policy().select(&HeaderMap::new(), body.as_bytes()).unwrap());
    assert_eq!(
        (signed.header_name.as_str(), &decoded(&signed)["network"]),
        ("x-payment", &json!("base"))
    );
    assert!(Payment::parse(signed.header_value.as_bytes()).unwrap().is_signed_by_payer(&usdc()));
}

#[test]
fn a_required_payment_identifier_is_supplied() {
    let extensions = json!({ "payment-identifier": { "info": { "required": true } } });
    let challenge =
        json!({ "x402Version": 2, "accepts": [offer(json!({}))], "extensions": extensions });
    let signed = sign(&select_from(&policy(), &challenge).unwrap());
    assert_eq!(
        decoded(&signed)["extensions"]["payment-identifier"]["info"]["id"],
        json!(signed.transfer.nonce)
    );
}

#[test]
fn a_saved_payment_comes_back_the_same_and_knows_its_format() {
    let signed = good_payment();
    let mut saved = json!(signed);
    assert_eq!(saved["pay_to"], format!("0x{}", "ab".repeat(20)));
    assert_eq!(serde_json::from_value::<SignedPayment>(saved.clone()).unwrap(), signed);
    saved["format"] = json!(3);
    assert!(
        serde_json::from_value::<SignedPayment>(saved)
            .unwrap_err()
            .to_string()
            .contains("newer release")
    );
}

#[test]
fn a_bad_key_is_not_quoted() {
    for key in ["12".repeat(31), "00".repeat(32), "zz".repeat(32)] {
        assert!(!Payer::from_hex(&key).unwrap_err().to_string().contains(&key));
    }
}

#[test]
fn a_malformed_header_names_its_fault() {
    for (pointer, value, cause) in [
        ("/x402Version", json!(3), "must be 2 or 1"),
        ("/accepted", json!(null), "needs `accepted`"),
        ("/payload/authorization/value", json!("0x3e8"), "whole number"),
        ("/payload/authorization/validBefore", json!(""), "whole number"),
        ("/payload/authorization/nonce", json!("0x01"), "payload"),
    ] {
        let mut payment = decoded(&good_payment());
        *payment.pointer_mut(pointer).unwrap() = value;
        let error = Payment::parse(STANDARD.encode(payment.to_string()).as_bytes()).unwrap_err();
        assert!(
            matches!(&error, PaymentError::Malformed(text) if text.contains(cause)),
            "{pointer}: {error}"
        );
    }
    assert!(Payment::parse(&[b'A'; 20_000]).unwrap_err().to_string().contains("longer than"));
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2_000, rng_seed: RngSeed::Fixed(402), failure_persistence: None, ..ProptestConfig::default()
    })]

    #[test]
    fn a_damaged_header_never_panics_and_never_verifies_as_another_payment(
        edits in prop::collection::vec((any::<prop::sample::Index>(), prop::option::of(0x20..0x7f_u8)), 1..4),
        noise in prop::collection::vec(any::<u8>(), 0..64),
    ) {
        static GOOD: std::sync::LazyLock<SignedPayment> = std::sync::LazyLock::new(good_payment);
        let mut json = STANDARD.decode(&GOOD.header_value).unwrap();
        for (place, byte) in edits {
            let at = place.index(json.len());
            json.splice(at..=at, byte);
        }
        if let Ok(payment) = Payment::parse(STANDARD.encode(&json).as_bytes()) && payment.is_signed_by_payer(&usdc()) {
            prop_assert_eq!((payment.payer(), payment.nonce()), (GOOD.transfer.payer, GOOD.transfer.nonce));
        }
prop_assert!(Payment::parse(&noise).is_err());
prop_assert!(Payment::parse(STANDARD.encode(&noise).as_bytes()).is_err());
        prop_assert!(policy().select(&HeaderMap::new(), &json).is_err());
    }
}
