//! Purchases whose client never came back. What was charged gets its bundle, and the rest is freed.

use std::collections::HashSet;
use std::time::Duration;

use vin_support::now;

use super::call::CallKey;
use super::failure::Failure;
use super::{Proxy, warn};
use crate::client::Haste;
use crate::purchase::Purchase;
use crate::spending::{State, on_chain};
use crate::{Error, Pending};

const EVERY: Duration = Duration::from_secs(30);
/// How long a retry can still have its answer. A node keeps one for as long, by default.
const OWED_FOR: Duration = Duration::from_secs(86_400);
const NO_RETRY: Haste =
    Haste { quote: Duration::ZERO, unpaid: Duration::ZERO, paid: Duration::ZERO };
const PATIENCE: Duration = Duration::from_secs(20);

pub(super) async fn collect(proxy: &Proxy) {
    // Those whose bundle is saved, and which only wait for a retry.
    let mut saved = HashSet::new();
    loop {
        if let Some(chain) = &proxy.chain {
            proxy.journal.spending.reconcile(chain).await.err().into_iter().for_each(warn);
        }
        let ids = proxy.journal.ids().unwrap_or_default();
        saved.retain(|id| ids.contains(id));
        for id in ids {
            let Some(key) = CallKey::of_purchase(&id) else { continue };
            let Ok(Some(pending)) = proxy.journal.get(&id) else { continue };
            let owed_for = OWED_FOR.min(proxy.bundles.max_age.unwrap_or(OWED_FOR));
            let is_over = now() > pending.payment.signed_at.saturating_add(owed_for.as_secs());
            if !saved.contains(&id)
                && is_due(proxy, &pending).await
                && fetch(proxy, &key, &id).await
            {
                saved.insert(id.clone());
            }
            // Its prompt must go, but not while its payment can still be taken.
            if is_over && (saved.contains(&id) || now() > pending.replaceable_at()) {
                let is_lost = proxy.journal.forget(&id).is_ok() && !saved.contains(&id);
                if is_lost {
                    warn(format_args!("{} never answered the payment {id}", pending.order.node));
                }
            }
        }
        tokio::time::sleep(EVERY).await;
    }
}

/// Sending an authorization that is still good would buy an answer that nobody wants.
async fn is_due(proxy: &Proxy, pending: &Pending) -> bool {
    if pending.reply.is_some() || now() > pending.replaceable_at() {
        return true;
    }
    let Some(chain) = &proxy.chain else { return false };
    on_chain(chain, &pending.entry()).await.is_ok_and(|state| state == State::Paid)
}

/// Says whether its bundle is saved. It is a flight, so that a retry meanwhile joins it.
async fn fetch(proxy: &Proxy, key: &CallKey, id: &str) -> bool {
    let Ok(claim) = proxy.journal.claim_existing(id) else { return false };
    let Ok(Some(pending)) = claim.read() else { return false };
    let flight = proxy.flights.begin(key);
    let node = pending.order.node.clone();
    let model = pending.order.model().unwrap_or_default().to_owned();
    let mut client = proxy.client_for(&node).with_patience(PATIENCE);
    client.haste = Some(NO_RETRY);
    match Purchase::start(&client).resume(claim, pending).await {
        Ok(generation) => proxy.keep(&flight, &node, &model, generation),
        Err(error) => {
            if let Error::Rejected(rejected) = &error {
                proxy.reject(&node, rejected);
            }
            flight.fail(Failure::new(502, "node_failed", format!("{node}: {error}")));
            false
        }
    }
}
