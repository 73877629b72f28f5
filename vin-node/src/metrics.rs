//! Prometheus metrics. Every label comes from a fixed set, so a caller cannot make them grow.

use std::sync::atomic::AtomicU64;
use std::time::{Duration, Instant};

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;
use vin_core::Verdict;
use vin_x402::{Amount, Observer, Outcome, Stage};

type Label = [(&'static str, &'static str); 1];
type Status = [(&'static str, u16); 1];
type Timings = Family<Label, Histogram, fn() -> Histogram>;

pub(crate) struct Metrics {
    registry: Registry,
    stages: Timings,
    routes: Timings,
    responses: Family<(Label, Status), Counter>,
    verdicts: Family<[(&'static str, String); 1], Counter>,
    payments: Family<Label, Counter>,
    payment_failures: Family<[(&'static str, &'static str); 2], Counter>,
    queue_depth: Gauge,
    unclaimed: Gauge<f64, AtomicU64>,
}

impl Metrics {
    pub(crate) fn new() -> Self {
        let timings = || {
            Timings::new_with_constructor(|| Histogram::new(exponential_buckets(0.000_25, 3.0, 13)))
        };
        let mut metrics = Self {
            registry: Registry::with_prefix("vin"),
            stages: timings(),
            routes: timings(),
            responses: Family::default(),
            verdicts: Family::default(),
            payments: Family::default(),
            payment_failures: Family::default(),
            queue_depth: Gauge::default(),
            unclaimed: Gauge::default(),
        };
        let Self {
            registry,
            stages,
            routes,
            responses,
            verdicts,
            payments,
            queue_depth,
            payment_failures,
            unclaimed,
        } = &mut metrics;
        registry.register("stage_seconds", "Time in each stage of a generation", stages.clone());
        registry.register("request_seconds", "Time to answer, by route", routes.clone());
        registry.register("responses", "Responses, by route and status", responses.clone());
        registry.register("verdicts", "Verdicts of /v1/verify, by reason", verdicts.clone());
        registry.register("payments", "Payments, by outcome", payments.clone());
        registry.register(
            "payment_failures",
            "Failed calls of the facilitator, by reason and by who can put it right",
            payment_failures.clone(),
        );
        registry.register("queue_depth", "Generations running or waiting", queue_depth.clone());
        registry.register(
            "unclaimed_units",
            "What vouchers have earned and is not claimed yet, in the token's smallest units",
            unclaimed.clone(),
        );
        metrics
    }

    pub(crate) fn stage(&self, stage: &'static str, took: Duration) {
        self.stages.get_or_create(&[("stage", stage)]).observe(took.as_secs_f64());
    }

    pub(crate) async fn timed<T>(&self, stage: &'static str, step: impl Future<Output = T>) -> T {
        let started = Instant::now();
        let result = step.await;
        self.stage(stage, started.elapsed());
        result
    }

    pub(crate) fn response(&self, route: &'static str, status: u16, took: Duration) {
        self.routes.get_or_create(&[("route", route)]).observe(took.as_secs_f64());
        self.responses.get_or_create(&([("route", route)], [("status", status)])).inc();
    }

    pub(crate) fn payment(&self, outcome: &'static str) {
        self.payments.get_or_create(&[("outcome", outcome)]).inc();
    }

    pub(crate) fn verdict(&self, verdict: &Verdict) {
        let reason = verdict.failure().map_or("valid", |failure| &failure.reason);
        self.verdicts.get_or_create(&[("verdict", reason.to_owned())]).inc();
    }

    /// Everything, in the OpenMetrics text format.
    pub(crate) fn render(&self, queue_depth: usize) -> String {
        self.queue_depth.set(queue_depth as i64);
        let mut text = String::new();
        let _a_string_takes_any_write =
            prometheus_client::encoding::text::encode(&mut text, &self.registry);
        text
    }
}

impl Observer for Metrics {
    fn outcome(&self, outcome: Outcome) {
        self.payment(outcome.as_str());
    }

    fn payment_failure(&self, reason: &'static str, fault: &'static str) {
        self.payment_failures.get_or_create(&[("reason", reason), ("fault", fault)]).inc();
    }

    fn unclaimed(&self, amount: Amount) {
        self.unclaimed.set(amount.units() as f64);
    }

    fn timing(&self, stage: Stage, took: Duration) {
        self.stage(stage.as_str(), took);
    }
}
