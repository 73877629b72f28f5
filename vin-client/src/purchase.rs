//! One order from the first call to the verified reply.
//!
//! Whoever holds an authorization can settle it until it expires, whatever the node says about it. So once one is
//! signed it is the only one that the order gets, until it has expired and the node has refused it since.

use std::time::{Duration, Instant};

use bytes::Bytes;
use vin_support::now;

use crate::journal::Claim;
use crate::transport::{Answer, Challenge, Refusal, TransportError};
use crate::{Client, Error, Generation, Order, Pending, Progress, Unfinished};

/// How far this clock may be ahead of the chain's, in seconds.
const CLOCK_SKEW: u64 = 60;
/// What an authorization may lose of its life before the node sees it.
const ON_THE_WAY: Duration = Duration::from_secs(2);
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(8);

pub(crate) struct Purchase<'a> {
    client: &'a Client,
    started: Instant,
}

impl<'a> Purchase<'a> {
    pub(crate) fn start(client: &'a Client) -> Self {
        Self { client, started: Instant::now() }
    }

    pub(crate) async fn place(&self, order: Order) -> Result<Generation, Error> {
        let challenge = loop {
            let mut shown = String::new();
            match self.ask(&order, &mut shown).await? {
                Answer::Reply(reply) => {
                    return Generation::verify(&self.client.verifier, &order, &reply, None)?
                        .shown_as(&shown);
                }
                Answer::PaymentRequired(challenge) => break challenge,
                Answer::Later { refusal, retry_after: Some(pause) } => {
                    self.pause(refusal.into(), pause).await?
                }
                Answer::Later { refusal, .. } | Answer::Refused(refusal) => {
                    return Err(refusal.into());
                }
            }
        };
        let (claim, pending) = self.authorize(order, challenge).await?;
        self.collect(claim, pending, false).await
    }

    /// The call without a payment. `shown` gains whatever the watcher is given.
    async fn ask(&self, order: &Order, shown: &mut String) -> Result<Answer, TransportError> {
        let transport = &self.client.transport;
        let Some(watcher) = &self.client.watcher else {
            return transport.generate(&order.node, order.body(), None, self.time_left()).await;
        };
        let show = |text: &str| {
            shown.push_str(text);
            watcher(text);
        };
        transport.generate_live(&order.node, order.body(), self.time_left(), show).await
    }

    pub(crate) async fn resume(&self, claim: Claim, pending: Pending) -> Result<Generation, Error> {
        (self.client.report)(Progress::Resuming(&pending.id));
        match pending.reply.as_ref().map(|reply| self.verify(&pending, reply.as_bytes())) {
            Some(Ok(generation)) => Ok(generation.holding(claim)),
            // A reply that does not verify may have been damaged on the way, so the node is asked again.
            _ => self.collect(claim, pending, true).await,
        }
    }

    /// Signs and saves. Nothing is sent here.
    async fn authorize(
        &self,
        order: Order,
        challenge: Challenge,
    ) -> Result<(Claim, Pending), Error> {
        let Some((payer, policy)) = &self.client.payer else {
            return Err(Error::NoPayer(Box::new(challenge)));
        };
        let quote = challenge.select(policy)?;
        let allowed = quote.validity();
        if let Some(needed) = challenge.min_validity()
            && allowed < needed.saturating_add(ON_THE_WAY)
        {
            return Err(Error::TooBrief { needed, allowed });
        }
        self.check_node_key(&order).await?;
        if self.time_left().is_zero() {
            return Err(TransportError::TimedOut.into());
        }
        let claim = self.client.journal()?.claim_for(&order)?;
        // Another run of this request may have signed and died since the journal was searched.
        if let Some(Pending { id, payment, reply, .. }) = claim.read()? {
            (self.client.report)(Progress::Resuming(&id));
            return Ok((claim, Pending { id, order, payment, reply }));
        }
        // One of them may be this order under another spelling of the node's URL.
        if let others @ 1.. = self.client.journal()?.ids()?.len() {
            (self.client.report)(Progress::OthersUnfinished(others));
        }
        let pending = Pending {
            id: claim.id.clone(),
            order,
            payment: payer.sign(&quote, now())?,
            reply: None,
        };
        claim.write(&pending)?;
        (self.client.report)(Progress::Paying(&pending.payment.transfer));
        Ok((claim, pending))
    }

    /// Saves paying for a reply that would be rejected. It proves nothing: the receipt's signature does that.
    async fn check_node_key(&self, order: &Order) -> Result<(), Error> {
        let Some(expected) = order.node_key else { return Ok(()) };
        match self
            .client
            .transport
            .health(&order.node, self.time_left() / 4)
            .await
            .map(|health| health.node_key)
        {
            Ok(found) if found != expected => Err(Error::WrongNode { expected, found }),
            _ => Ok(()),
        }
    }

    async fn collect(
        &self,
        claim: Claim,
        mut pending: Pending,
        is_resumed: bool,
    ) -> Result<Generation, Error> {
        let replaceable_at = pending.payment.valid_before.saturating_add(CLOCK_SKEW);
        let unfinished = |cause| {
            Error::Unfinished(Box::new(Unfinished { id: claim.id.clone(), cause, replaceable_at }))
        };
        let reply = loop {
            // Read before asking: only a refusal that was given after the expiry is final.
            let left = Duration::from_secs(replaceable_at.saturating_sub(now()));
            match self.send(&pending).await {
                Ok(reply) => break reply,
                Err(Error::Refused(refusal))
                    if is_resumed && pending.reply.is_none() && has_no_reply(&refusal) =>
                {
                    if left.is_zero() {
                        claim.finish()?;
                        return Err(Error::Lapsed(refusal));
                    }
                    self.pause(refusal.into(), left).await.map_err(unfinished)?;
                }
                Err(cause) => return Err(unfinished(cause)),
            }
        };
        // The node keeps the reply too, and the caller is about to get it, so a full disk must not stop it here.
        pending.reply = Some(String::from_utf8_lossy(&reply).into_owned());
        let _still_resumable = claim.write(&pending);
        match self.verify(&pending, &reply) {
            Ok(generation) => Ok(generation.holding(claim)),
            Err(cause @ Error::Malformed(_)) => Err(unfinished(cause)),
            Err(rejected) => Err(rejected),
        }
    }

    /// Sends one authorization until the node gives a definite answer or the time is up.
    async fn send(&self, Pending { order, payment, .. }: &Pending) -> Result<Bytes, Error> {
        let (body, mut backoff) = (order.body(), FIRST_PAUSE);
        loop {
            let answer = self.client.transport.generate(
                &order.node,
                body.clone(),
                Some(payment),
                self.time_left(),
            );
            let (cause, asked) = match answer.await {
                Ok(Answer::Reply(reply)) => return Ok(reply),
                Ok(Answer::PaymentRequired(challenge)) => return Err(challenge.refusal().into()),
                Ok(Answer::Later { refusal, retry_after }) => (refusal.into(), retry_after),
                Ok(Answer::Refused(refusal)) if is_lost_on_the_way(&refusal) => {
                    (refusal.into(), None)
                }
                Ok(Answer::Refused(refusal)) => return Err(refusal.into()),
                Err(error @ TransportError::TooLarge(_)) => return Err(error.into()),
                Err(error) => (error.into(), None),
            };
            self.pause(cause, asked.unwrap_or(backoff)).await?;
            backoff = LONGEST_PAUSE.min(backoff * 2);
        }
    }

    fn verify(&self, pending: &Pending, reply: &[u8]) -> Result<Generation, Error> {
        Generation::verify(&self.client.verifier, &pending.order, reply, Some(pending))
    }

    /// Waits, or hands the cause back if that would leave no time for another attempt.
    async fn pause(&self, cause: Error, pause: Duration) -> Result<(), Error> {
        let pause = pause.max(FIRST_PAUSE);
        if pause.saturating_add(FIRST_PAUSE) >= self.time_left() {
            return Err(cause);
        }
        (self.client.report)(Progress::Retrying(&cause, pause));
        tokio::time::sleep(pause).await;
        Ok(())
    }

    fn time_left(&self) -> Duration {
        self.client.patience.saturating_sub(self.started.elapsed())
    }
}

/// The node's own word that this authorization will get no reply. A proxy's 404 or 403 is not.
fn has_no_reply(refusal: &Refusal) -> bool {
    refusal.status == 402 || refusal.code == vin_core::reason::REPLAY_DETECTED
}

/// A time-out or a gateway's error, which says nothing about what the node did.
fn is_lost_on_the_way(refusal: &Refusal) -> bool {
    matches!(refusal.status, 408 | 502 | 504 | 520..=524) && !refusal.is_generation_failed()
}
