//! Whether the node's dependencies work.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use serde::Serialize;
use tokio::sync::Mutex;
use utoipa::ToSchema;
use vin_x402::Gate;

use crate::node::Node;

/// Anyone may ask, so one probe of the dependencies answers everyone for this long.
const FRESH_FOR: Duration = Duration::from_secs(2);
const PROBE_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone, Serialize, ToSchema)]
pub(super) struct Ready {
    pub(super) ready: bool,
    /// Whether `store`, `backend` and, on a paid node, `facilitator` and a CVM's `attestation` work. The log has the causes.
    checks: BTreeMap<&'static str, bool>,
    /// Why settlements fail, while the node takes no new work for that. `checks.settlement` is then false.
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<String>,
}

#[derive(Default)]
pub(super) struct Readiness(Mutex<Option<(Instant, Ready)>>);

impl Readiness {
    pub(super) async fn of(&self, node: &Node) -> Ready {
        let mut last = self.0.lock().await;
        let is_overtaken = |ready: &Ready| ready.ready && node.catalogue.is_known_to_fail();
        match &*last {
            Some((at, ready)) if at.elapsed() < FRESH_FOR && !is_overtaken(ready) => ready.clone(),
            _ => {
                let ready = probe(node).await;
                last.insert((Instant::now(), ready)).1.clone()
            }
        }
    }
}

async fn probe(node: &Node) -> Ready {
    let facilitator =
        async { Some(works("facilitator", node.terms.as_ref()?.check_facilitator()).await) };
    let report = async {
        let tee = node.terms.as_ref().and(node.issuer.tee.as_ref())?;
        Some(works("attestation", std::future::ready(tee.check_fit_to_sell())).await)
    };
    let (store, backend, facilitator, report) = tokio::join!(
        works("store", node.store.ping()),
        works("backend", node.catalogue.check()),
        facilitator,
        report
    );
    let mut checks: BTreeMap<_, _> =
        [store, backend].into_iter().chain(facilitator).chain(report).collect();
    let paused_by = node.gate.as_ref().and_then(Gate::paused_by);
    checks.extend(paused_by.map(|_| ("settlement", false)));
    let reason = paused_by.map(|code| format!("settlements keep failing ({code})"));
    Ready { ready: checks.values().all(|works| *works), checks, reason }
}

async fn works<T, E: std::fmt::Display>(
    name: &'static str,
    check: impl Future<Output = Result<T, E>>,
) -> (&'static str, bool) {
    let cause = match tokio::time::timeout(PROBE_TIMEOUT, check).await {
        Ok(Ok(_)) => return (name, true),
        Ok(Err(error)) => format!("{error:#}"),
        Err(_) => "timed out".to_owned(),
    };
    tracing::warn!(dependency = name, cause, "not ready");
    (name, false)
}
