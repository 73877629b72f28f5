//! The payment header as a seller reads it, and the 402 challenge as a buyer does.

use std::sync::LazyLock;

use axum::http::HeaderMap;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};
use vin_x402::{
    Address, Amount, Channel, Network, PAYMENT_REQUIRED, Payer, Payment, Policy, Quote, Scheme,
    SignedPayment, Token,
};

use crate::{NOW, assert_printable, bytes};

const LIMIT: Amount = Amount::from_units(5000);
const PAY_TO: Address = Address::repeat_byte(0xab);

const SCHEMES: [Scheme; 3] = [Scheme::Exact, Scheme::Upto, Scheme::BatchSettlement];
static PAYER: LazyLock<Payer> = LazyLock::new(|| Payer::from_hex(&"07".repeat(32)).unwrap());
static TOKEN: LazyLock<Token> = LazyLock::new(|| Token::usdc(Network::BASE_SEPOLIA).unwrap());

pub(crate) fn challenge_seeds() -> Vec<Vec<u8>> {
    let offer = |network: &str, amount_key: &str, amount: &str| {
        json!({
            "scheme": "exact", "network": network, amount_key: amount, "asset": TOKEN.address, "payTo": PAY_TO,
            "maxTimeoutSeconds": 60, "extra": {"name": TOKEN.name, "version": "2", "assetTransferMethod": "eip3009"},
        })
    };
    let v2 = json!({
        "x402Version": 2, "accepts": (["9000", "1000"].map(|amount| offer("eip155:84532", "amount", amount))),
        "resource": {"url": "https://node.example"}, "extensions": {"payment-identifier": {"info": {"required": true}}},
    });
    let v1 =
        json!({"x402Version": 1, "accepts": [offer("base-sepolia", "maxAmountRequired", "1000")]});
    let state =
        json!({"channelId": PAY_TO.into_word(), "balance": "9", "chargedCumulativeAmount": "1"});
    let metered = [
        ("upto", json!({"assetTransferMethod": "permit2", "facilitatorAddress": PAY_TO})),
        (
            "batch-settlement",
            json!({"receiverAuthorizer": PAY_TO, "withdrawDelay": 900, "minDeposit": "5000", "channelState": state}),
        ),
    ];
    let metered = metered.map(|(scheme, extra)| {
        let mut offer = offer("eip155:84532", "amount", "1000");
        offer["scheme"] = scheme.into();
        offer["extra"] = extra;
        json!({"x402Version": 2, "accepts": [offer]})
    });
    [v2, v1].iter().chain(&metered).map(bytes).collect()
}

fn sign(quote: &Quote) -> SignedPayment {
    if quote.scheme() == Scheme::BatchSettlement {
        let mut channel: Channel = PAYER.open(quote).unwrap();
        assert!(channel.config.withdraw_delay <= 7 * 86_400);
        return PAYER.sign_voucher(quote, &mut channel, LIMIT, NOW).unwrap();
    }
    let mut signed = PAYER.sign(quote, NOW).unwrap();
    let is_approved = PAYER.approve(&mut signed, quote.token(), 0).is_ok();
    assert_eq!(is_approved, quote.scheme() == Scheme::Upto);
    signed
}

/// The input is a version 1 body and, in base64, a version 2 header.
pub(crate) fn challenge(input: &[u8]) -> bool {
    SCHEMES.map(|scheme| pays(input, scheme)).contains(&true)
}

fn pays(input: &[u8], scheme: Scheme) -> bool {
    let policy = Policy::usdc(LIMIT).scheme(scheme);
    let headers =
        HeaderMap::from_iter([(PAYMENT_REQUIRED, STANDARD.encode(input).try_into().unwrap())]);
    let quote = match (policy.select(&headers, b""), policy.select(&HeaderMap::new(), input)) {
        (Ok(quote), Ok(_)) => quote,
        (header, body) => {
            let error = header.unwrap_err();
            assert_printable(&error.to_string());
            assert_eq!(error, body.unwrap_err());
            return false;
        }
    };
    let signed = sign(&quote);
    assert_eq!(signed.scheme, scheme);
    let transfer = signed.transfer;
    assert!(transfer.amount <= LIMIT && signed.valid_before <= NOW + 600);
    assert_eq!((transfer.amount, transfer.pay_to), (quote.amount(), quote.pay_to()));
    assert_eq!(Some(transfer.asset), Token::usdc(transfer.network).map(|token| token.address));

    // A seller gets its own words back, and may have written some that ours would refuse.
    if let Ok(payment) = Payment::parse_among(signed.header_value.as_bytes(), &[scheme]) {
        assert!(payment.is_signed_by_payer(quote.token()) && payment.nonce() == transfer.nonce);
        return true;
    }
    false
}

pub(crate) fn payment_seeds() -> Vec<Vec<u8>> {
    let pay = |challenge: Vec<u8>| {
        let select =
            |scheme| Policy::usdc(LIMIT).scheme(scheme).select(&HeaderMap::new(), &challenge).ok();
        STANDARD.decode(sign(&SCHEMES.into_iter().find_map(select).unwrap()).header_value).unwrap()
    };
    challenge_seeds().into_iter().map(pay).collect()
}

/// The input is the header, both before and after base64.
pub(crate) fn payment(input: &[u8]) -> bool {
    let read = |header: &[u8]| {
        Payment::parse_among(header, &SCHEMES)
            .inspect_err(|error| assert_printable(&error.to_string()))
            .ok()
    };
    read(input);
    let Some(payment) = read(STANDARD.encode(input).as_bytes()) else { return false };
    if !payment.is_signed_by_payer(&TOKEN) {
        return false;
    }
    assert!(
        !payment.is_signed_by_payer(&Token::usdc(Network::BASE).unwrap()),
        "it holds on another chain"
    );
    let json: Value = serde_json::from_slice(input).unwrap_or_default();
    if let Some(terms @ Value::Object(_)) = json.pointer("/payload/authorization")
        && Payment::parse(STANDARD.encode(input).as_bytes()).is_ok()
        && payment.payer() == PAYER.address()
    {
        let number = |name: &str| {
            let text = terms[name].as_str().unwrap();
            text.strip_prefix("0x")
                .map_or_else(|| text.parse(), |hex| u64::from_str_radix(hex, 16))
                .unwrap()
        };
        assert_eq!(["value", "validAfter", "validBefore"].map(number), [1000, 0, NOW + 60]);
        assert_eq!(serde_json::from_value::<Address>(terms["to"].clone()).unwrap(), PAY_TO);
    }
    true
}
