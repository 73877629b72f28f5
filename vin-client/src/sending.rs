//! Sending one payment until the node gives a definite answer, or the time is up.

use std::time::{Duration, Instant};

use bytes::Bytes;
use vin_core::link;
use vin_x402::{Scheme, SignedPayment};

use crate::journal::JournalClaim;
use crate::streamed_text::StreamedText;
use crate::transport::{Answer, PaymentChallenge, Piece, Refusal, TransportError};
use crate::vetting::{Vetted, VettingError, VettingState};
use crate::{Client, Error, Order, Pending, Progress};

const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(8);

/// The calls of one order, within the client's patience.
pub(crate) struct Sender<'a> {
    pub(crate) client: &'a Client,
    started: Instant,
    pub(crate) shown: StreamedText,
    /// When the first pause began.
    first_failure: Option<Instant>,
    has_paid: bool,
    pub(crate) vetting: VettingState,
}

/// The node's definite answer to a payment.
pub(crate) enum Sent {
    Reply(Bytes),
    Declined(PaymentChallenge),
}

impl<'a> Sender<'a> {
    pub(crate) fn start(client: &'a Client) -> Self {
        Self {
            client,
            started: Instant::now(),
            shown: StreamedText::default(),
            first_failure: None,
            has_paid: false,
            vetting: VettingState::NEW,
        }
    }

    /// One call to a node that has passed. If its encryption key has changed, it must pass again.
    pub(crate) async fn call(
        &mut self,
        order: &Order,
        payment: Option<&SignedPayment>,
    ) -> Result<Answer, Error> {
        let mut is_first = true;
        loop {
            let patience = self.time_to_answer(true);
            let vetted =
                match self.vetting.vet(self.client, order, payment.is_some(), patience).await {
                    Ok(vetted) => vetted,
                    Err(VettingError::Busy(later)) => return Ok(*later),
                    Err(VettingError::Failed(error)) => return Err(error),
                };
            let answer = self.call_vetted(order, payment, vetted).await;
            let Some(stale) = vetted.filter(|_| matches!(answer, Err(TransportError::StaleKey)))
            else {
                return Ok(answer?);
            };
            self.client.vetted.forget(&order.node, stale).await;
            self.vetting = VettingState::Unvetted { earlier: vetted };
            if !std::mem::take(&mut is_first) {
                return Ok(answer?);
            }
        }
    }

    /// It streams if there is a watcher, unless that has seen a stream break off.
    async fn call_vetted(
        &mut self,
        order: &Order,
        payment: Option<&SignedPayment>,
        vetted: Option<Vetted>,
    ) -> Result<Answer, TransportError> {
        let encryption_key = vetted.and_then(|vetted| vetted.encryption_key);
        let mut transport = self.client.transport.clone().encrypting_to(encryption_key);
        // Without its report, the reply would be paid for and then rejected.
        if self.client.verifier.requires(link::ATTESTATION) {
            transport = transport.omit_attestation(false);
        }
        let (node, body) = (&order.node, order.body());
        let asks_for_quote = payment.is_none() && order.listed.is_some_and(|it| it.is_paid());
        let patience = self.time_to_answer(asks_for_quote);
        let shown = &mut self.shown;
        shown.is_broken = !shown.is_empty();
        let Some(watcher) = self.client.watcher.as_ref().filter(|_| !shown.is_broken) else {
            return transport.generate(node, body, payment, patience).await;
        };
        let show = |piece: Piece<'_>| match (watcher(piece), piece) {
            (true, Piece::Text(text)) => shown.text.push_str(text),
            (true, Piece::Reasoning(text)) => shown.reasoning.push_str(text),
            _ => {}
        };
        transport.generate_live(node, body, payment, patience, show).await
    }

    pub(crate) async fn send(
        &mut self,
        claim: &JournalClaim,
        pending: &mut Pending,
    ) -> Result<Sent, Error> {
        let mut backoff = FIRST_PAUSE;
        let mut approved = None;
        self.has_paid = true;
        loop {
            let answer = self.call(&pending.order, Some(&pending.payment)).await;
            let (cause, asked) = match answer {
                Ok(Answer::Reply(reply)) => return Ok(Sent::Reply(reply)),
                Ok(Answer::PaymentRequired(challenge)) => {
                    // Another call of this payer's may have used the nonce up, and so may the next.
                    let nonce = self.approval_nonce(pending, &challenge).await;
                    let Some(nonce) = nonce.filter(|nonce| Some(*nonce) > approved) else {
                        return Ok(Sent::Declined(challenge));
                    };
                    if approved.replace(nonce).is_some() {
                        self.pause(challenge.refusal().into(), FIRST_PAUSE).await?;
                    }
                    if !self.approve(claim, pending, &challenge, nonce)? {
                        return Ok(Sent::Declined(challenge));
                    }
                    continue;
                }
                Ok(Answer::Later { refusal, retry_after }) => (refusal.into(), retry_after),
                Ok(Answer::Refused(refusal)) if is_lost_on_the_way(&refusal) => {
                    (refusal.into(), None)
                }
                Ok(Answer::Refused(refusal)) => return Err(refusal.into()),
                Err(error @ Error::Transport(TransportError::TooLarge(_))) => return Err(error),
                Err(error @ Error::Transport(_)) => (error, None),
                Err(error) => return Err(error),
            };
            self.pause(cause, asked.unwrap_or(backoff)).await?;
            backoff = LONGEST_PAUSE.min(backoff * 2);
        }
    }

    /// The nonce for the approval that a 402 asks for: by our own chain, or else by the node's word.
    async fn approval_nonce(&self, pending: &Pending, challenge: &PaymentChallenge) -> Option<u64> {
        if pending.payment.scheme != Scheme::Upto || !challenge.refusal().lacks_approval() {
            return None;
        }
        if let Some(chain) = &self.client.chain
            && let Ok(nonce) = chain.approval_nonce(&pending.payment.transfer).await
        {
            return nonce;
        }
        challenge.approval_nonce()
    }

    /// Adds the approval to the same permit, if this client has the key and allows the token.
    fn approve(
        &self,
        claim: &JournalClaim,
        pending: &mut Pending,
        challenge: &PaymentChallenge,
        nonce: u64,
    ) -> Result<bool, Error> {
        let Some((payer, policy)) = &self.client.payer else { return Ok(false) };
        let Ok(quote) = challenge.select(&policy.clone().scheme(Scheme::Upto)) else {
            return Ok(false);
        };
        if payer.approve(&mut pending.payment, quote.token(), nonce).is_err() {
            return Ok(false);
        }
        claim.write(pending)?;
        Ok(true)
    }

    /// Waits, or hands the cause back if that would leave no time for another attempt.
    pub(crate) async fn pause(&mut self, cause: Error, pause: Duration) -> Result<(), Error> {
        let pause = pause.max(FIRST_PAUSE);
        if pause.saturating_add(FIRST_PAUSE) >= self.time_to_retry(&cause) {
            return Err(cause);
        }
        (self.client.report)(Progress::Retrying(&cause, pause));
        tokio::time::sleep(pause).await;
        Ok(())
    }

    /// `is_quick` if the node need generate nothing.
    fn time_to_answer(&self, is_quick: bool) -> Duration {
        let failover = self.client.failover.filter(|_| is_quick);
        self.time_left().min(failover.map_or(Duration::MAX, |failover| failover.quote))
    }

    fn time_to_retry(&mut self, cause: &Error) -> Duration {
        let is_under_way = matches!(cause, Error::Refused(refusal) if refusal.is_under_way());
        let allowed = match self.client.failover {
            Some(failover) if !self.has_paid => failover.unpaid,
            Some(failover) if !is_under_way && self.shown.is_empty() => failover.paid,
            Some(failover) if !is_under_way => failover.after_text,
            _ => {
                self.first_failure = None;
                return self.time_left();
            }
        };
        let waited = self.first_failure.get_or_insert_with(Instant::now).elapsed();
        allowed.saturating_sub(waited).min(self.time_left())
    }

    pub(crate) fn time_left(&self) -> Duration {
        self.client.patience.saturating_sub(self.started.elapsed())
    }
}

/// A time-out or a gateway's error, which says nothing about what the node did.
fn is_lost_on_the_way(refusal: &Refusal) -> bool {
    matches!(refusal.status, 408 | 502 | 504 | 520..=524) && !refusal.is_generation_failed()
}
