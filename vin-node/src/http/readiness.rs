//! Whether the node's dependencies work.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use futures::future::join_all;
use serde::Serialize;
use tokio::sync::Mutex;
use tokio::task::JoinHandle;
use tokio::time::timeout;
use utoipa::ToSchema;
use vin_x402::Gate;

use crate::backend::Cause;
use crate::catalogue::{Model, Source};
use crate::node::{Node, Offering};
use crate::pipeline;

/// Anyone may ask, so one probe of the dependencies answers everyone for this long.
const FRESH_FOR: Duration = Duration::from_secs(2);
const PROBE_TIMEOUT: Duration = Duration::from_secs(5);
/// A trial that takes longer may only be waiting behind other work, and decides nothing.
const TRIAL_TIMEOUT: Duration = Duration::from_secs(30);
const OK: &str = "ok";

#[derive(Clone, Serialize, ToSchema)]
pub(super) struct Ready {
    pub(super) ready: bool,
    /// Whether `store`, `backend` and, on a paid node, `facilitator` and a CVM's `attestation` work.
    /// While settlements fail, `settlement` is false. The log has the causes.
    checks: BTreeMap<&'static str, bool>,
    /// For each model, `ok` or why it fails: `unreachable`, `unauthorized`, `not_found`, `timeout`,
    /// `busy`, `rate_limited`, `refused` or `bad_answer`.
    models: BTreeMap<String, &'static str>,
    /// In words, why models or settlements fail.
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<String>,
}

#[derive(Default)]
pub(super) struct Readiness(Mutex<Option<Probed>>);

struct Probed {
    at: Instant,
    offering: Weak<Offering>,
    ready: Ready,
}

impl Readiness {
    pub(super) async fn of(&self, node: &Node) -> Ready {
        let mut last = self.0.lock().await;
        let offering = node.offering();
        if let Some(probed) = last.as_ref().filter(|probed| probed.holds_for(&offering)) {
            return probed.ready.clone();
        }
        let ready = probe(node, &offering).await;
        let offering = Arc::downgrade(&offering);
        last.insert(Probed { at: Instant::now(), offering, ready }).ready.clone()
    }
}

impl Probed {
    fn holds_for(&self, offering: &Arc<Offering>) -> bool {
        let is_overtaken =
            |model: Model<'_>| self.ready.models.get(model.id) == Some(&OK) && model.is_in_doubt();
        self.at.elapsed() < FRESH_FOR
            && self.offering.as_ptr() == Arc::as_ptr(offering)
            && !offering.catalogue.models().any(is_overtaken)
    }
}

/// Starts a trial of a model, if one is due. It goes on whether or not anyone waits for it.
pub(super) fn start_trial(offering: &Arc<Offering>, model: &Model<'_>) -> Option<JoinHandle<()>> {
    if !model.health.begin_trial() {
        return None;
    }
    let (offering, health, id) = (offering.clone(), model.health.clone(), model.id.to_owned());
    let queue = model.source.queue.clone();
    Some(tokio::spawn(async move {
        let tried = pipeline::try_model(&offering.catalogue, &id, TRIAL_TIMEOUT).await;
        let cause = tried.and_then(Result::err).map(|error| error.cause());
        health.end_trial(cause.filter(|cause| !cause.may_be_load() || queue.depth() == 0));
    }))
}

async fn probe(node: &Node, offering: &Arc<Offering>) -> Ready {
    let facilitator =
        async { Some(works("facilitator", node.terms.as_ref()?.check_facilitator()).await) };
    let report = async {
        let tee = node.terms.as_ref().and(node.issuer.tee.as_ref())?;
        Some(works("attestation", std::future::ready(tee.check_fit_to_sell())).await)
    };
    let sources = offering.catalogue.sources().map(|source| failures(offering, source));
    let (store, models, facilitator, report) =
        tokio::join!(works("store", node.store.ping()), join_all(sources), facilitator, report);

    let models = models.concat();
    let failing =
        |(id, cause): &(&str, Option<Cause>)| Some(format!("{id}: {}", (*cause)?.meaning()));
    let mut reasons: Vec<_> = models.iter().filter_map(failing).collect();
    let mut checks = BTreeMap::from([store, ("backend", reasons.is_empty())]);
    checks.extend(facilitator.into_iter().chain(report));
    if let Some(code) = node.gate.as_ref().and_then(Gate::paused_by) {
        checks.insert("settlement", false);
        reasons.push(format!("settlements keep failing ({code})"));
    }
    let state = |(id, cause): (&str, Option<Cause>)| (id.to_owned(), cause.map_or(OK, Cause::code));
    Ready {
        ready: checks.values().all(|works| *works),
        checks,
        models: models.into_iter().map(state).collect(),
        reason: (!reasons.is_empty()).then(|| reasons.join("; ")),
    }
}

/// Each of a backend's models, with why it fails.
async fn failures<'a>(
    offering: &Arc<Offering>,
    source: &'a Arc<Source>,
) -> Vec<(&'a str, Option<Cause>)> {
    let trials = join_all(source.models().filter_map(|model| start_trial(offering, &model)));
    let (checked, _done_or_not) =
        tokio::join!(timeout(PROBE_TIMEOUT, source.check()), timeout(FRESH_FOR, trials));
    let failure = checked.unwrap_or_else(|_| Err(Cause::Timeout.with("timed out"))).err();
    if let Some(failure) = &failure {
        tracing::warn!(dependency = "backend", cause = failure.text, "not ready");
    }
    let cause = failure.map(|failure| failure.cause);
    source.models().map(|model| (model.id, model.health.failure().or(cause))).collect()
}

async fn works<T, E: std::fmt::Display>(
    name: &'static str,
    check: impl Future<Output = Result<T, E>>,
) -> (&'static str, bool) {
    let cause = match timeout(PROBE_TIMEOUT, check).await {
        Ok(Ok(_)) => return (name, true),
        Ok(Err(error)) => format!("{error:#}"),
        Err(_) => "timed out".to_owned(),
    };
    tracing::warn!(dependency = name, cause, "not ready");
    (name, false)
}
