//! Proof-of-Swarm documents: a score, and the proof of one node's result.

use serde_json::Value;
use vin_core::posw::{ResultProof, Score};
use vin_core::{NodeKey, Verdict, link};

use crate::At;
use crate::malformed::schema_invalid;

const SCORE_CHECKS: [&str; 4] = [link::SCHEMA, link::TIME, link::SIGNATURE, link::SIGNER];
const PROOF_CHECKS: [&str; 5] =
    [link::SCHEMA, link::TIME, link::SIGNATURE, link::SIGNER, link::INCLUSION];

/// `signer` is the orchestrator's key, for a proof too.
pub(crate) fn verify(document: Value, signer: Option<NodeKey>, at: At) -> Verdict {
    if document.get("schema").is_some_and(|schema| schema == ResultProof::SCHEMA) {
        return match ResultProof::from_value(&document) {
            Ok(proof) => verify_proof(&proof, signer, at),
            Err(error) => schema_invalid(&PROOF_CHECKS, &error),
        };
    }
    match Score::from_value(document) {
        Ok(score) => verify_score(&SCORE_CHECKS, &score, signer, at),
        Err(error) => schema_invalid(&SCORE_CHECKS, &error),
    }
}

fn verify_score(
    checks: &[&'static str],
    score: &Score,
    signer: Option<NodeKey>,
    at: At,
) -> Verdict {
    let mut verdict = Verdict::new(checks);
    verdict.record(link::SCHEMA, Ok(()));
    if let At::Unix(now) = at {
        verdict.record(link::TIME, score.check_time(now));
    }
    verdict.record_signature(score.check_signature(), score.orchestrator_key(), signer);
    if verdict.signer().is_some() {
        verdict.note("the figures are the signer's word; `posw-orchestrator audit` checks them against the evidence");
    }
    verdict
}

fn verify_proof(proof: &ResultProof, signer: Option<NodeKey>, at: At) -> Verdict {
    let mut verdict = verify_score(&PROOF_CHECKS, proof.score(), signer, at);
    // A path to a root that nobody signed shows nothing.
    if verdict.signer().is_some()
        && verdict.record(link::INCLUSION, proof.check_inclusion()).is_some()
    {
        let [url, key, status, passed, sent, confidence] =
            ["url", "node_pubkey", "status", "passed", "sent", "confidence"].map(
                |name| match proof.result().get(name) {
                    Some(Value::String(text)) => text.escape_debug().collect(),
                    Some(Value::Number(number)) => number.to_string(),
                    _ => "unknown".to_owned(),
                },
            );
        let round = proof.score().round_id().escape_debug();
        let outcome = match status.as_str() {
            "untested" | "duplicate" => "was not tested".to_owned(),
            "partial" => format!(
                "was tested in part, and passed {passed} of {sent}; confidence {confidence}"
            ),
            _ => format!("passed {passed} of {sent}; confidence {confidence}"),
        };
        verdict.note(format!("in round {round}, {url} (key {key}) {outcome}"));
        let model = proof.result().get("model").and_then(Value::as_str).map(str::escape_debug);
        let finding = match proof.result().get("model_check").and_then(Value::as_str) {
            Some("pass") => "matches the signer's reference",
            Some("fail") => "DOES NOT MATCH the signer's reference",
            _ => "was not checked",
        };
        model.into_iter().for_each(|model| verdict.note(format!("its model, {model}, {finding}")));
    }
    verdict
}
