//! The parts of a running node, and how they are put together.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use tokio::sync::Semaphore;
use vin_policies::Policies;
use vin_store::Store;
use vin_support::files::read_text;
use vin_tee::Trust;
use vin_verify::Verifier;
use vin_x402::Gate;

use crate::backend::Backend;
use crate::identity;
use crate::issuer::Issuer;
use crate::metrics::Metrics;
use crate::options::Options;
use crate::payment::Terms;
use crate::pipeline::Serving;
use crate::tee::Tee;
use crate::window::Window;

pub(crate) struct Node {
    pub(crate) policies: Policies,
    pub(crate) verifier: Verifier,
    pub(crate) backend: Box<dyn Backend>,
    pub(crate) backend_timeout: Duration,
    /// One for each generation that may run or wait.
    pub(crate) slots: Arc<Semaphore>,
    pub(crate) max_generations: usize,
    pub(crate) serving: Serving,
    pub(crate) issuer: Arc<Issuer>,
    pub(crate) store: Arc<dyn Store>,
    pub(crate) window: Window,
    pub(crate) terms: Option<Terms>,
    pub(crate) gate: Option<Gate>,
    pub(crate) metrics: Arc<Metrics>,
}

impl Node {
    /// Mistakes in the settings are found first, and the model, which may need a download, comes last.
    pub(crate) async fn start(options: &Options) -> anyhow::Result<Arc<Self>> {
        let terms = options.payment.terms(options.server.listen)?;
        let policies = Policies::load(options.policies.as_deref())?;
        let verifier = verifier(options, policies.clone())?;
        if let Some(terms) = &terms {
            terms.check_facilitator().await?;
            terms.check_chain_at_start().await?;
        }
        let store = options.storage.open().await?;
        let (tee, key) = match Tee::start(&options.tee, store.clone(), options.longest_retention())
            .await?
        {
            Some((tee, key)) => {
                if options.names_a_key_file() {
                    tracing::warn!(
                        "with --tee the key comes from the CVM; drop --key-file and VIN_KEY_PASSPHRASE"
                    );
                }
                (Some(tee), key)
            }
            None => (None, identity::adopt(options, store.as_ref()).await?),
        };
        let window =
            Window::open(store.clone(), key.public(), options.max_foreign_receipts).await?;
        let backend = options.backend.start().await?;
        // A write upgrades an older store for good, so it waits until the settings have proved right.
        if tee.is_none() {
            identity::record(&key, store.as_ref()).await?;
        }
        let (issuer, metrics) =
            (Arc::new(Issuer { key, tee, validity: options.window }), Arc::new(Metrics::new()));
        let max_generations = options.backend.max_generations();
        Ok(Arc::new(Self {
            gate: terms
                .as_ref()
                .map(|terms| terms.gate(options, store.clone(), issuer.clone(), metrics.clone())),
            backend_timeout: options.backend.timeout(),
            slots: Arc::new(Semaphore::new(max_generations)),
            serving: Serving::default(),
            policies,
            verifier,
            backend,
            max_generations,
            issuer,
            store,
            window,
            terms,
            metrics,
        }))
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

pub(crate) fn verifier(options: &Options, policies: Policies) -> anyhow::Result<Verifier> {
    let verifier = Verifier::new()?.with_policies(policies);
    let Some(path) = &options.trust else { return Ok(verifier) };
    Ok(verifier
        .with_trust(Trust::parse(&read_text(path)?).with_context(|| path.display().to_string())?))
}
