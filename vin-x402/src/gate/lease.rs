//! Which process attends to an open sale, and when that is next tried.

use std::pin::Pin;
use std::time::Duration;

use tokio::time::timeout;

use super::locks::SaleLock;
use super::sale::{Phase, Retry, Sale};
use super::shared::Shared;
use super::store::{Change, Record};

impl Shared {
    /// A sale in this phase, under a fresh lease of this process.
    pub(super) fn leased(&self, sale: &Sale, phase: Phase) -> Sale {
        Sale { leased_until: self.config.lease_end(), ..sale.moved_to(phase, self.config.now()) }
    }

    /// Runs a step, renewing the sale's lease meanwhile. If the lease is lost, the next change to
    /// the sale fails.
    pub(super) async fn holding<T>(
        &self,
        record: &mut Record,
        mut step: Pin<&mut impl Future<Output = T>>,
    ) -> T {
        if self.config.sole_owner {
            return step.await;
        }
        let period = self.config.lease.max(Duration::from_secs(1)) / 3;
        loop {
            if let Ok(result) = timeout(period, &mut step).await {
                return result;
            }
            let renewed = self.leased(&record.sale, record.sale.phase.clone());
            match self.sales.update(record, renewed, None).await {
                Ok(Change::Made) => {}
                Ok(Change::Overtaken) => return step.await,
                Err(error) => tracing::warn!(%error, "a sale's lease could not be renewed"),
            }
        }
    }

    /// The lock on an open sale, if no task here and no live replica has it.
    pub(super) fn take_over(&self, sale: &Sale) -> Option<SaleLock> {
        let is_unleased = self.config.sole_owner || sale.leased_until < self.config.now();
        (sale.is_open() && is_unleased).then(|| self.locks.take(sale.key()).ok())?
    }

    /// The pauses double, but stay short while the payment can be settled. One ends as it expires,
    /// and from there they grow with its age.
    pub(super) fn next_retry(&self, sale: &Sale) -> Retry {
        let now = self.config.now();
        let attempts = sale.phase.retry().attempts;
        let pause = match sale.valid_before().saturating_sub(now) {
            0 => (now - sale.valid_before()).min(self.config.passes(256)),
            left => self.config.passes(1 << attempts.min(3)).min(left),
        };
        Retry { at: now.saturating_add(pause), attempts: attempts.saturating_add(1) }
    }
}
