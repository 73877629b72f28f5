//! The parts of a running node.

use std::sync::Arc;
use std::time::Duration;

use vin_policies::Policies;
use vin_store::Store;
use vin_verify::Verifier;
use vin_x402::Gate;

use crate::catalogue::Catalogue;
use crate::encryption::Encryption;
use crate::issuer::Issuer;
use crate::metrics::Metrics;
use crate::payment::Terms;
use crate::request_ids::RequestIds;
use crate::strikes::Strikes;
use crate::window::Window;

pub(crate) struct Node {
    pub(crate) policies: Policies,
    pub(crate) verifier: Verifier,
    pub(crate) catalogue: Catalogue,
    pub(crate) request_ids: Arc<RequestIds>,
    pub(crate) issuer: Arc<Issuer>,
    pub(crate) encryption: Encryption,
    pub(crate) store: Arc<dyn Store>,
    pub(crate) window: Window,
    pub(crate) terms: Option<Terms>,
    pub(crate) gate: Option<Gate>,
    pub(crate) strikes: Strikes,
    pub(crate) metrics: Arc<Metrics>,
}

impl Node {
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
