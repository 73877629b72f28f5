//! Putting a node together from its settings.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use vin_policies::Policies;
use vin_support::files::read_text;
use vin_tee::Trust;
use vin_verify::Verifier;

use super::options::Options;
use crate::catalogue::Catalogue;
use crate::identity;
use crate::issuer::Issuer;
use crate::metrics::Metrics;
use crate::node::Node;
use crate::request_ids::RequestIds;
use crate::strikes::Strikes;
use crate::tee::Tee;
use crate::window::Window;

/// Mistakes in the settings are found first, and the models, which may need a download, come last.
pub(super) async fn node(options: &Options) -> anyhow::Result<Arc<Node>> {
    let terms = options.payment.terms(options.server.listen)?;
    let policies = Policies::load(options.policies.as_deref())?;
    let verifier = verifier(options, policies.clone())?;
    let rows = options.rows()?;
    if let Some(terms) = &terms {
        terms.check_at_start().await?;
    }
    let store = options.storage.open().await?;
    let (tee, key) = match Tee::start(&options.tee, store.clone(), options.longest_retention())
        .await?
    {
        Some((tee, key)) => {
            if options.identity.names_a_key_file() {
                tracing::warn!(
                    "with --tee the key comes from the CVM; drop --key-file and VIN_KEY_PASSPHRASE"
                );
            }
            (Some(tee), key)
        }
        None => (None, identity::adopt(&options.identity, &options.storage, store.as_ref()).await?),
    };
    let window = Window::open(store.clone(), key.public(), options.max_foreign_receipts).await?;
    let catalogue = Catalogue::start(&options.catalogue, rows, terms.is_some()).await?;
    // A write upgrades an older store for good, so it waits until the settings have proved right.
    if tee.is_none() {
        identity::record(&key, store.as_ref()).await?;
    }
    let issuer = Arc::new(Issuer { key, tee, validity: options.window });
    let metrics = Arc::new(Metrics::new());
    let gate = terms.as_ref().map(|terms| {
        let mut config = terms.config.clone();
        config.sole_owner = !options.storage.is_shared();
        config.id_window = options.window;
        // A little over, so that the backend's own time-out is the one that speaks.
        config.work_timeout = catalogue.longest_timeout() + Duration::from_millis(500);
        config.observer = Some(metrics.clone());
        terms.gate(config, store.clone(), issuer.clone())
    });
    let request_ids = Arc::new(RequestIds::new(store.clone(), options.window, issuer.key.public()));
    Ok(Arc::new(Node {
        policies,
        verifier,
        catalogue,
        request_ids,
        issuer,
        store,
        window,
        terms,
        gate,
        strikes: Strikes::default(),
        metrics,
    }))
}

pub(super) fn verifier(options: &Options, policies: Policies) -> anyhow::Result<Verifier> {
    let verifier = Verifier::new()?.with_policies(policies);
    let Some(path) = &options.trust else { return Ok(verifier) };
    Ok(verifier
        .with_trust(Trust::parse(&read_text(path)?).with_context(|| path.display().to_string())?))
}
