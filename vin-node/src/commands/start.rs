//! Putting a node together from its settings.

use std::path::Path;
use std::sync::{Arc, RwLock};
use std::time::Duration;

use anyhow::Context;
use vin_policies::Policies;
use vin_store::Store;
use vin_support::files::read_text;
use vin_tee::Trust;
use vin_verify::Verifier;
use vin_x402::{Amount, Gate};

use super::options::Options;
use crate::catalogue::Catalogue;
use crate::encryption::{Encryption, Lifetime};
use crate::failure_limiter::FailureLimiter;
use crate::identity;
use crate::issuer::Issuer;
use crate::metrics::Metrics;
use crate::node::{Node, Offering};
use crate::request_ids::RequestIds;
use crate::tee::Tee;
use crate::window::Window;

/// Mistakes in the settings are found first, and the models, which may need a download, come last.
pub(super) async fn node(options: &Options) -> anyhow::Result<Arc<Node>> {
    let terms = options.payment.terms(options.server.listen)?;
    let (policies, verifier) = policies(options)?;
    let rows = options.rows()?;
    if let Some(terms) = &terms {
        terms.check_at_start(&Vec::from_iter(rows.iter().filter_map(|row| row.tariff))).await?;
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
    let catalogue = Catalogue::start(&options.catalogue, rows, None).await?;
    // A write upgrades an older store for good, so it waits until the settings have proved right.
    if tee.is_none() {
        identity::record(&key, store.as_ref()).await?;
    }
    // It also moves the closed sales of an older store out of memory, which must not slow callers.
    if !options.storage.is_shared() {
        store.sweep(vin_support::now()).await?;
    }
    let is_lone_cvm = tee.is_some() && !options.storage.is_shared();
    let lifetime = if is_lone_cvm { Lifetime::Process } else { Lifetime::NodeKey };
    let encryption = Encryption::new(&key, lifetime)?;
    let issuer = Arc::new(Issuer { key, tee, validity: options.window });
    let metrics = Arc::new(Metrics::new());
    let gate = terms.as_ref().map(|terms| {
        let mut config = terms.config.clone();
        config.sole_owner = !options.storage.is_shared();
        config.id_window = options.window;
        // A little over, so that the backend's own time-out is the one that speaks.
        config.work_timeout = catalogue.longest_timeout() + Duration::from_millis(500);
        config.observer = Some(metrics.clone());
        // A refund's 402 names no request, and states this.
        config.price = catalogue.least_quote().map_or(config.price, Amount::from_units);
        options.payment.check(&config)?;
        anyhow::Ok(terms.gate(config, store.clone(), issuer.clone()))
    });
    let gate = gate.transpose()?;
    if let Some(gate) = &gate {
        gate.prepare().await;
    }
    warn_of_stranded(store.as_ref(), gate.as_ref()).await;
    let request_ids = Arc::new(RequestIds::new(store.clone(), options.window, issuer.key.public()));
    Ok(Arc::new(Node {
        offering: RwLock::new(Arc::new(Offering { policies, verifier, catalogue })),
        request_ids,
        issuer,
        encryption,
        store,
        window,
        terms,
        gate,
        failure_limiter: FailureLimiter::default(),
        metrics,
    }))
}

/// Only the key that a channel names can claim its vouchers.
async fn warn_of_stranded(store: &dyn Store, gate: Option<&Gate>) {
    let config = gate.map(Gate::config);
    let claimer =
        config.and_then(|it| Some((it.token.network, it.batching.as_ref()?.claim_address())));
    let owed = vin_x402::unclaimed(store, vin_support::now()).await.unwrap_or_default();
    let channels = owed.iter().filter(|it| Some((it.network, it.claim_key)) != claimer).count();
    if channels > 0 {
        tracing::error!(
            channels,
            "vouchers cannot be claimed with these settings; start with --scheme batch-settlement \
             and their VIN_CLAIM_KEY and --network, and see `payments --unclaimed`"
        );
    }
}

/// The policies to serve, and a verifier that knows them without the operator's caps.
pub(super) fn policies(options: &Options) -> anyhow::Result<(Policies, Verifier)> {
    // Deleting the last file is how an operator undoes a cap.
    let is_empty = |folder: &Path| folder.read_dir().is_ok_and(|mut it| it.next().is_none());
    let known = Policies::load(options.policies.as_deref().filter(|folder| !is_empty(folder)))?;
    let served = known.served()?;
    let mut verifier = Verifier::new()?.with_policies(known);
    if let Some(path) = &options.trust {
        let trust = Trust::parse(&read_text(path)?).with_context(|| path.display().to_string())?;
        verifier = verifier.with_trust(trust);
    }
    Ok((served, verifier))
}
