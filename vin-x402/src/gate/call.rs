//! One request with a payment: finding the sale that it belongs to, or making one.
//!
//! Until `/verify` has passed, a header is only a claim to be someone. It writes nothing and takes nothing.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, sleep_until, timeout_at};
use vin_support::now;

use super::book::Record;
use super::prior::Prior;
use super::sale::{Sale, SaleKey, State, sale_key};
use super::turns::Turn;
use super::{Order, Outcome, Refusal, SaleError, Shared, Sold, Stage};
use crate::Payment;
use crate::facilitator::{self, Verified};

/// How long a caller waits for one more attempt at a settlement that is already unknown.
const UNKNOWN_WAIT: Duration = Duration::from_secs(2);
/// How often a sale on another replica is looked at.
const POLL: Duration = Duration::from_millis(100);
/// How many races a request may lose before it is told to come back.
const MAX_RACES: u32 = 8;

pub(super) struct Call<'a> {
    pub(super) gate: &'a Arc<Shared>,
    pub(super) order: Order<'a>,
    pub(super) payment: Payment,
    pub(super) key: SaleKey,
    /// The unnamed sale whose reply this request is waiting for.
    pub(super) awaited: Option<Turn>,
    /// The facilitator's word on the payment, and the request that asked for it.
    verdict: Option<(Verified, Bytes)>,
    /// When to stop waiting for a sale that is under way.
    deadline: Option<Instant>,
    has_retried_settlement: bool,
    races: u32,
}

impl<'a> Call<'a> {
    pub(super) fn new(gate: &'a Arc<Shared>, order: Order<'a>, payment: Payment) -> Self {
        let key = sale_key(payment.payer(), payment.nonce());
        Self {
            gate,
            order,
            payment,
            key,
            awaited: None,
            verdict: None,
            deadline: None,
            has_retried_settlement: false,
            races: 0,
        }
    }

    /// Each step answers, or leaves the store changed or newer and has it looked at again.
    pub(super) async fn answer<E, Work>(
        mut self,
        start: impl FnOnce() -> Result<Work, E>,
    ) -> Result<Sold, SaleError<E>>
    where
        E: Send + 'static,
        Work: Future<Output = Result<Vec<u8>, E>> + Send + 'static,
    {
        let mut start = Some(start);
        while self.races < MAX_RACES {
            let sold = match self.prior().await.map_err(Refusal::store)? {
                Prior::None => self.begin(&mut start).await?,
                Prior::Taken(message) => {
                    return Err(self.gate.reject(Refusal::replay(message)).into());
                }
                Prior::Sale(record, message) => self.follow(*record, message).await?,
            };
            if let Some(sold) = sold {
                self.mark_collected();
                return Ok(sold);
            }
        }
        Err(Refusal::pending().into())
    }

    /// As [`Self::answer`], but it gives `None` rather than start a sale or report a collision.
    pub(super) async fn resume(mut self) -> Result<Option<Sold>, Refusal> {
        while self.races < MAX_RACES {
            let sold = match self.prior().await.map_err(Refusal::store)? {
                Prior::Sale(record, message) if self.repeats(&record.sale) => {
                    self.follow(*record, message).await?
                }
                _ => return Ok(None),
            };
            if sold.is_some() {
                self.mark_collected();
                return Ok(sold);
            }
        }
        Err(Refusal::pending())
    }

    /// Settling publishes the authorization, so the request has to match as well as the payer.
    fn repeats(&self, sale: &Sale) -> bool {
        let is_same_payer = if sale.key() == self.key {
            sale.signed() == self.payment.signed
        } else {
            sale.transfer.payer == self.payment.payer()
        };
        is_same_payer && sale.fingerprint == self.order.fingerprint
    }

    async fn begin<E, Work>(
        &mut self,
        start: &mut Option<impl FnOnce() -> Result<Work, E>>,
    ) -> Result<Option<Sold>, SaleError<E>>
    where
        E: Send + 'static,
        Work: Future<Output = Result<Vec<u8>, E>> + Send + 'static,
    {
        let gate = self.gate;
        let timely = self.payment.check_time(now(), gate.config.time_needed());
        self.match_offer()?;
        timely.map_err(|(code, message)| self.decline(code, &message))?;
        let is_first_look = self.verdict.is_none();
        let request = match self.verify().await? {
            (Verified::Valid, request) => request,
            // A twin of this request may have spent the authorization since the store was read.
            (Verified::Invalid(_), _) if is_first_look => return Ok(None),
            (Verified::Invalid(reason), _) => return Err(self.invalid(&reason).into()),
        };
        if gate.stopping.is_cancelled() {
            return Err(Refusal::unavailable(
                "shutting_down",
                "the seller is stopping; nothing was charged",
            )
            .into());
        }
        self.races += 1;
        let turn = match gate.turns.take(self.key) {
            Ok(turn) => turn,
            Err(twin) => {
                let _look_again =
                    timeout_at(self.deadline_within(gate.config.settle_wait), twin.cancelled())
                        .await;
                return Ok(None);
            }
        };
        let work = start.take().ok_or_else(Refusal::pending)?().map_err(SaleError::Work)?;
        self.awaited = self.is_unnamed().then(|| gate.awaited.take(self.key).ok()).flatten();
        let Some(settling) = gate.launch(turn, self.new_sale(), request, work).await? else {
            return Ok(None);
        };
        self.deadline = None;
        let paid = timeout_at(self.deadline_within(gate.config.settle_wait), settling).await;
        let paid = paid.ok().and_then(Result::ok).flatten();
        Ok(paid
            .map(|(reply, settlement)| Sold::new(reply.into(), settlement, self.payment.version)))
    }

    async fn follow(&mut self, record: Record, taken: &str) -> Result<Option<Sold>, Refusal> {
        let gate = self.gate;
        if record.sale.state == State::Working
            && let Some(_turn) = gate.take_over(&record.sale)
        {
            self.races += 1;
            return gate.book.abandon(record).await.map(|()| None).map_err(Refusal::store);
        }
        let sale = &record.sale;
        let is_own = sale.key() == self.key;
        if sale.state == State::Refused && !is_own {
            self.awaited = None;
            self.races += 1;
            return Ok(None);
        }
        if !self.repeats(sale) {
            return Err(gate.reject(Refusal::replay(taken)));
        }
        if !is_own {
            self.prove_payer().await?;
        }
        if sale.is_unnamed && !self.adopt(sale).await.map_err(Refusal::store)? && !is_own {
            self.races += 1;
            return Ok(None);
        }
        match (sale.state, sale.transaction) {
            (State::Paid, Some(transaction)) => {
                let reply = gate.book.goods(sale).await.map_err(Refusal::store)?;
                let reply = reply.ok_or_else(|| {
                    Refusal::replay("this request was served; its reply is no longer kept")
                })?;
                gate.config.count(Outcome::Replayed);
                Ok(Some(Sold::new(
                    reply.into(),
                    sale.settlement(transaction),
                    self.payment.version,
                )))
            }
            (State::Refused, _) => {
                let reason = sale.reason.as_deref().unwrap_or("settlement_refused");
                let message = format!(
                    "the payment could not be settled ({reason}) and was not charged; sign a new one"
                );
                Err(gate.ask(self.order.resource, reason, &message))
            }
            _ => self.wait_for(record).await.map(|()| None),
        }
    }

    /// Waits for an open sale to move, and attends to it if nobody else is.
    async fn wait_for(&mut self, record: Record) -> Result<(), Refusal> {
        let (gate, key) = (self.gate, record.sale.key());
        let is_unknown = matches!(record.sale.state, State::Unknown | State::Unsigned);
        let deadline =
            self.deadline_within(if is_unknown { UNKNOWN_WAIT } else { gate.config.settle_wait });
        if Instant::now() >= deadline {
            return Err(Refusal::pending());
        }
        if let Some(turn) = gate.take_over(&record.sale) {
            if std::mem::replace(&mut self.has_retried_settlement, true)
                || gate.stopping.is_cancelled()
            {
                return Err(Refusal::pending());
            }
            gate.tasks.spawn(gate.clone().attend(turn, record));
        }
        match gate.turns.take(key).map(drop) {
            Err(attended) => drop(timeout_at(deadline, attended.cancelled()).await),
            Ok(()) => sleep_until(deadline.min(Instant::now() + POLL)).await,
        }
        Ok(())
    }

    /// Stock clients sign anew when they retry. The new authorization shows who is asking, and is not settled.
    async fn prove_payer(&mut self) -> Result<(), Refusal> {
        self.match_offer()?;
        match self.verify().await?.0 {
            Verified::Valid => Ok(()),
            // The first payment may have emptied the account.
            Verified::Invalid(reason)
                if reason.contains("insufficient")
                    && self.payment.is_signed_by_payer(&self.gate.config.token) =>
            {
                Ok(())
            }
            Verified::Invalid(reason) => Err(self.invalid(&reason)),
        }
    }

    fn match_offer(&self) -> Result<(), Refusal> {
        let config = &self.gate.config;
        let matched = self.payment.match_offer(&config.token, config.pay_to, config.price);
        matched.map_err(|(code, message)| self.decline(code, &message))
    }

    async fn verify(&mut self) -> Result<(Verified, Bytes), Refusal> {
        if let Some(verdict) = &self.verdict {
            return Ok(verdict.clone());
        }
        let Shared { config, facilitator, offer, .. } = &**self.gate;
        let request = facilitator::request(&self.payment.signed, offer, self.order.resource);
        let verdict = config
            .timed(Stage::Verify, facilitator.verify(request.clone(), config.verify_timeout))
            .await;
        let verdict = verdict.map_err(|error| {
            tracing::warn!(%error, "a payment could not be verified");
            Refusal::unavailable(
                "facilitator_unavailable",
                "the payment could not be verified just now; try again",
            )
        })?;
        Ok(self.verdict.insert((verdict, request)).clone())
    }

    fn new_sale(&self) -> Sale {
        let (config, signed, now) = (&self.gate.config, &self.payment.signed, now());
        Sale {
            state: State::Working,
            order: self.order.id.to_owned(),
            fingerprint: self.order.fingerprint.into(),
            identifier: self.payment.identifier.clone(),
            is_unnamed: self.is_unnamed(),
            url: self.order.resource.url.to_string(),
            transfer: signed.authorization.transfer(&config.token),
            domain: (config.token.name.clone(), config.token.version.clone()),
            valid_after: signed.authorization.valid_after,
            valid_before: signed.authorization.valid_before,
            signature: signed.signature.clone(),
            slot: 0,
            created_at: now,
            updated_at: now,
            leased_until: config.lease_end(now),
            retry_at: 0,
            attempts: 0,
            in_doubt: false,
            transaction: None,
            reason: None,
        }
    }

    /// The deadline, brought forward to at most `wait` from now.
    fn deadline_within(&mut self, wait: Duration) -> Instant {
        let latest = Instant::now() + wait;
        *self.deadline.insert(self.deadline.map_or(latest, |deadline| deadline.min(latest)))
    }

    fn invalid(&self, reason: &str) -> Refusal {
        self.decline(
            reason,
            &format!(
                "the facilitator refused the payment ({reason}); this request charged nothing"
            ),
        )
    }

    fn decline(&self, code: &str, message: &str) -> Refusal {
        self.gate.reject(self.gate.ask(self.order.resource, code, message))
    }
}
