//! Tariffs, `upto`, `batch-settlement` and paid streams.

mod buyer;
mod chain;
mod claims;
mod streaming;
mod tariffs;
mod upto;
mod vouchers;

use serde_json::{Value, json};
use vin_tests::binaries::vin_verify;
use vin_tests::facilitator::market::{Market, unclaimed};
use vin_tests::facilitator::payer;
use vin_tests::metered::Buyer;
use vin_tests::node::Answer;
use vin_x402::Scheme;

const WRONG_TOTAL: &str = "invalid_batch_settlement_evm_cumulative_amount_mismatch";

fn buyer(market: &Market, scheme: Scheme) -> Buyer {
    Buyer::new(&market.nodes[0], payer(0), scheme)
}

fn by_voucher(market: &Market) -> Buyer {
    buyer(market, Scheme::BatchSettlement)
}

fn bundle(request: &Value, answer: &Answer) -> Value {
    assert_eq!(answer.status, 200, "{}", answer.text);
    let mut bundle = answer.json.clone();
    bundle["request"] = request.clone();
    bundle
}

/// What a bundle was charged, which must follow from its tariff.
fn charge(bundle: &Value) -> u128 {
    let verdict = vin_verify(bundle, &["--require", "charge"]);
    assert_eq!(verdict["valid"], true, "{verdict}");
    vin_tests::metered::settlement(bundle).transfer.amount.units()
}

fn header(answer: &Answer, name: &str) -> Value {
    use base64::prelude::{BASE64_STANDARD, Engine};
    let Some(header) = answer.headers.get(name) else { return json!(null) };
    serde_json::from_slice(&BASE64_STANDARD.decode(header).unwrap()).unwrap()
}
