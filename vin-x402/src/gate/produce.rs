//! From the claim to the stored draft, in a task that outlives the connection.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::timeout;
use tracing::Instrument;

use super::answer::Paid;
use super::breaker::Admitted;
use super::locks::SaleLock;
use super::sale::{Ordered, Phase, Sale};
use super::settle::Attempt;
use super::store::{Change, Claim, Record};
use super::verify::Verified;
use super::{Outcome, Refusal, SaleError, Shared};

pub(super) enum Launch {
    /// The draft is stored, and this task is settling it.
    Settling(JoinHandle<Option<Paid>>),
    /// Another request has the sale.
    Overtaken,
}

enum Produced {
    Draft(Box<Record>, Vec<u8>),
    Overtaken,
}

impl Shared {
    /// Runs a new sale, and returns when its draft is stored.
    pub(super) async fn launch<E: Send + 'static>(
        self: &Arc<Self>,
        lock: SaleLock,
        admitted: Admitted,
        order: Ordered,
        verified: Verified,
        work: impl Future<Output = Result<Vec<u8>, E>> + Send + 'static,
    ) -> Result<Launch, SaleError<E>> {
        let (payment, request) = verified.into_parts();
        let now = self.config.now();
        let sale = Sale {
            order: Arc::new(order),
            payment,
            slot: 0,
            created_at: now,
            updated_at: now,
            leased_until: self.config.lease_end(),
            phase: Phase::Working,
        };
        let gate = self.clone();
        let (report, reported) = oneshot::channel();
        let task = async move {
            match gate.produce(sale, work).await {
                Ok(Produced::Draft(record, draft)) => {
                    let _caller_left = report.send(Ok(Change::Made));
                    // Boxed, so that a sale which waits for its work holds no room for settling.
                    let settling = gate.collect(*record, &draft, Attempt::first(request));
                    let paid = Box::pin(settling).await;
                    drop((admitted, lock));
                    paid
                }
                ended => {
                    drop((admitted, lock));
                    let _caller_left = report.send(ended.map(|_| Change::Overtaken));
                    None
                }
            }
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
        work: impl Future<Output = Result<Vec<u8>, E>>,
    ) -> Result<Produced, SaleError<E>> {
        let mut record = match self.sales.claim(sale).await.map_err(Refusal::store)? {
            Claim::Made(record) => record,
            Claim::Lost => return Ok(Produced::Overtaken),
            Claim::PayerAtCap => return Err(self.reject(self.at_cap()).into()),
        };
        let worked = self.holding(&mut record, pin!(timeout(self.config.work_timeout, work))).await;
        let draft = match worked {
            Ok(Ok(draft)) => draft,
            Ok(Err(error)) => return Err(self.give_up(*record, SaleError::Work(error)).await),
            Err(_) => {
                let late = failed("the work took too long; nothing was charged");
                return Err(self.give_up(*record, late.into()).await);
            }
        };
        let settling = self.leased(&record.sale, Phase::Settling);
        let stored = self.sales.update(&mut record, settling, Some(&draft)).await;
        match stored.map_err(Refusal::store)? {
            Change::Made => Ok(Produced::Draft(record, draft)),
            Change::Overtaken => Ok(Produced::Overtaken),
        }
    }

    async fn give_up<E>(&self, record: Record, error: SaleError<E>) -> SaleError<E> {
        self.config.count(Outcome::WorkFailed);
        if let Err(error) = self.sales.abandon(record).await {
            tracing::warn!(%error, "a failed sale stays claimed until its lease ends");
        }
        error
    }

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

    fn at_cap(&self) -> Refusal {
        let cap = self.config.max_unsettled_per_payer;
        let message = format!(
            "this payer already has {cap} calls that are not settled; wait for one to finish"
        );
        Refusal::new(StatusCode::TOO_MANY_REQUESTS, "too_many_unsettled", &message).retry_after(1)
    }
}

fn failed(message: &str) -> Refusal {
    Refusal::new(StatusCode::INTERNAL_SERVER_ERROR, "generation_failed", message)
}
