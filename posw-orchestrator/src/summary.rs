//! From results to the figures that a score signs.
//!
//! Latency percentiles are taken over answered requests, by nearest rank, to 0.1% and then in whole
//! milliseconds. Latency includes the waits that a node asks for with 429 or 503.

use std::cmp::Ordering;

use anyhow::Result;
use hdrhistogram::Histogram;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};
use vin_core::posw::{ResultProof, merkle};
use vin_core::{Check, Digest};
use vin_x402::{Address, Amount, Network};

use crate::evidence::Fingerprint;
use crate::node_result::{NodeResult, Status};
use crate::plan::Plan;
use crate::results::KeyGroup;
use crate::rules::Money;
use crate::stats::{confidence, rate, total};
use crate::tally::Counts;
use crate::{format1, grouping};

/// The members of a score that an audit computes again.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Figures {
    pub(crate) round_id: String,
    pub(crate) issued_at: u64,
    pub(crate) nodes_tested: usize,
    pub(crate) nodes_untested: usize,
    pub(crate) confidence: f64,
    pub(crate) signals: Signals,
    pub(crate) challenges: Counts,
    pub(crate) challenges_untested: u64,
    pub(crate) spending: Spending,
    pub(crate) round_hash: Digest,
    pub(crate) evidence_hash: Digest,
    pub(crate) evidence_lines: u64,
    pub(crate) results_root: Digest,
    pub(crate) results_count: usize,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Signals {
    pub(crate) completion_rate: f64,
    pub(crate) latency_p50_ms: u64,
    pub(crate) latency_p90_ms: u64,
    pub(crate) latency_p99_ms: u64,
    pub(crate) receipt_valid_rate: f64,
    pub(crate) answer_correct_rate: f64,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Spending {
    pub(crate) network: Network,
    pub(crate) asset: Address,
    pub(crate) decimals: u8,
    /// Acknowledged in a signed receipt, or seen on the chain.
    pub(crate) spent: Amount,
    /// Authorized, and not known to be spent.
    pub(crate) at_risk: Amount,
}

pub(crate) struct Summary {
    pub(crate) figures: Figures,
    /// Best first.
    pub(crate) results: Vec<NodeResult>,
    /// In microseconds.
    pub(crate) latencies: Histogram<u64>,
}

impl Summary {
    pub(crate) fn of(plan: &Plan, groups: Vec<KeyGroup>, evidence: &Fingerprint) -> Result<Self> {
        let tested = |group: &&KeyGroup| group.results.iter().any(|result| result.counts.sent > 0);
        let (nodes, nodes_tested) = (groups.len(), groups.iter().filter(tested).count());
        let mut latencies = Histogram::new(3)?;
        groups
            .iter()
            .flat_map(|group| &group.latencies)
            .try_for_each(|latency| latencies.record(*latency))?;
        let millis = |quantile| latencies.value_at_quantile(quantile).saturating_add(500) / 1_000;

        let mut results: Vec<_> = groups.into_iter().flat_map(|group| group.results).collect();
        rank(&mut results, if plan.rules.is_format_1() { format1::by_merit } else { by_merit });
        grouping::mark(&mut results);
        let leaf = |result| serde_json::to_value(result).map(|result| ResultProof::leaf(&result));
        let leaves = results.par_iter().map(leaf).collect::<Result<Vec<_>, _>>()?;
        let mut all = Counts::default();
        results.iter().for_each(|result| all += result.counts);
        let Money { network, asset, decimals, .. } = plan.rules.money;
        let sum = |amount: fn(&NodeResult) -> Amount| total(results.iter().map(amount));
        let figures = Figures {
            round_id: plan.round.round_id().to_owned(),
            issued_at: plan.round.issued_at(),
            nodes_tested,
            nodes_untested: nodes - nodes_tested,
            confidence: confidence(all.passed, all.sent),
            signals: Signals {
                completion_rate: rate(all.completed, all.sent),
                latency_p50_ms: millis(0.5),
                latency_p90_ms: millis(0.9),
                latency_p99_ms: millis(0.99),
                receipt_valid_rate: rate(all.receipts_valid, all.completed),
                answer_correct_rate: rate(all.answers_correct, all.answers_graded),
            },
            challenges: all,
            challenges_untested: results
                .iter()
                .flat_map(|node| node.untested.values())
                .map(|why| why.count)
                .sum(),
            spending: Spending {
                network,
                asset,
                decimals,
                spent: sum(|it| it.spent),
                at_risk: sum(|it| it.at_risk),
            },
            round_hash: plan.hash,
            evidence_hash: evidence.hash(),
            evidence_lines: evidence.lines,
            results_root: merkle::root(&leaves),
            results_count: leaves.len(),
        };
        Ok(Self { figures, results, latencies })
    }

    /// `nodes.json`: an array with one result on each line.
    pub(crate) fn results_file(&self) -> Result<String> {
        let lines =
            self.results.par_iter().map(serde_json::to_string).collect::<Result<Vec<_>, _>>()?;
        Ok(format!("[\n{}\n]\n", lines.join(",\n")))
    }
}

fn rank(results: &mut [NodeResult], by_merit: Merit) {
    results.sort_by(|one, other| order(one, other, by_merit));
    for (result, rank) in results.iter_mut().zip(1..) {
        result.rank = (result.counts.sent > 0).then_some(rank);
    }
}

type Merit = fn(&NodeResult, &NodeResult) -> Ordering;

/// The order of the ranks.
pub(crate) fn best_first(one: &NodeResult, other: &NodeResult) -> Ordering {
    order(one, other, by_merit)
}

fn order(one: &NodeResult, other: &NodeResult, by_merit: Merit) -> Ordering {
    let class = |result: &NodeResult| {
        let model = match result.model_check() {
            Check::Pass => 0,
            Check::NotChecked => 1,
            Check::Fail => 2,
        };
        (result.status.max(Status::Partial), model)
    };
    let latency = |result: &NodeResult| result.latency_p50_us.unwrap_or(u64::MAX);
    (class(one).cmp(&class(other)))
        .then_with(|| by_merit(one, other))
        .then_with(|| latency(one).cmp(&latency(other)))
        .then_with(|| one.url.as_str().cmp(other.url.as_str()))
}

/// The better comes first. Each count comes before the speed that is measured over it, so that
/// leaving out a slow answer gains nothing.
fn by_merit(one: &NodeResult, other: &NodeResult) -> Ordering {
    let merit = |result: &NodeResult| {
        let burst = result.burst().map(|it| (it.passed, it.answers_per_second));
        (result.counts.passed, result.counts.completed, burst.unwrap_or_default())
    };
    merit(other).partial_cmp(&merit(one)).unwrap_or(Ordering::Equal)
}
