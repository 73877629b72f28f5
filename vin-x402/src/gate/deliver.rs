//! From a payment that went through to the stored reply.

use alloy_primitives::B256;
use tokio::time::sleep;

use super::answer::Paid;
use super::config::Outcome;
use super::sale::Phase;
use super::shared::Shared;
use super::store::{Change, Record};

impl Shared {
    /// Makes the reply and stores it. This process may be the only one that knows the hash, so it
    /// outwaits a store that is down, and writes even if its lease has passed to another.
    pub(super) async fn deliver(
        &self,
        mut record: Record,
        draft: &[u8],
        transaction: B256,
        on_chain: Option<bool>,
    ) -> Option<Paid> {
        let settlement = record.sale.settlement(transaction);
        let (payer, nonce) = (record.sale.payer(), record.sale.nonce());
        let reply = (self.finisher)(draft, &settlement);
        let pause = || self.stopping.run_until_cancelled(sleep(self.config.reconcile_every));
        loop {
            let phase = match reply.as_ref().map_err(String::clone) {
                Ok(_) => Phase::Paid { transaction, on_chain },
                Err(cause) if record.sale.is_open() => {
                    Phase::Unsigned { transaction, cause, retry: self.next_retry(&record.sale) }
                }
                // It was closed meanwhile, and its draft is no longer stored.
                Err(cause) => Phase::WrittenOff { transaction: Some(transaction), cause },
            };
            let next = record.sale.moved_to(phase, self.config.now());
            match self.sales.update(&mut record, next, reply.as_deref().ok()).await {
                Ok(Change::Made) => break,
                Ok(Change::Overtaken) => {}
                Err(error) => {
                    tracing::error!(%payer, %nonce, %transaction, %error, "a payment settled but is not stored yet");
                    pause().await?;
                }
            }
            match self.sales.sale(&record.sale.key()).await {
                Ok(Some(newer)) if !matches!(newer.sale.phase, Phase::Paid { .. }) => {
                    record = newer
                }
                Ok(_) => return None,
                Err(_) => pause().await?,
            }
        }
        match reply {
            Ok(reply) => {
                self.config.count(Outcome::Paid);
                Some(Paid { reply, settlement, channel: None })
            }
            Err(cause) => {
                tracing::error!(%payer, %nonce, cause, "a paid reply could not be made");
                None
            }
        }
    }
}
