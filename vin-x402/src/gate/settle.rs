//! From a stored draft to paid, refused or unknown.

use std::pin::pin;
use std::time::Duration;

use alloy_primitives::B256;
use bytes::Bytes;
use tokio::time::sleep;
use vin_store::StoreError;
use vin_support::now;

use super::book::Record;
use super::sale::{Sale, State};
use super::{Outcome, Shared, Stage};
use crate::facilitator::Settled;
use crate::{Settlement, Usage};

const EXPIRED: &str = "invalid_exact_evm_payload_authorization_valid_before";
const VOIDED: &str = "authorization_voided";
/// The back-off between attempts doubles this many times.
const MAX_DOUBLINGS: u32 = 8;

/// A stored reply and the payment for it.
pub(super) type Paid = (Vec<u8>, Settlement);

/// What is known after an attempt.
enum Finding {
    Paid(B256),
    /// Not paid, and nothing that was sent can still land.
    Unpaid(String),
    Unknown {
        reason: String,
        broadcast: Option<B256>,
        in_doubt: bool,
    },
}

impl Shared {
    /// Makes one attempt to be paid for a draft and records the result. `in_doubt` says whether an earlier attempt may
    /// have got through.
    pub(super) async fn collect(
        &self,
        mut record: Record,
        draft: &[u8],
        request: Bytes,
        in_doubt: bool,
    ) -> Option<Paid> {
        let sale = record.sale.clone();
        let finding = match (sale.state, sale.transaction) {
            (State::Unsigned, Some(transaction)) => Finding::Paid(transaction),
            _ => self.holding(&mut record, pin!(self.attempt(&sale, request, in_doubt))).await,
        };
        let (payer, nonce) = (sale.transfer.payer, sale.transfer.nonce);
        let (outcome, stored) = match finding {
            Finding::Paid(transaction) => return self.deliver(record, draft, transaction).await,
            Finding::Unpaid(reason) => {
                tracing::warn!(%payer, %nonce, reason, "work was done but its payment failed");
                let refuse = |sale: &mut Sale| {
                    (sale.state, sale.transaction, sale.reason) =
                        (State::Refused, None, Some(reason))
                };
                (Some(Outcome::Refused), self.book.update(&mut record, None, refuse).await)
            }
            Finding::Unknown { reason, broadcast, in_doubt } => {
                tracing::warn!(%payer, %nonce, reason, "a settlement is unknown and will be tried again");
                let postpone = |sale: &mut Sale| {
                    (sale.transaction, sale.in_doubt) = (broadcast.or(sale.transaction), in_doubt);
                    self.postpone(sale, State::Unknown, reason);
                };
                (
                    (sale.attempts == 0).then_some(Outcome::Unknown),
                    self.book.update(&mut record, None, postpone).await,
                )
            }
        };
        match (stored, outcome) {
            (Ok(true), Some(outcome)) => self.config.count(outcome),
            (Err(error), _) => {
                tracing::error!(%payer, %nonce, %error, "a settlement's result could not be stored")
            }
            _ => {}
        }
        None
    }

    async fn attempt(&self, sale: &Sale, request: Bytes, in_doubt: bool) -> Finding {
        if in_doubt && let Ok(Some(finding)) = self.ask_chain(sale).await {
            return finding;
        }
        if !in_doubt && now() >= sale.valid_before.seconds() {
            return Finding::Unpaid(EXPIRED.to_owned());
        }
        let settle = self
            .config
            .timed(Stage::Settle, self.facilitator.settle(request, self.config.settle_timeout));
        let settled = tokio::select! {
            settled = settle => settled,
            finding = self.watch_chain(sale), if self.config.chain.is_some() => return finding,
        };
        let (reason, broadcast, in_doubt, is_refusal) = match settled {
            Settled::Paid(transaction) => return Finding::Paid(transaction),
            Settled::Refused(reason) => (reason, None, in_doubt, true),
            Settled::NotSent(reason) => (reason, None, in_doubt, false),
            Settled::Unknown(reason, broadcast) => (reason, broadcast, true, false),
        };
        match self.ask_chain(sale).await {
            Ok(Some(finding)) => finding,
            // After an attempt in doubt a refusal proves nothing: "no funds" or "expired" is also what a payment that
            // went through looks like.
            _ if is_refusal && !in_doubt => Finding::Unpaid(reason),
            Ok(None) => Finding::Unknown { reason, broadcast, in_doubt },
            Err(cause) => {
                Finding::Unknown { reason: format!("{reason}; {cause}"), broadcast, in_doubt }
            }
        }
    }

    /// The chain's last word, if it has one yet.
    async fn ask_chain(&self, sale: &Sale) -> Result<Option<Finding>, String> {
        let chain =
            self.config.chain.as_ref().ok_or("there is no RPC URL to look it up on the chain")?;
        let usage = chain.usage(&sale.transfer, sale.created_at, sale.valid_before.seconds()).await;
        Ok(match usage.map_err(|error| error.to_string())? {
            Usage::Paid(transaction) => Some(Finding::Paid(transaction)),
            Usage::Expired => Some(Finding::Unpaid(EXPIRED.to_owned())),
            Usage::Voided => Some(Finding::Unpaid(VOIDED.to_owned())),
            Usage::Open => None,
        })
    }

    /// Looks at the chain while a facilitator is slow to answer.
    async fn watch_chain(&self, sale: &Sale) -> Finding {
        loop {
            sleep(self.config.settle_wait.max(Duration::from_millis(300)) / 3).await;
            if let Ok(Some(finding)) = self.ask_chain(sale).await {
                return finding;
            }
        }
    }

    /// Makes the reply and stores it. This process may be the only one that knows the hash, so it outwaits a store that
    /// is down, and writes even if its lease has passed to another.
    async fn deliver(&self, mut record: Record, draft: &[u8], transaction: B256) -> Option<Paid> {
        let settlement = record.sale.settlement(transaction);
        let (payer, nonce) = (settlement.transfer.payer, settlement.transfer.nonce);
        let reply = (self.finisher)(draft, &settlement);
        loop {
            match self.store_paid(&mut record, &reply, transaction).await {
                Ok(true) => break,
                Ok(false) => {}
                Err(error) => {
                    tracing::error!(%payer, %nonce, %transaction, %error, "a payment settled but is not stored yet");
                    self.stopping.run_until_cancelled(sleep(self.config.reconcile_every)).await?;
                }
            }
            match self.book.sale(&record.sale.key()).await {
                Ok(Some(current)) if current.sale.state != State::Paid => record = current,
                Ok(_) => return None,
                Err(_) => {
                    self.stopping.run_until_cancelled(sleep(self.config.reconcile_every)).await?
                }
            }
        }
        let reply = reply.inspect_err(
            |cause| tracing::error!(%payer, %nonce, cause, "a paid reply could not be made"),
        );
        let reply = reply.ok()?;
        self.config.count(Outcome::Paid);
        Some((reply, settlement))
    }

    async fn store_paid(
        &self,
        record: &mut Record,
        reply: &Result<Vec<u8>, String>,
        transaction: B256,
    ) -> Result<bool, StoreError> {
        let change = |sale: &mut Sale| {
            sale.transaction = Some(transaction);
            match reply {
                Ok(_) => (sale.state, sale.reason) = (State::Paid, None),
                Err(cause) if sale.state.is_open() => {
                    self.postpone(sale, State::Unsigned, cause.clone())
                }
                Err(cause) => sale.reason = Some(cause.clone()),
            }
        };
        self.book.update(record, reply.as_deref().ok(), change).await
    }

    /// Gives up the lease, and sets the time of the reconciler's next attempt.
    fn postpone(&self, sale: &mut Sale, state: State, reason: String) {
        let pause =
            self.config.reconcile_every.saturating_mul(1 << sale.attempts.min(MAX_DOUBLINGS));
        (sale.state, sale.reason, sale.leased_until) = (state, Some(reason), 0);
        (sale.retry_at, sale.attempts) =
            (now().saturating_add(pause.as_secs()), sale.attempts.saturating_add(1));
    }
}
