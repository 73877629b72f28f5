//! Purchases whose client never came back. What was charged gets its bundle, and the rest is freed.

use std::collections::HashSet;
use std::time::Duration;

use vin_buyer::spending::{State, on_chain};
use vin_support::now;

use super::call::CallKey;
use super::context::Proxy;
use super::failure::CallFailure;
use super::log::warn;
use crate::client::FailoverLimits;
use crate::purchase::Purchase;
use crate::{Error, JournalError, Pending};

const EVERY: Duration = Duration::from_secs(30);
/// How long a retry can still have its answer. A node keeps one for as long, by default.
const OWED_FOR: Duration = Duration::from_secs(86_400);
const LEAST_OWED_FOR: Duration = Duration::from_secs(600);
const NO_RETRY: FailoverLimits = FailoverLimits {
    quote: PATIENCE,
    unpaid: Duration::ZERO,
    paid: Duration::ZERO,
    after_text: Duration::ZERO,
};
const PATIENCE: Duration = Duration::from_secs(20);

pub(super) async fn collect(proxy: &Proxy) {
    // Those whose bundle is saved, and which only wait for a retry.
    let mut saved = HashSet::new();
    let mut last_trouble = None;
    loop {
        if let Some(chain) = &proxy.chain {
            let trouble = match proxy.journal.spending.reconcile(chain).await {
                Ok(unread) => unread.map(|error| format!("expired payments stay counted: {error}")),
                Err(error) => Some(error.to_string()),
            };
            trouble.iter().filter(|_| trouble != last_trouble).for_each(warn);
            last_trouble = trouble;
        }
        let ids = proxy.journal.ids().unwrap_or_default();
        saved.retain(|id| ids.contains(id));
        for id in ids {
            let Some(key) = CallKey::of_purchase(&id) else { continue };
            let Ok(Some(pending)) = proxy.journal.get(&id) else { continue };
            let owed_for =
                proxy.bundles.max_age.unwrap_or(OWED_FOR).clamp(LEAST_OWED_FOR, OWED_FOR);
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

/// Says whether its bundle is saved. It is an active call, so that a retry meanwhile joins it.
async fn fetch(proxy: &Proxy, key: &CallKey, id: &str) -> bool {
    let Some(active) = proxy.active_calls.begin_alone(key) else { return false };
    let resume = async {
        let claim = proxy.journal.claim_existing(id)?;
        let pending = claim.read()?.ok_or_else(|| JournalError::Unknown(id.to_owned()))?;
        let node = pending.order.node.clone();
        let mut client = proxy.client_for(&node).with_patience(PATIENCE);
        client.failover = Some(NO_RETRY);
        let resumed = Purchase::start(&client).resume(claim, pending).await;
        if let Err(Error::Rejected(rejected)) = &resumed {
            proxy.reject(&node, rejected);
        }
        resumed.map(|generation| proxy.keep(&active, &node, None, generation))
    };
    resume.await.unwrap_or_else(|error| {
        let message = format!("an earlier purchase of this call could not be finished: {error}");
        active.fail(CallFailure::new(502, "node_failed", message));
        false
    })
}
