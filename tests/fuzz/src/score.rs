//! Scores, result proofs and rounds.

use std::sync::LazyLock;

use serde_json::{Value, json};
use vin_core::json::{canonical, parse};
use vin_core::posw::{ResultProof, Round, Score, merkle};
use vin_verify::At;

use crate::bundle::VERIFIER;
use crate::{NOW, bytes, key, same};

static RESULTS: LazyLock<[Value; 5]> = LazyLock::new(|| {
    [0, 1, 2, 3, 4].map(|n| json!({"url": format!("https://{n}.example"), "sent": 4, "passed": n, "confidence": 0.25}))
});
static SCORE: LazyLock<Score> = LazyLock::new(|| {
    let figures = json!({
        "round_id": "r1", "nodes_tested": 5, "confidence": 0.5, "signals": {"completion_rate": 1.0},
        "valid_until": NOW + 600, "results_count": 5,
        "results_root": merkle::root(&RESULTS.each_ref().map(ResultProof::leaf)),
    });
    Score::sign(figures.as_object().unwrap().clone(), key()).unwrap()
});

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let proof = |index| json!(ResultProof::new(SCORE.clone(), &*RESULTS, index));
    let task = json!({"task_id": "t1", "action_type": "generic", "policy_id": "G0_GENERIC_V1", "inputs": {}});
    let round = json!({"schema": Round::SCHEMA, "round_id": "r1", "issued_at": 1, "expires_at": 2, "tasks": [task]});
    [&json!(*SCORE), &proof(1), &proof(4), &round].map(bytes).into()
}

pub(crate) fn run(input: &[u8]) -> bool {
    let Ok(document) = parse(input) else { return false };
    if let Ok(round) = Round::from_value(document.clone()) {
        assert!(round.issued_at() < round.expires_at() && !round.tasks().is_empty());
        assert_eq!(
            Round::from_value(parse(&canonical(&document)).unwrap()).unwrap().hash(),
            round.hash()
        );
        return true;
    }
    // An orchestrator can sign any figures, so the path is followed whatever the signature says.
    let included =
        ResultProof::from_value(&document).is_ok_and(|proof| proof.check_inclusion().is_ok());
    let (verdict, bundle) =
        VERIFIER.verify_and_read(document.clone(), Some(key().public()), At::Unix(NOW));
    if !verdict.is_valid() || bundle.is_some() {
        return false;
    }
    if document["schema"] == ResultProof::SCHEMA {
        assert!(included);
        same(&document["score"], SCORE.as_json());
        same(&document["result"], &RESULTS[document["index"].as_f64().unwrap() as usize]);
    } else {
        same(&document, SCORE.as_json());
    }
    true
}
