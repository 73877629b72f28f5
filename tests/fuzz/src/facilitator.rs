//! A facilitator's reply, as a seller reads it.

// A link to vin-x402's source, which reads a reply only within a sale.
mod reply;

use http::StatusCode;
use serde_json::{Value, json};
use vin_x402::B256;

use self::reply::{Failure, SettleReply, VerifyReply};
use crate::bytes;

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let hash = B256::repeat_byte(7);
    let replies = [
        json!({"isValid": true}),
        json!({"isValid": false, "invalidReason": "insufficient_funds"}),
        json!({"success": true, "transaction": hash}),
        json!({"success": false, "transaction": "", "errorReason": "invalid_signature"}),
        json!({"success": false, "transaction": hash, "errorType": "invalid_request", "correlationId": "a-1"}),
    ];
    replies.iter().map(bytes).collect()
}

/// Only a stated success passes, a transaction that was named leaves doubt, and no prose is kept.
pub(crate) fn run(input: &[u8]) -> bool {
    for status in [StatusCode::OK, StatusCode::BAD_REQUEST, StatusCode::BAD_GATEWAY] {
        let failure = Failure::foreign(status, input);
        assert_plain(&failure);
        assert!(!failure.is_refusal(), "a reply that is not x402's blames the buyer");
    }
    let Ok(stated @ Value::Object(_)) = serde_json::from_slice(input) else { return false };
    let verified = serde_json::from_slice(input).map(VerifyReply::meaning);
    match &verified {
        Ok(Ok(())) => assert_eq!(stated["isValid"], true),
        Ok(Err(failure)) => assert_plain(failure),
        Err(_) => {}
    }
    let settled = serde_json::from_slice(input).map(SettleReply::meaning);
    match &settled {
        Ok(Ok(hash)) => {
            assert_eq!(stated["success"], true);
            assert!(!hash.is_zero());
        }
        Ok(Err(failure)) => {
            assert_plain(failure);
            let is_named = stated["transaction"].as_str().is_some_and(|name| !name.is_empty());
            assert!(failure.leaves_doubt() || !is_named, "a transaction is forgotten");
        }
        Err(_) => {}
    }
    verified.is_ok() || settled.is_ok()
}

/// A URL, which may hold a key, has characters that neither a code nor our own words have.
#[track_caller]
fn assert_plain(Failure { detail, .. }: &Failure) {
    let is_plain = |letter: char| letter.is_ascii_alphanumeric() || " _-()".contains(letter);
    assert!(detail.chars().all(is_plain), "a facilitator's prose is in {detail:?}");
}
