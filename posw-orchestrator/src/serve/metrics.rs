//! Prometheus metrics about rounds.

use std::sync::atomic::AtomicU64;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

use super::node_metrics::NodeMetrics;
use crate::summary::{Figures, Summary};

type Counters = Family<[(&'static str, String); 1], Counter>;
type Reading = fn(&Figures) -> f64;

const GAUGES: [(&str, &str, Reading); 12] = [
    ("last_round_timestamp_seconds", "When the last round started", |it| it.issued_at as f64),
    ("nodes_tested", "Nodes tested in the last round", |it| it.nodes_tested as f64),
    ("nodes_untested", "Nodes left untested in the last round", |it| it.nodes_untested as f64),
    ("confidence", "The last round's confidence", |it| measured(it.challenges.sent, it.confidence)),
    ("completion_rate", "Answered in time, of those sent", |it| {
        measured(it.challenges.sent, it.signals.completion_rate)
    }),
    ("receipt_valid_rate", "Valid receipts, of those answered", |it| {
        measured(it.challenges.completed, it.signals.receipt_valid_rate)
    }),
    ("answer_correct_rate", "Correct answers, of those graded", |it| {
        measured(it.challenges.answers_graded, it.signals.answer_correct_rate)
    }),
    ("latency_p50_seconds", "The last round's median latency", |it| {
        seconds(it, it.signals.latency_p50_ms)
    }),
    ("latency_p90_seconds", "Its 90th percentile", |it| seconds(it, it.signals.latency_p90_ms)),
    ("latency_p99_seconds", "Its 99th percentile", |it| seconds(it, it.signals.latency_p99_ms)),
    ("spent_units", "Spent in the last round, in the token's smallest units", |it| {
        it.spending.spent.units() as f64
    }),
    ("at_risk_units", "Authorized in it, and not known to be spent", |it| {
        it.spending.at_risk.units() as f64
    }),
];

pub(super) struct Metrics {
    registry: Registry,
    rounds: Counters,
    challenges: Counters,
    latest: [(Gauge<f64, AtomicU64>, Reading); GAUGES.len()],
    pub(super) list_errors: Counter,
    pub(super) unpublished: Gauge,
    pub(super) nodes: NodeMetrics,
}

impl Metrics {
    pub(super) fn new() -> Self {
        let mut registry = Registry::with_prefix("posw");
        let latest =
            GAUGES.map(|(name, help, reading)| (registered(&mut registry, name, help), reading));
        let nodes = NodeMetrics::default();
        registry.register_collector(Box::new(nodes.clone()));
        Self {
            nodes,
            rounds: registered(&mut registry, "rounds", "Rounds, by outcome"),
            challenges: registered(
                &mut registry,
                "challenges",
                "Challenges, as passed or by the cause that they were not",
            ),
            list_errors: registered(
                &mut registry,
                "node_list_errors",
                "Times that the node list could not be read",
            ),
            unpublished: registered(
                &mut registry,
                "scores_unpublished",
                "Scores that wait for the PDS",
            ),
            latest,
            registry,
        }
    }

    pub(super) fn show(&self, figures: &Figures) {
        for (gauge, reading) in &self.latest {
            gauge.set(reading(figures));
        }
    }

    pub(super) fn round_completed(&self, summary: &Summary) {
        self.show(&summary.figures);
        count(&self.rounds, "completed", 1);
        count(&self.challenges, "passed", summary.figures.challenges.passed);
        for (cause, reason) in
            summary.results.iter().flat_map(|result| result.failures.iter().chain(&result.untested))
        {
            count(&self.challenges, cause.code(), reason.count);
        }
    }

    pub(super) fn round_failed(&self) {
        count(&self.rounds, "failed", 1);
    }

    pub(super) fn encode(&self) -> Result<String, std::fmt::Error> {
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &self.registry).map(|()| text)
    }
}

/// NaN is how Prometheus says that there was nothing to measure.
fn measured(samples: u64, value: f64) -> f64 {
    if samples == 0 { f64::NAN } else { value }
}

fn seconds(figures: &Figures, millis: u64) -> f64 {
    measured(figures.challenges.completed, millis as f64 / 1e3)
}

fn registered<M: prometheus_client::registry::Metric + Clone + Default>(
    into: &mut Registry,
    name: &str,
    help: &str,
) -> M {
    let metric = M::default();
    into.register(name, help, metric.clone());
    metric
}

fn count(counters: &Counters, outcome: impl Into<String>, by: u64) {
    counters.get_or_create(&[("outcome", outcome.into())]).inc_by(by);
}
