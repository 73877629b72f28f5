//! Scores and receipts as records.

use serde_json::{Value, json};

use super::Owner;
use crate::{Authority, Cid, Signed, receipt_uri};

fn score() -> Value {
    json!({
        "round_id": "r1", "nodes_tested": 3, "confidence": 0.1 + 0.2, "signals": {"completion_rate": 1e-7},
        "valid_until": 1_790_000_000, "orchestrator_pubkey": "key", "sig": "signature",
    })
}

#[test]
fn a_score_with_fractions_can_be_stored_and_comes_back_exactly() {
    let record = Signed::Score(score()).to_record(&"org.example.swarm".parse().unwrap()).unwrap();
    assert_eq!(record["$type"], "org.example.swarm.score");
    assert!(Cid::of_record(&record).is_ok());
    assert_eq!(Signed::from_record(&record), Ok(Some(Signed::Score(score()))));
}

#[test]
fn a_record_cannot_say_more_or_other_than_what_was_signed() {
    let genuine = Signed::Score(score()).to_record(&Authority::default()).unwrap();
    let twice = genuine["signed"].as_str().unwrap().replacen('{', "{\"confidence\":1,", 1);
    for (field, value) in [
        ("nodesTested", json!(300)),
        ("extra", json!(1)),
        ("signed", json!(twice)),
        ("format", json!("vin.record.v2")),
    ] {
        let mut record = genuine.clone();
        record[field] = value;
        assert!(Signed::from_record(&record).is_err(), "{field}");
    }
    assert_eq!(Signed::from_record(&super::note()), Ok(None));
}

#[test]
fn a_receipt_record_drops_unsigned_fields_and_is_found_by_key_and_nonce() {
    let receipt = Signed::Receipt(json!({
        "node_pubkey": "key", "nonce": "once", "policy_id": "P", "output_clean_hash": "00", "iat": 1, "sig": "signature",
        "prompt": "SECRET", "payment": {"type": "x402", "memo": "SECRET"},
    }));
    let (author, authority) = (Owner::new("author").did, Authority::default());
    let record = receipt.to_record(&authority).unwrap().to_string();
    assert!(record.contains("x402"));
    assert!(!record.contains("SECRET"));
    assert_eq!(receipt.uri(&author, &authority), receipt_uri(&author, &authority, "key", "once"));
}

#[test]
fn lexicons_take_the_chosen_authority() {
    for (name, json) in "org.example.swarm".parse::<Authority>().unwrap().lexicons().unwrap() {
        assert_eq!(serde_json::from_str::<Value>(&json).unwrap()["id"], name.as_str());
        assert!(!json.contains("com.example"));
    }
    assert!("vin".parse::<Authority>().unwrap_err().to_string().contains("reversed domain"));
}
