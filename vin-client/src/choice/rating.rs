//! What the valid rounds of all pinned challengers say of one offer.

use std::collections::{HashMap, VecDeque};

use serde::Deserialize;
use vin_buyer::BaseUrl;
use vin_core::{Check, Digest, NodeKey};

/// A small model may fail every task and still be the one that was asked for.
const LEAST_MERIT: f64 = 0.1;

/// The members of a result that a buyer reads.
#[derive(Deserialize)]
pub(super) struct NodeResult {
    pub(super) url: BaseUrl,
    /// A result without one says nothing about any key.
    pub(super) node_pubkey: NodeKey,
    sent: u64,
    receipts_valid: u64,
    confidence: f64,
    pub(super) model: Option<String>,
    model_check: Option<Check>,
}

pub(super) struct Round {
    /// Of its score.
    pub(super) hash: Digest,
    pub(super) valid_until: u64,
    /// The best first.
    results: Vec<NodeResult>,
    index_by_key: HashMap<NodeKey, usize>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Rating {
    pub(crate) model_check: Check,
    /// The mean over the rounds that challenged it.
    pub(crate) confidence: f64,
    /// From 0 to 1: its confidence, lowered for each challenge without a valid receipt.
    pub(super) quality: f64,
    /// Of the round that expires last.
    pub(super) valid_until: u64,
}

impl Round {
    pub(super) fn new(
        hash: Digest,
        valid_until: u64,
        results: impl Iterator<Item = NodeResult>,
    ) -> Self {
        let results: Vec<_> = results.filter(|result| result.sent > 0).collect();
        let index_by_key =
            results.iter().enumerate().map(|(index, it)| (it.node_pubkey, index)).collect();
        Self { hash, valid_until, results, index_by_key }
    }

    /// Those whose URL signed a receipt under their key.
    pub(super) fn proved(&self) -> impl Iterator<Item = &NodeResult> {
        self.results.iter().filter(|result| result.receipts_valid > 0)
    }

    fn result(&self, key: NodeKey) -> Option<&NodeResult> {
        self.results.get(*self.index_by_key.get(&key)?)
    }
}

impl NodeResult {
    /// A check is of one model, and says nothing about the node's others.
    fn check_of(&self, model: &str) -> Option<Check> {
        self.model_check
            .filter(|it| *it != Check::NotChecked && self.model.as_deref() == Some(model))
    }
}

impl Rating {
    /// Each challenger's rounds are newest first. Its latest finding counts, and one mismatch
    /// outweighs the other challengers' matches.
    pub(super) fn of(challengers: &[&VecDeque<Round>], key: NodeKey, model: &str) -> Option<Self> {
        let finding = |rounds: &&VecDeque<Round>| {
            rounds.iter().find_map(|round| round.result(key)?.check_of(model))
        };
        let findings: Vec<_> = challengers.iter().filter_map(finding).collect();
        let model_check = [Check::Fail, Check::Pass].into_iter().find(|it| findings.contains(it));
        let rounds = challengers.iter().copied().flatten();
        let found: Vec<_> = rounds.filter_map(|round| Some((round, round.result(key)?))).collect();
        let mean = |figure: fn(&NodeResult) -> f64| {
            found.iter().map(|(_, result)| figure(result).clamp(0.0, 1.0)).sum::<f64>()
                / found.len() as f64
        };
        let confidence = mean(|result| result.confidence);
        let answered = mean(|result| result.receipts_valid as f64 / result.sent as f64);
        Some(Self {
            valid_until: found.iter().map(|(round, _)| round.valid_until).max()?,
            model_check: model_check.unwrap_or(Check::NotChecked),
            confidence,
            quality: confidence.max(LEAST_MERIT) * answered.max(LEAST_MERIT),
        })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    const KEY: NodeKey = NodeKey::from_bytes([1; 32]);

    fn rounds(checks: &[&str]) -> VecDeque<Round> {
        let round = |check| {
            let result = json!({
                "url": "https://a.example", "node_pubkey": KEY, "sent": 4, "receipts_valid": 2,
                "confidence": 0.5, "model": "m", "model_check": check,
            });
            Round::new(Digest::of(""), 9, NodeResult::deserialize(result).into_iter())
        };
        checks.iter().map(round).collect()
    }

    fn check(challengers: &[&[&str]], model: &str) -> Check {
        let all: Vec<_> = challengers.iter().map(|checks| rounds(checks)).collect();
        Rating::of(&Vec::from_iter(&all), KEY, model).unwrap().model_check
    }

    #[test]
    fn a_round_that_could_not_check_a_node_does_not_clear_it() {
        assert_eq!(check(&[&["not_checked", "fail", "pass"]], "m"), Check::Fail);
        assert_eq!(check(&[&["pass", "fail"]], "m"), Check::Pass);
    }

    #[test]
    fn one_challengers_mismatch_outweighs_anothers_match() {
        assert_eq!(check(&[&["pass"], &["fail"]], "m"), Check::Fail);
        assert_eq!(check(&[&["pass"], &["not_checked"]], "m"), Check::Pass);
    }

    #[test]
    fn a_match_is_of_one_model_and_one_key() {
        assert_eq!(check(&[&["pass"]], "other"), Check::NotChecked);
        assert_eq!(Rating::of(&[&rounds(&["pass"])], NodeKey::from_bytes([2; 32]), "m"), None);
        assert_eq!(Rating::of(&[&rounds(&["pass"])], KEY, "m").unwrap().quality, 0.25);
    }
}
