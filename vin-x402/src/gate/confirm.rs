//! Looking up on the chain the transactions that the facilitator named, after their replies have
//! gone out.

use futures::{StreamExt, TryStreamExt, stream};
use vin_store::{Commit, Entry, StoreError, Write};

use super::config::Outcome;
use super::interrupted::Interrupted;
use super::sale::{Phase, Sale};
use super::shared::Shared;
use super::store::UNCONFIRMED;
use crate::Chain;

const PAGE: usize = 256;
const AT_ONCE: usize = 8;
/// The seconds for which a missing transaction is looked for after its authorization has expired.
const LAST_LOOK: u64 = 600;

impl Shared {
    pub(super) async fn confirm(&self, chain: &Chain) {
        loop {
            let mut pause = self.config.reconcile_every;
            if let Err(error) = self.confirm_due(chain).await {
                tracing::warn!(%error, "paid sales wait to be checked against the chain");
                pause = pause.saturating_mul(8);
            }
            tokio::time::sleep(pause).await;
        }
    }

    /// The list is in the order of the times at which to look.
    async fn confirm_due(&self, chain: &Chain) -> Result<(), Interrupted> {
        let later = self.config.now().saturating_add(1).to_be_bytes();
        loop {
            let mut due = self.sales.scan(UNCONFIRMED, &[], None, PAGE).await?;
            due.retain(|entry| entry.key.as_slice() < later.as_slice());
            let is_last = due.len() < PAGE;
            let looks = stream::iter(due).map(|entry| self.look_up(chain, entry));
            looks.buffer_unordered(AT_ONCE).try_collect::<()>().await?;
            if is_last {
                return Ok(());
            }
        }
    }

    async fn look_up(&self, chain: &Chain, entry: Entry) -> Result<(), Interrupted> {
        let mut writes = vec![Write::delete(UNCONFIRMED, entry.key)];
        let record = match self.sales.sale(&entry.value).await {
            // One unreadable sale must not hold up the others.
            Err(StoreError::Corrupt(_)) => None,
            record => record?,
        };
        // A sale from before a change of network stays unchecked.
        let network = self.config.token.network;
        let record = record.filter(|record| record.sale.payment.transfer().network == network);
        let paid = record.and_then(|record| match record.sale.phase {
            Phase::Paid { transaction, on_chain } => Some((record, transaction, on_chain)),
            _ => None,
        });
        let Some((record, transaction, was)) = paid else {
            return Ok(self.sales.commit(writes).await.map(drop)?);
        };
        let sale = &record.sale;
        let is_there = chain.confirms(&sale.settlement(transaction)).await?;
        let now = self.config.now();
        let age = now.saturating_sub(sale.updated_at);
        // The endpoint may be a block or two behind the facilitator's.
        let on_chain = (is_there || age >= self.config.passes(3)).then_some(is_there);
        if !is_there && (on_chain.is_none() || now < sale.valid_before().saturating_add(LAST_LOOK))
        {
            writes.push(self.sales.confirm_at(sale, now.saturating_add(age.max(1))));
        }
        // Its time stays, because its retention runs from that.
        let checked = Sale { phase: Phase::Paid { transaction, on_chain }, ..sale.clone() };
        writes.push(record.replace(checked).0.until(self.sales.listed_until(sale)));
        let is_stored = self.sales.commit(writes).await? == Commit::Applied;
        if is_stored && was.is_none() && on_chain == Some(false) {
            let (payer, nonce) = (sale.payer(), sale.nonce());
            tracing::error!(%payer, %nonce, %transaction, "the facilitator named a payment that is not on the chain");
            self.config.count(Outcome::NotOnChain);
        }
        Ok(())
    }
}
