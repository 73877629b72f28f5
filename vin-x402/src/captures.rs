//! Recordings of the official packages, read in place from `$VIN_VECTORS`.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use http::HeaderMap;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::eip3009::{Authorization, Signed};
use crate::facilitator::SettleReply;
use crate::payment::Payload;
use crate::scheme::{self, Mismatch, Payable, Price};
use crate::wire;
use crate::{Amount, Network, PAYMENT_REQUIRED, Payer, Payment, PaymentPolicy, Resource, Token};

const PAY_TO: &str = "0x3C44CdDdB6a900fa2b585dd299e03d12FA4293BC";
const PRICE: Amount = Amount::from_units(1_000);

fn folder() -> PathBuf {
    let beside = || Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared/data");
    std::env::var_os("VIN_VECTORS").map_or_else(beside, PathBuf::from).join("x402")
}

fn capture(name: &str) -> Value {
    serde_json::from_slice(&std::fs::read(folder().join(name)).unwrap()).unwrap()
}

/// The entries of one list, from every capture.
fn all(list: &str) -> Vec<Value> {
    let names = std::fs::read_dir(folder())
        .unwrap()
        .map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let captures = names.filter(|name| name.ends_with(".json")).map(|name| capture(&name));
    captures.flat_map(|capture| capture[list].as_array().cloned().unwrap_or_default()).collect()
}

fn usdc() -> Token {
    Token::usdc(Network::BASE_SEPOLIA).unwrap()
}

fn exact(header: &Payment) -> &Signed {
    let Payload::Exact(signed) = &header.payload else { panic!("another scheme") };
    signed
}

fn accept(header: &Payment) -> Result<Arc<dyn Payable>, Mismatch> {
    let pay_to = PAY_TO.parse().unwrap();
    scheme::accept(header, Price { token: &usdc(), pay_to, amount: PRICE }, None)
}

#[test]
#[ignore = "needs the shared vectors"]
fn our_signature_is_the_one_that_viem_makes() {
    let vector = &capture("v2-chosen-nonce.json")["vector"];
    let authorization = Authorization::deserialize(&vector["authorization"]).unwrap();
    assert_eq!(json!(authorization.digest(&usdc())), vector["digest"]);
    let payer = Payer::from_hex("59c6995e998f97a5a0044966f0945389dc9e86dae88c7a8412f4603b6b78690d")
        .unwrap();
    let expected =
        json!({ "signature": vector["signature"], "authorization": vector["authorization"] });
    assert_eq!(json!(payer.authorize(authorization, &usdc())), expected);
}

#[test]
#[ignore = "needs the shared vectors"]
fn every_payment_that_was_served_is_read_and_matches() {
    let mut seen = [0, 0];
    for exchange in all("http").iter().filter(|exchange| exchange["response"]["status"] == 200) {
        for (name, seen) in ["payment-signature", "x-payment"].into_iter().zip(&mut seen) {
            let Some(header) = exchange["request"]["headers"][name].as_str() else { continue };
            let payment = Payment::parse(header.as_bytes()).unwrap();
            assert_eq!(json!(exact(&payment)), exchange["request"]["decoded"][name]["payload"]);
            assert_eq!(accept(&payment).err(), None);
            assert!(payment.is_signed_by_payer(&usdc()));
            *seen += 1;
        }
    }
    assert!(seen[0] > 3, "{seen:?}");
    assert!(seen[1] > 0, "{seen:?}");
}

#[test]
#[ignore = "needs the shared vectors"]
fn every_recorded_bad_payment_is_caught_without_a_facilitator() {
    let recorded = &capture("v2-bad-payments.json");
    let exchanges = recorded["http"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|exchange| exchange["response"]["status"] == 402);
    let headers: Vec<_> =
        exchanges.filter_map(|it| it["request"]["headers"]["payment-signature"].as_str()).collect();
    // The recording took a few seconds, and its well-timed payments were signed for sixty.
    let mut ends: Vec<u64> = headers
        .iter()
        .filter_map(|header| {
            Some(
                exact(&Payment::parse(header.as_bytes()).ok()?)
                    .authorization
                    .valid_before
                    .seconds(),
            )
        })
        .collect();
    ends.sort_unstable();
    let now = ends[ends.len() / 2] - 60;
    let is_good = |payment: Payment| {
        let covers =
            |validity: std::ops::Range<u64>| validity.start <= now && validity.end >= now + 30;
        accept(&payment).is_ok_and(|accepted| covers(accepted.validity()))
            && payment.is_signed_by_payer(&usdc())
    };
    assert!(headers.len() > 5);
    for header in headers {
        assert!(!Payment::parse(header.as_bytes()).is_ok_and(is_good), "{header}");
    }
}

#[test]
#[ignore = "needs the shared vectors"]
fn every_recorded_challenge_can_be_paid() {
    let (exchanges, mut seen) = (all("http"), [0, 0]);
    for response in exchanges.iter().map(|exchange| &exchange["response"]) {
        let header = response["headers"]["payment-required"].as_str();
        let v2 = header.map(|header| {
            (HeaderMap::from_iter([(PAYMENT_REQUIRED, header.parse().unwrap())]), String::new())
        });
        let v1 = response["body"]
            .get("accepts")
            .map(|_| (HeaderMap::new(), response["body"].to_string()));
        for (challenge, seen) in [v2, v1].into_iter().zip(&mut seen) {
            let Some((headers, body)) = challenge else { continue };
            let quote = PaymentPolicy::usdc(PRICE).select(&headers, body.as_bytes()).unwrap();
            assert_eq!((quote.amount(), quote.pay_to().to_string().as_str()), (PRICE, PAY_TO));
            *seen += 1;
        }
    }
    assert!(seen[0] > 10, "{seen:?}");
    assert!(seen[1] > 3, "{seen:?}");
}

#[test]
#[ignore = "needs the shared vectors"]
fn we_ask_the_facilitator_what_the_official_server_asks() {
    let expected = &capture("v2-chosen-nonce.json")["facilitator"][0]["request"];
    let payment = Payment::parse(wire::encode(&expected["paymentPayload"]).as_bytes()).unwrap();
    let resource = Resource::new("http://127.0.0.1:14021/v1/generate", "Text generation");
    let mut request: Value =
        serde_json::from_slice(&accept(&payment).unwrap().request(&resource, 60)).unwrap();
    request["paymentPayload"].as_object_mut().unwrap().remove("extensions");
    assert_eq!(&request, expected);
}

#[test]
#[ignore = "needs the shared vectors"]
fn only_a_recorded_expiry_counts_as_a_refusal() {
    let calls = all("facilitator");
    let replies =
        calls.iter().filter(|call| call["path"] == "/settle").map(|call| &call["response"]);
    let mut seen = [0; 3];
    for reply in replies.filter(|reply| reply["success"].is_boolean()) {
        let is_expiry =
            reply["errorReason"] == "invalid_exact_evm_payload_authorization_valid_before";
        match SettleReply::deserialize(reply).unwrap().meaning() {
            Ok(hash) if reply["success"] == true && reply["transaction"] == json!(hash) => {
                seen[0] += 1
            }
            Err(failure) if failure.is_refusal() && is_expiry => seen[1] += 1,
            Err(failure) if !failure.is_refusal() && !is_expiry => seen[2] += 1,
            meaning => panic!("{reply} was taken as {meaning:?}"),
        }
    }
    assert!(seen.iter().all(|count| *count > 0), "{seen:?}");
}

#[test]
#[ignore = "needs the shared vectors"]
fn extensions_are_declared_as_the_official_packages_declare_them() {
    let recorded = capture("v2-extensions.json");
    let mut expected = recorded["paymentRequired"]["extensions"].clone();
    let input = &mut expected["bazaar"]["schema"]["properties"]["input"]["properties"];
    input["method"]["enum"] = json!(["POST"]);
    input["bodyType"]["enum"] = json!(["json"]);
    let schema = input["body"].clone();
    let resource = Resource::new("", "").with_bazaar(
        json!({ "prompt": "hello" }),
        schema,
        json!({ "text": "..." }),
    );
    assert_eq!(serde_json::from_str::<Value>(resource.extensions.get()).unwrap(), expected);
    assert_eq!(
        Payment::parse(wire::encode(&recorded["paymentPayload"]).as_bytes()).unwrap().identifier,
        None
    );
}
