//! Proof-of-Swarm documents.

use serde_json::Value;
use vin_core::posw::Score;
use vin_core::{NodeKey, Verdict};

use crate::At;
use crate::document::schema_invalid;

const CHECKS: [&str; 4] = ["schema", "time", "signature", "signer"];

pub(crate) fn is_posw(document: &Value) -> bool {
    document.get("schema").and_then(Value::as_str).is_some_and(|schema| schema.starts_with("posw."))
}

pub(crate) fn verify(document: Value, signer: Option<NodeKey>, at: At) -> Verdict {
    let score = match Score::from_value(document) {
        Ok(score) => score,
        Err(error) => return schema_invalid(&CHECKS, &error),
    };
    let mut verdict = Verdict::new(&CHECKS);
    verdict.record("schema", Ok(()));
    if let At::Unix(now) = at {
        verdict.record("time", score.check_time(now));
    }
    verdict.record_signature(score.check_signature(), score.orchestrator_key(), signer);
    verdict
}
