//! From the claim to the stored draft, in a task that outlives the connection.

use std::pin::pin;
use std::sync::Arc;

use bytes::Bytes;
use http::StatusCode;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::timeout;
use tracing::Instrument;

use super::accounts::AccountRecord;
use super::answer::{Paid, Refusal, SaleError, no_slot};
use super::breaker::BreakerPermit;
use super::config::Outcome;
use super::locks::SaleLock;
use super::redeem::Redeemed;
use super::sale::{Phase, Sale, StoredOrder};
use super::settle::Attempt;
use super::shared::Shared;
use super::store::{Change, Claim, Record};
use crate::scheme::Payable;
use crate::{Amount, Resource};

/// A sale that may start.
pub(super) struct NewSale {
    pub(super) lock: SaleLock,
    pub(super) admitted: Option<BreakerPermit>,
    pub(super) order: StoredOrder,
    pub(super) payment: Arc<dyn Payable>,
    /// What `/verify` was asked, which `/settle` repeats in `exact`.
    pub(super) request: Bytes,
    pub(super) resource: Resource,
}

pub(super) enum Launch {
    /// The draft is stored, and this task is settling it. A voucher's task has its reply already.
    Settling(JoinHandle<Option<Box<Paid>>>),
    /// Another request has the sale.
    Overtaken,
}

enum Produced {
    Draft(Box<Record>, Vec<u8>),
    Paid(Box<Paid>),
    Overtaken,
}

impl Shared {
    /// Runs a new sale, and returns when its draft is stored.
    pub(super) async fn launch<E: Send + 'static>(
        self: &Arc<Self>,
        NewSale { lock, admitted, order, payment, request, resource }: NewSale,
        work: impl Future<Output = Result<(Vec<u8>, Amount), E>> + Send + 'static,
    ) -> Result<Launch, SaleError<E>> {
        let now = self.config.now();
        let sale = Sale {
            order: Arc::new(order),
            payment,
            slot: 0,
            created_at: now,
            updated_at: now,
            leased_until: self.config.lease_end(),
            phase: Phase::Working,
            memo: None,
        };
        let gate = self.clone();
        let (report, reported) = oneshot::channel();
        let task = async move {
            let (change, paid) = match gate.produce(sale, work).await {
                Ok(Produced::Draft(record, draft)) => {
                    let _caller_left = report.send(Ok(Change::Made));
                    let payment = &record.sale.payment;
                    let request = match payment.scheme().is_exact() {
                        true => request,
                        false => payment.request(&resource, gate.config.time_offered()),
                    };
                    // Boxed, so that a sale which waits for its work holds no room for settling.
                    let settling = gate.collect(*record, &draft, Attempt::first(request));
                    let paid = Box::pin(settling).await;
                    drop((admitted, lock));
                    return paid.map(Box::new);
                }
                Ok(Produced::Paid(paid)) => (Ok(Change::Made), Some(paid)),
                Ok(Produced::Overtaken) => (Ok(Change::Overtaken), None),
                Err(error) => (Err(error), None),
            };
            drop((admitted, lock));
            let _caller_left = report.send(change);
            paid
        };
        // Boxed, since spawning copies a future a dozen times.
        let task = self.tasks.spawn(Box::pin(task).in_current_span());
        match reported.await.map_err(|_| failed("the work broke off; nothing was charged"))?? {
            Change::Made => Ok(Launch::Settling(task)),
            Change::Overtaken => Ok(Launch::Overtaken),
        }
    }

    async fn produce<E>(
        &self,
        sale: Sale,
        work: impl Future<Output = Result<(Vec<u8>, Amount), E>>,
    ) -> Result<Produced, SaleError<E>> {
        let payment = sale.payment.clone();
        let mut record = match self.sales.claim(sale).await.map_err(Refusal::store)? {
            Claim::Made(record) => record,
            Claim::Lost => return Ok(Produced::Overtaken),
            Claim::NoSlot => {
                let cap = self.config.max_unsettled_per_payer;
                return Err(self.reject(no_slot(payment.as_ref(), cap)).into());
            }
        };
        let backing = self.backing(&record.sale).await.map_err(Refusal::store)?.map(Box::new);
        if let Some(max) = payment.voucher().map(|voucher| voucher.max_claimable)
            && backing.as_ref().is_none_or(|backing| backing.account.covered() < max)
        {
            self.sales.abandon(*record).await.map_err(Refusal::store)?;
            return Ok(Produced::Overtaken);
        }
        let worked = self.holding(&mut record, pin!(timeout(self.config.work_timeout, work))).await;
        let (draft, used) = match worked {
            Ok(Ok(done)) => done,
            Ok(Err(error)) => return Err(self.give_up(*record, SaleError::Work(error)).await),
            Err(_) => {
                let late = failed("the work took too long; nothing was charged");
                return Err(self.give_up(*record, late.into()).await);
            }
        };
        record.sale.memo = self.config.memo.map(|note| Arc::new(note(&draft)));
        let payment = payment.charged(used);
        if let Some(backing) = backing {
            return Box::pin(self.charge_voucher(*record, *backing, payment, &draft)).await;
        }
        // The charge is stored before `/settle`, which reports success for any amount on a repeat.
        let settling = Sale { payment, ..self.leased(&record.sale, Phase::Settling) };
        let stored = self.sales.update(&mut record, settling, Some(&draft)).await;
        match stored.map_err(Refusal::store)? {
            Change::Made => Ok(Produced::Draft(record, draft)),
            Change::Overtaken => Ok(Produced::Overtaken),
        }
    }

    async fn charge_voucher<E>(
        &self,
        mut record: Record,
        backing: AccountRecord,
        payment: Arc<dyn Payable>,
        draft: &[u8],
    ) -> Result<Produced, SaleError<E>> {
        match self.redeem(&mut record, backing, payment, draft).await.map_err(Refusal::store)? {
            Redeemed::Paid(paid) => Ok(Produced::Paid(paid)),
            Redeemed::Overtaken => {
                self.sales.abandon(record).await.map_err(Refusal::store)?;
                Ok(Produced::Overtaken)
            }
            Redeemed::NoReply(cause) => {
                tracing::error!(cause, "a reply could not be made");
                let unmade = failed("the reply could not be made; nothing was charged");
                Err(self.give_up(record, unmade.into()).await)
            }
        }
    }

    async fn give_up<E>(&self, record: Record, error: SaleError<E>) -> SaleError<E> {
        self.config.count(Outcome::WorkFailed);
        if let Err(error) = self.sales.abandon(record).await {
            tracing::warn!(%error, "a failed sale stays claimed until its lease ends");
        }
        error
    }
}

fn failed(message: &str) -> Refusal {
    Refusal::new(StatusCode::INTERNAL_SERVER_ERROR, "generation_failed", message)
}
