//! The parts of a running node.

use std::sync::{Arc, PoisonError, RwLock};
use std::time::Duration;

use vin_policies::Policies;
use vin_store::Store;
use vin_verify::Verifier;
use vin_x402::Gate;

use crate::catalogue::Catalogue;
use crate::encryption::Encryption;
use crate::failure_limiter::FailureLimiter;
use crate::issuer::Issuer;
use crate::metrics::Metrics;
use crate::payment::Terms;
use crate::request_ids::RequestIds;
use crate::window::Window;

/// What a reload replaces.
pub(crate) struct Offering {
    /// As they are served, with the operator's caps.
    pub(crate) policies: Policies,
    pub(crate) verifier: Verifier,
    pub(crate) catalogue: Catalogue,
}

pub(crate) struct Node {
    pub(crate) offering: RwLock<Arc<Offering>>,
    pub(crate) request_ids: Arc<RequestIds>,
    pub(crate) issuer: Arc<Issuer>,
    pub(crate) encryption: Encryption,
    pub(crate) store: Arc<dyn Store>,
    pub(crate) window: Window,
    pub(crate) terms: Option<Terms>,
    pub(crate) gate: Option<Gate>,
    pub(crate) failure_limiter: FailureLimiter,
    pub(crate) metrics: Arc<Metrics>,
}

impl Node {
    /// A request takes it once, and keeps it to its end.
    pub(crate) fn offering(&self) -> Arc<Offering> {
        self.offering.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub(crate) fn offer(&self, offering: Offering) {
        offering.catalogue.sources().for_each(|source| source.take_over());
        *self.offering.write().unwrap_or_else(PoisonError::into_inner) = Arc::new(offering);
    }

    /// Removes expired entries, for as long as the node runs.
    pub(crate) async fn sweep(self: Arc<Self>) {
        let pause =
            (self.issuer.validity / 4).clamp(Duration::from_millis(500), Duration::from_secs(30));
        loop {
            tokio::time::sleep(pause).await;
            if let Err(error) = self.window.sweep(vin_support::now()).await {
                tracing::error!(%error, "expired entries could not be removed");
            }
        }
    }
}
