//! Answering a request with a payment: finding the sale that it belongs to, or making one.

use tokio::time::timeout_at;

use super::answer::{PaymentResponse, Refusal, SaleError, Sold};
use super::call::{Call, Step};
use super::order::Admission;
use super::prior::Prior;
use super::produce::{Launch, NewSale};
use super::sale::StoredOrder;
use crate::Amount;
use crate::scheme::Payable;

/// How many races a request may lose before it is told to come back.
const MAX_RACES: u32 = 8;

impl Call<'_> {
    pub(super) async fn answer<E, Work>(
        mut self,
        start: impl FnOnce(Admission) -> Result<Work, E>,
    ) -> Result<Sold, SaleError<E>>
    where
        E: Send + 'static,
        Work: Future<Output = Result<(Vec<u8>, Amount), E>> + Send + 'static,
    {
        let mut start = Some(start);
        let mut races = 0;
        while races < MAX_RACES {
            let step = match self.prior().await.map_err(Refusal::store)? {
                Prior::None => self.buy(&mut start).await?,
                Prior::Sale(record, taken) => self.follow(*record, taken).await?,
                Prior::Taken(taken) => return Err(self.gate.reject(Refusal::replay(taken)).into()),
            };
            match step {
                Step::Answer(paid) => return Ok(self.hand_over(*paid)),
                Step::LookAgain => {}
                Step::LostRace => races += 1,
            }
        }
        Err(Refusal::pending().into())
    }

    /// As [`Self::answer`], but it gives `None` rather than start a sale or report a collision.
    pub(super) async fn resume(mut self) -> Option<Result<Sold, Refusal>> {
        let mut races = 0;
        while races < MAX_RACES {
            let step = match self.prior().await {
                Ok(Prior::Sale(record, taken)) if self.repeats(&record.sale) => {
                    self.follow(*record, taken).await
                }
                Ok(_) => return None,
                Err(error) => Err(Refusal::store(error)),
            };
            match step {
                Ok(Step::Answer(paid)) => return Some(Ok(self.hand_over(*paid))),
                Ok(Step::LookAgain) => {}
                Ok(Step::LostRace) => races += 1,
                Err(refusal) => return Some(Err(refusal)),
            }
        }
        Some(Err(Refusal::pending()))
    }

    /// A new sale, from the offer to the reply.
    async fn buy<E, Work>(
        &mut self,
        start: &mut Option<impl FnOnce(Admission) -> Result<Work, E>>,
    ) -> Result<Step, SaleError<E>>
    where
        E: Send + 'static,
        Work: Future<Output = Result<(Vec<u8>, Amount), E>> + Send + 'static,
    {
        let gate = self.gate;
        if let Some(refusal) = self.refusal.take() {
            return Err(gate.turn_down(refusal).into());
        }
        let (payment, request) = match self.qualify().await {
            Ok(verified) => verified.into_parts(),
            // A twin of this request may have spent the payment since the store was read.
            Err(refusal) => {
                self.refusal = Some(refusal);
                return Ok(Step::LookAgain);
            }
        };
        let lock = match gate.locks.take(self.key) {
            Ok(lock) => lock,
            Err(twin) => {
                let deadline = self.deadline_within(gate.config.settle_wait);
                let _done_or_not = timeout_at(deadline, twin.cancelled()).await;
                return Ok(Step::LostRace);
            }
        };
        let admitted = gate.admit(payment.as_ref())?;
        let admission = self.admission(payment.as_ref()).await?;
        let order = self.stored_order(admission.is_live && payment.voucher().is_some());
        let start = start.take().ok_or_else(Refusal::pending)?;
        let work = start(admission).map_err(SaleError::Work)?;
        self.awaited = self.is_unnamed().then(|| gate.awaited.take(self.key).ok()).flatten();
        let resource = self.order.resource.clone();
        let sale = NewSale { lock, admitted, order, payment, request, resource };
        let settling = match gate.launch(sale, work).await? {
            Launch::Settling(task) => task,
            Launch::Overtaken => return Ok(Step::LostRace),
        };
        self.deadline = None;
        match timeout_at(self.deadline_within(gate.config.settle_wait), settling).await {
            Ok(Ok(Some(paid))) => Ok(Step::Answer(paid)),
            _ => Ok(Step::LookAgain),
        }
    }

    async fn admission(&self, payment: &dyn Payable) -> Result<Admission, Refusal> {
        let transfer = payment.transfer();
        let voucher = payment.voucher();
        let is_live = self.order.wants_live
            && (voucher.is_some()
                || self.gate.sales.has_credit(transfer.payer).await.map_err(Refusal::store)?);
        let version = self.header.version;
        let taken = || PaymentResponse::of(&transfer, version).header(version);
        Ok(Admission {
            scheme: payment.scheme(),
            signer: self.header.signer(),
            nonce: transfer.nonce,
            is_live,
            header: (is_live && voucher.is_some()).then(taken),
        })
    }

    fn stored_order(&self, is_live: bool) -> StoredOrder {
        StoredOrder {
            id: self.order.id.to_owned(),
            fingerprint: self.order.fingerprint.into(),
            identifier: self.header.identifier.clone(),
            is_unnamed: self.is_unnamed(),
            url: self.order.resource.url.to_string(),
            is_live,
        }
    }
}
