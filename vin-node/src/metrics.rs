//! Prometheus metrics. Every label comes from a fixed set or from the operator, so a caller cannot make them grow.

use std::sync::Mutex;
use std::sync::atomic::AtomicU64;
use std::time::{Duration, Instant};

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;
use vin_core::Verdict;
use vin_x402::{Amount, GateEvent, Observer, Stage};

type Label = [(&'static str, &'static str); 1];
type Model = [(&'static str, String); 1];
type Status = [(&'static str, u16); 1];
type Timings = Family<Label, Histogram, fn() -> Histogram>;

/// A model as it is now.
pub(crate) struct ModelState<'a> {
    pub(crate) id: &'a str,
    pub(crate) is_up: bool,
    pub(crate) concurrency: usize,
}

pub(crate) struct Metrics {
    registry: Registry,
    rendering: Mutex<()>,
    stages: Timings,
    routes: Timings,
    responses: Family<(Label, Status), Counter>,
    verdicts: Family<[(&'static str, String); 1], Counter>,
    payments: Family<Label, Counter>,
    payment_failures: Family<[(&'static str, &'static str); 2], Counter>,
    backend_failures: Family<(Model, Label), Counter>,
    models_up: Family<Model, Gauge>,
    capacity: Family<Model, Gauge>,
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
            rendering: Mutex::default(),
            stages: timings(),
            routes: timings(),
            responses: Family::default(),
            verdicts: Family::default(),
            payments: Family::default(),
            payment_failures: Family::default(),
            backend_failures: Family::default(),
            models_up: Family::default(),
            capacity: Family::default(),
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
            backend_failures,
            models_up,
            capacity,
            unclaimed,
            ..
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
        registry.register(
            "backend_failures",
            "Generations that a backend gave no answer to, by model and cause",
            backend_failures.clone(),
        );
        registry.register("model_up", "0 while a model's generations fail", models_up.clone());
        registry.register(
            "model_concurrency",
            "Generations that a model's backend is known to run at once",
            capacity.clone(),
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

    pub(crate) fn backend_failure(&self, model: &str, cause: &'static str) {
        let labels = ([("model", model.to_owned())], [("cause", cause)]);
        self.backend_failures.get_or_create(&labels).inc();
    }

    pub(crate) fn verdict(&self, verdict: &Verdict) {
        let reason = verdict.failure().map_or("valid", |failure| &failure.reason);
        self.verdicts.get_or_create(&[("verdict", reason.to_owned())]).inc();
    }

    /// Everything, in the OpenMetrics text format.
    pub(crate) fn render(&self, queue_depth: usize, models: &[ModelState<'_>]) -> String {
        let _one_at_a_time = self.rendering.lock();
        self.queue_depth.set(queue_depth as i64);
        // A reload may have removed a model.
        self.models_up.clear();
        self.capacity.clear();
        for model in models {
            let label = [("model", model.id.to_owned())];
            self.models_up.get_or_create(&label).set(model.is_up.into());
            self.capacity.get_or_create(&label).set(model.concurrency as i64);
        }
        let mut text = String::new();
        let _a_string_takes_any_write =
            prometheus_client::encoding::text::encode(&mut text, &self.registry);
        text
    }
}

impl Observer for Metrics {
    fn outcome(&self, outcome: GateEvent) {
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
