//! Taking up sales that nobody is attending to.
//!
//! The reconciler asks the chain first, and then repeats `/settle`. A sale is paid on a success
//! that names a transaction, or on the token's `AuthorizationUsed` log with the matching `Transfer`
//! beside it. It is refused when the chain shows the authorization cancelled, spent on another
//! transfer, or unused past `validBefore`. A buyer's retry tries at once, whatever the back-off.
//!
//! Replicas' clocks should agree to within a few seconds. If they do not, leases end early and
//! work can be repeated, but nothing is charged twice.

use std::sync::Arc;

use tokio::sync::Semaphore;
use vin_store::StoreError;

use super::locks::SaleLock;
use super::sale::Phase;
use super::settle::Attempt;
use super::shared::Shared;
use super::store::{Change, OPEN, Record};
use crate::Resource;

const PAGE: usize = 256;
/// How many sales the reconciler attends to at once.
const AT_ONCE: usize = 32;

impl Shared {
    pub(super) async fn reconcile(self: &Arc<Self>) {
        let permits = Arc::new(Semaphore::new(AT_ONCE));
        // A restart may have brought what was missing, such as an RPC URL, so the first pass skips
        // the back-off.
        let mut is_first = true;
        loop {
            match self.pass(&permits, is_first).await {
                Ok(()) => is_first = false,
                Err(error) => tracing::warn!(%error, "open sales could not be read"),
            }
            tokio::time::sleep(self.config.reconcile_every).await;
        }
    }

    async fn pass(
        self: &Arc<Self>,
        permits: &Arc<Semaphore>,
        is_first: bool,
    ) -> Result<(), StoreError> {
        let is_due =
            |record: &Record| is_first || record.sale.phase.retry().at <= self.config.now();
        let mut after = None;
        loop {
            let mut page = self.sales.scan(OPEN, &[], after.as_deref(), PAGE).await?;
            for entry in page.iter().filter(|entry| !self.locks.is_taken(&entry.value)) {
                let permit = permits.clone().acquire_owned().await;
                let record = match self.sales.sale(&entry.value).await {
                    // One unreadable sale must not hold up the others.
                    Err(error @ StoreError::Corrupt(_)) => {
                        tracing::error!(%error, "an open sale is skipped");
                        None
                    }
                    record => record?,
                };
                if let Some(record) = record.filter(is_due)
                    && let Some(lock) = self.take_over(&record.sale)
                {
                    let attended = self.clone().attend(lock, record);
                    self.tasks.spawn(async move { (attended.await, drop(permit)) });
                }
            }
            if page.len() < PAGE {
                return Ok(());
            }
            after = page.pop().map(|entry| entry.key);
        }
    }

    pub(super) async fn attend(self: Arc<Self>, _lock: SaleLock, record: Record) {
        let (payer, nonce) = (record.sale.payer(), record.sale.nonce());
        if let Err(error) = self.take_up(record).await {
            tracing::error!(%payer, %nonce, %error, "an open sale could not be taken up");
        }
    }

    async fn take_up(&self, mut record: Record) -> Result<(), StoreError> {
        let mut phase = record.sale.phase.clone();
        let in_doubt = match &mut phase {
            Phase::Working => return self.sales.abandon(record).await,
            Phase::Unknown(unresolved) => std::mem::replace(&mut unresolved.in_doubt, true),
            _ => true,
        };
        // Read before the lease is taken: that commit then proves that this was still the draft and
        // not the reply.
        let draft = self.sales.contents(&record.sale).await?;
        let leased = self.leased(&record.sale, phase);
        if self.sales.update(&mut record, leased, None).await? == Change::Overtaken {
            return Ok(());
        }
        let draft =
            draft.ok_or_else(|| StoreError::Corrupt("a sale has lost its draft".to_owned()))?;
        let resource = Resource::new(&record.sale.order.url, "");
        let request = record.sale.payment.request(&resource, self.config.time_offered());
        self.collect(record, &draft, Attempt::again(request, in_doubt)).await;
        Ok(())
    }
}
