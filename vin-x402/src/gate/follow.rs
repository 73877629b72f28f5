//! A request that belongs to an earlier sale, or collides with one.

use std::time::Duration;

use alloy_primitives::B256;
use tokio::time::{Instant, sleep_until, timeout_at};

use super::answer::{Paid, Refusal};
use super::call::{Call, Step};
use super::config::Outcome;
use super::sale::{Phase, Sale};
use super::store::Record;
use crate::reason::Reason;

/// How long a caller waits for one more attempt at a settlement that is already unknown.
const UNKNOWN_WAIT: Duration = Duration::from_secs(2);
/// How often a sale on another replica is looked at.
const POLL: Duration = Duration::from_millis(100);

impl Call<'_> {
    /// `taken` is what to say if the sale is not this request's.
    pub(super) async fn follow(&mut self, record: Record, taken: &str) -> Result<Step, Refusal> {
        let gate = self.gate;
        if let Phase::Working = record.sale.phase
            && let Some(_lock) = gate.take_over(&record.sale)
        {
            gate.sales.abandon(record).await.map_err(Refusal::store)?;
            return Ok(Step::LostRace);
        }
        let sale = &record.sale;
        let is_own = sale.key() == self.key;
        if matches!(sale.phase, Phase::Refused { .. }) && !is_own {
            self.awaited = None;
            return Ok(Step::LostRace);
        }
        if !self.repeats(sale) {
            return Err(gate.reject(Refusal::replay(taken)));
        }
        if !is_own {
            self.prove_payer(sale).await.map_err(|refusal| gate.turn_down(refusal))?;
        }
        if sale.order.is_unnamed && !self.adopt(sale).await.map_err(Refusal::store)? && !is_own {
            return Ok(Step::LostRace);
        }
        match &sale.phase {
            Phase::Paid { transaction, .. } => self.replay(sale, *transaction).await,
            Phase::Refused { code } => {
                let code = if code.is_empty() { Reason::UNKNOWN.code } else { code };
                let message = format!(
                    "the payment could not be settled ({code}) and was not charged; sign a new one"
                );
                Err(self.decline(code, &message).for_good())
            }
            Phase::WrittenOff { .. } => Err(Refusal::written_off()),
            Phase::Working | Phase::Settling => {
                self.wait_for(record, gate.config.settle_wait).await
            }
            Phase::Unknown(_) | Phase::Unsigned { .. } => self.wait_for(record, UNKNOWN_WAIT).await,
        }
    }

    async fn replay(&self, sale: &Sale, transaction: B256) -> Result<Step, Refusal> {
        let reply = self.gate.sales.contents(sale).await.map_err(Refusal::store)?;
        let gone = || Refusal::replay("this request was served; its reply is no longer kept");
        let reply = reply.ok_or_else(gone)?;
        let settlement = sale.settlement(transaction);
        let account = match settlement.voucher {
            Some(voucher) => self.gate.stored_account(voucher.channel_id).await,
            None => Ok(None),
        };
        let channel = account.map_err(Refusal::store)?.map(|record| record.account.state());
        let paid = Paid { reply, settlement, channel };
        self.gate.config.count(Outcome::Replayed);
        Ok(Step::Answer(Box::new(paid)))
    }

    /// Waits for an open sale to move, and attends to it if nobody else is.
    async fn wait_for(&mut self, record: Record, patience: Duration) -> Result<Step, Refusal> {
        let gate = self.gate;
        let key = record.sale.key();
        let pending = || match &record.sale.phase {
            Phase::Unknown(unresolved) => Refusal::pending_after(unresolved.reason),
            _ => Refusal::pending(),
        };
        let deadline = self.deadline_within(patience);
        if Instant::now() >= deadline {
            return Err(pending());
        }
        if let Some(lock) = gate.take_over(&record.sale) {
            if self.has_retried_settlement || gate.stopping.is_cancelled() {
                return Err(pending());
            }
            self.has_retried_settlement = true;
            gate.tasks.spawn(gate.clone().attend(lock, record));
        }
        match gate.locks.take(key).map(drop) {
            Err(attended) => drop(timeout_at(deadline, attended.cancelled()).await),
            Ok(()) => sleep_until(deadline.min(Instant::now() + POLL)).await,
        }
        Ok(Step::LookAgain)
    }
}
