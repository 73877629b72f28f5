//! From the claim to the stored draft, in a task that outlives the connection.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Duration;

use axum::http::StatusCode;
use bytes::Bytes;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::timeout;
use tracing::Instrument;
use vin_support::now;

use super::book::{Claim, Record};
use super::sale::{Sale, State};
use super::settle::Paid;
use super::turns::Turn;
use super::{Outcome, Refusal, SaleError, Shared};

impl Shared {
    /// Runs a new sale. It returns when the draft is stored, with the task that is settling it, or with `None` if
    /// another request got there first.
    pub(super) async fn launch<E: Send + 'static>(
        self: &Arc<Self>,
        turn: Turn,
        sale: Sale,
        request: Bytes,
        work: impl Future<Output = Result<Vec<u8>, E>> + Send + 'static,
    ) -> Result<Option<JoinHandle<Option<Paid>>>, SaleError<E>> {
        let (gate, (report, drafted)) = (self.clone(), oneshot::channel());
        let task = async move {
            match gate.produce(sale, work).await {
                Ok(Some((record, draft))) => {
                    let _caller_left = report.send(Ok(true));
                    // Boxed, so that a sale which waits for its work holds no room for settling.
                    let paid = Box::pin(gate.collect(record, &draft, request, false)).await;
                    drop(turn);
                    paid
                }
                ended => {
                    drop(turn);
                    let _caller_left = report.send(ended.map(|_| false));
                    None
                }
            }
        };
        // Boxed, since spawning copies a future a dozen times.
        let task = self.tasks.spawn(Box::pin(task).in_current_span());
        let drafted =
            drafted.await.map_err(|_| failed("the work broke off; nothing was charged"))??;
        Ok(drafted.then_some(task))
    }

    async fn produce<E>(
        &self,
        sale: Sale,
        work: impl Future<Output = Result<Vec<u8>, E>>,
    ) -> Result<Option<(Record, Vec<u8>)>, SaleError<E>> {
        let mut record = match self.book.claim(sale).await.map_err(Refusal::store)? {
            Claim::Made(record) => *record,
            Claim::Lost => return Ok(None),
            Claim::PayerAtCap => return Err(self.reject(self.at_cap()).into()),
        };
        let worked = self.holding(&mut record, pin!(timeout(self.config.work_timeout, work))).await;
        let error = match worked {
            Ok(Ok(draft)) => {
                let stored = self.book.update(&mut record, Some(&draft), |sale| {
                    sale.state = State::Settling;
                    sale.leased_until = self.config.lease_end(now());
                    sale.in_doubt = true;
                });
                return Ok(stored.await.map_err(Refusal::store)?.then_some((record, draft)));
            }
            Ok(Err(error)) => SaleError::Work(error),
            Err(_) => failed("the work took too long; nothing was charged").into(),
        };
        self.config.count(Outcome::WorkFailed);
        if let Err(error) = self.book.abandon(record).await {
            tracing::warn!(%error, "a failed sale stays claimed until its lease ends");
        }
        Err(error)
    }

    /// Runs a step, renewing the sale's lease meanwhile. If the lease is lost, the next change to the sale fails.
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
            match self
                .book
                .update(record, None, |sale| sale.leased_until = self.config.lease_end(now()))
                .await
            {
                Ok(true) => {}
                Ok(false) => return step.await,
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
