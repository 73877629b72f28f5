//! Taking up sales that nobody is attending to.

use std::sync::Arc;

use tokio::sync::Semaphore;
use vin_store::StoreError;
use vin_support::now;

use super::Shared;
use super::book::{OPEN, Record};
use super::sale::{Sale, State};
use super::turns::Turn;
use crate::{Resource, facilitator};

const PAGE: usize = 256;
/// How many sales the reconciler attends to at once.
const AT_ONCE: usize = 32;

impl Shared {
    pub(super) async fn reconcile(self: &Arc<Self>) {
        let places = Arc::new(Semaphore::new(AT_ONCE));
        // A restart may have brought what was missing, such as an RPC URL, so the first pass skips the back-off.
        let mut is_first = true;
        loop {
            match self.pass(&places, is_first).await {
                Ok(()) => is_first = false,
                Err(error) => tracing::warn!(%error, "open sales could not be read"),
            }
            tokio::time::sleep(self.config.reconcile_every).await;
        }
    }

    async fn pass(
        self: &Arc<Self>,
        places: &Arc<Semaphore>,
        is_first: bool,
    ) -> Result<(), StoreError> {
        let mut after = None;
        loop {
            let mut page = self.book.store.scan(OPEN, &[], after.as_deref(), PAGE, now()).await?;
            for entry in page.iter().filter(|entry| !self.turns.is_taken(&entry.value)) {
                let place = places.clone().acquire_owned().await;
                let record = match self.book.sale(&entry.value).await {
                    // One unreadable sale must not hold up the others.
                    Err(error @ StoreError::Corrupt(_)) => {
                        tracing::error!(%error, "an open sale is skipped");
                        None
                    }
                    record => record?,
                };
                if let Some(record) =
                    record.filter(|record| is_first || record.sale.retry_at <= now())
                    && let Some(turn) = self.take_over(&record.sale)
                {
                    let attended = self.clone().attend(turn, record);
                    self.tasks.spawn(async move { (attended.await, drop(place)) });
                }
            }
            if page.len() < PAGE {
                return Ok(());
            }
            after = page.pop().map(|entry| entry.key);
        }
    }

    /// The turn at an open sale, if no task here and no live replica has it.
    pub(super) fn take_over(&self, sale: &Sale) -> Option<Turn> {
        let is_unattended =
            sale.state.is_open() && (self.config.sole_owner || sale.leased_until < now());
        is_unattended.then(|| self.turns.take(sale.key()).ok())?
    }

    pub(super) async fn attend(self: Arc<Self>, _turn: Turn, record: Record) {
        let (payer, nonce) = (record.sale.transfer.payer, record.sale.transfer.nonce);
        if let Err(error) = self.take_up(record).await {
            tracing::error!(%payer, %nonce, %error, "an open sale could not be taken up");
        }
    }

    async fn take_up(&self, mut record: Record) -> Result<(), StoreError> {
        if record.sale.state == State::Working {
            return self.book.abandon(record).await;
        }
        // Read before the lease is taken: that commit then proves that this was still the draft and not the reply.
        let draft = self.book.goods(&record.sale).await?;
        let in_doubt = record.sale.in_doubt;
        let lease = |sale: &mut Sale| {
            (sale.leased_until, sale.in_doubt) = (self.config.lease_end(now()), true)
        };
        if !self.book.update(&mut record, None, lease).await? {
            return Ok(());
        }
        let draft =
            draft.ok_or_else(|| StoreError::Corrupt("a sale has lost its draft".to_owned()))?;
        let (sale, offered) = (&record.sale, self.config.time_offered());
        let request = facilitator::request(
            &sale.signed(),
            &sale.offer(offered),
            &Resource::new(&sale.url, ""),
        );
        self.collect(record, &draft, request, in_doubt).await;
        Ok(())
    }
}
