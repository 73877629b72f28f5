//! A JSON-RPC endpoint's replies to questions about a payment.

use std::sync::LazyLock;

use alloy_primitives::{Bytes, U256, address, keccak256};
use serde_json::{Value, json};
use vin_x402::{Address, AuthorizationStatus, B256, Chain, ChainError, Network, Settlement};

use crate::loopback::{URL, answering};
use crate::{NOW, assert_printable, bytes};

const ASSET: Address = Address::repeat_byte(0xa1);
const PAYER: Address = Address::repeat_byte(0xa2);
const PAY_TO: Address = Address::repeat_byte(0xa3);
const NONCE: B256 = B256::repeat_byte(0xa4);
const HASH: B256 = B256::repeat_byte(0xa5);
const AMOUNT: B256 = B256::with_last_byte(200);
/// The contract through which an `upto` permit is settled.
const PROXY: Address = address!("0x4020A4f3b7b90ccA423B9fabCc0CE57C6C240002");
const SETTLE: &str =
    "settle(((address,uint256),uint256,uint256),uint256,address,(address,address,uint256),bytes)";

static CHAIN: LazyLock<Chain> = LazyLock::new(|| Chain::new(&URL).unwrap());

fn settlement(scheme: &str) -> Settlement {
    let settlement = json!({
        "network": Network::BASE, "asset": ASSET, "pay_to": PAY_TO, "amount": "200", "payer": PAYER,
        "nonce": NONCE, "transaction": HASH, "scheme": scheme,
    });
    serde_json::from_value(settlement).unwrap()
}

fn log(contract: Address, event: &str, subject: B256) -> Value {
    let topics = [keccak256(event), PAYER.into_word(), subject];
    json!({"address": contract, "topics": topics, "data": AMOUNT, "transactionHash": HASH})
}

/// The call that settles the permit, with an empty signature.
fn settling() -> Bytes {
    let [asset, payer, pay_to] = [ASSET, PAYER, PAY_TO].map(|address| address.into_word());
    let (none, offset) = (B256::ZERO, U256::from(320).into());
    let words = [asset, AMOUNT, NONCE, none, AMOUNT, payer, pay_to, none, none, offset, none];
    [&keccak256(SETTLE)[..4], &words.map(|word| word.0).concat()].concat().into()
}

/// Each is a question, and the results that show the payment, in their order.
pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let id = "0x2105";
    let block = json!({"number": "0x9", "timestamp": format!("{NOW:#x}")});
    let moved = log(ASSET, "Transfer(address,address,uint256)", PAY_TO.into_word());
    let used = log(ASSET, "AuthorizationUsed(address,bytes32)", NONCE);
    let exact = json!({"status": "0x1", "logs": [used, moved]});
    let upto = json!({"status": "0x1", "logs": [moved, log(PROXY, "Settled()", NONCE)]});
    let sent = json!({"input": settling()});
    let (is_spent, all_spent) = (B256::with_last_byte(1), B256::repeat_byte(0xff));
    let scripts = [
        json!({"ask": "exact", "results": [id, exact]}),
        json!({"ask": "upto", "results": [id, upto, sent, all_spent]}),
        json!({"ask": "authorization", "results": [id, block, is_spent, [used], exact]}),
        json!({"ask": "permit", "results": [id, block, all_spent, [moved], upto, sent]}),
    ];
    scripts.iter().map(bytes).collect()
}

async fn is_paid(question: &str) -> Result<bool, ChainError> {
    let transfer = settlement("exact").transfer;
    let status = match question {
        "exact" | "upto" => return CHAIN.confirms(&settlement(question)).await,
        "authorization" => CHAIN.usage(&transfer, NOW, NOW + 60).await?,
        _ => CHAIN.permit_usage(&transfer, NOW, NOW + 60).await?,
    };
    Ok(matches!(status, AuthorizationStatus::Paid(_)))
}

/// A payment is shown only by replies that name its token, its parties and its nonce.
pub(crate) fn run(input: &[u8]) -> bool {
    let Ok(script) = serde_json::from_slice::<Value>(input) else { return false };
    let (Some(question), Some(results)) = (script["ask"].as_str(), script["results"].as_array())
    else {
        return false;
    };
    // The server starts on the runtime, so it cannot start from within a call.
    LazyLock::force(&CHAIN);
    let replies = results.iter().map(|result| bytes(&json!({"result": result})));
    let answer = answering(replies, is_paid(question));
    let is_paid = answer.inspect_err(|error| assert_printable(&error.to_string())).unwrap_or(false);
    let said = script.to_string().to_lowercase();
    for part in [ASSET.as_slice(), PAYER.as_slice(), PAY_TO.as_slice(), NONCE.as_slice()] {
        assert!(!is_paid || said.contains(&hex::encode(part)), "paid, by {said}");
    }
    is_paid
}
