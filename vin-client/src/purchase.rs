//! One order from the first call to the verified reply.
//!
//! Whoever holds an authorization can settle it until it expires, whatever the node says about it. So once one is
//! signed it is the only one that the order gets, until it has expired and the node has refused it since.
//!
//! A voucher is different: the next one on its channel is for the same total, so a node that kept
//! both could claim only one. It is dropped as soon as the node says that it charged nothing.

use std::time::Duration;

use vin_support::now;
use vin_x402::{Amount, B256, Payer, Quote, Scheme, SignedPayment};

use crate::channels::{Draw, Drawn, HeldChannel};
use crate::journal::Claim;
use crate::sending::{Sender, Sent};
use crate::transport::{Answer, Challenge, Refusal, TransportError};
use crate::{Client, Error, Generation, Order, Pending, Progress, Unfinished};

/// How far this clock may be ahead of the chain's, in seconds.
const CLOCK_SKEW: u64 = 60;
/// What an authorization may lose of its life before the node sees it.
const ON_THE_WAY: Duration = Duration::from_secs(2);
/// How many vouchers may follow a refused one. Each smaller deposit takes one.
const MAX_CORRECTIONS: u32 = 6;

pub(crate) struct Purchase<'a> {
    client: &'a Client,
    sender: Sender<'a>,
    /// The channel of the last voucher that was signed.
    last_channel: Option<B256>,
}

/// A payment that is on disk.
struct Signed {
    claim: Claim,
    pending: Pending,
    /// A voucher's channel, until its charge is booked.
    channel: Option<HeldChannel>,
}

enum Collected {
    Reply(Box<Generation>),
    /// The voucher is dropped, and one that follows the node's correction may do.
    Corrected(Refusal),
}

impl<'a> Purchase<'a> {
    pub(crate) fn start(client: &'a Client) -> Self {
        Self { client, sender: Sender::start(client), last_channel: None }
    }

    pub(crate) async fn place(&mut self, order: Order) -> Result<Generation, Error> {
        let challenge = loop {
            match self.sender.call(&order, None).await? {
                Answer::Reply(reply) => {
                    return Generation::verify(&self.client.verifier, &order, &reply, None)?
                        .shown_as(&self.sender.shown.text, None);
                }
                Answer::PaymentRequired(challenge) => break challenge,
                Answer::Later { refusal, retry_after: Some(pause) } => {
                    self.sender.pause(refusal.into(), pause).await?
                }
                Answer::Later { refusal, .. } | Answer::Refused(refusal) => {
                    return Err(refusal.into());
                }
            }
        };
        for _ in 0..MAX_CORRECTIONS {
            if let Collected::Reply(generation) = self.pay(&order, &challenge).await? {
                return Ok(*generation);
            }
        }
        self.pay(&order, &challenge).await?.finally()
    }

    async fn pay(&mut self, order: &Order, challenge: &Challenge) -> Result<Collected, Error> {
        let signed = self.authorize(order, challenge).await?;
        self.last_channel = signed.pending.payment.channel_id();
        self.collect(signed, false).await
    }

    pub(crate) async fn resume(
        &mut self,
        claim: Claim,
        pending: Pending,
    ) -> Result<Generation, Error> {
        (self.client.report)(Progress::Resuming(&pending.id));
        let signed = self.with_its_channel(claim, pending)?;
        match signed
            .pending
            .reply
            .as_ref()
            .map(|reply| self.verify(&signed.pending, reply.as_bytes()))
        {
            Some(Ok(generation)) => signed.book(generation),
            // A reply that does not verify may have been damaged on the way, so the node is asked again.
            _ => self.collect(signed, true).await?.finally(),
        }
    }

    fn with_its_channel(&self, claim: Claim, pending: Pending) -> Result<Signed, Error> {
        let channels = self.client.journal()?.channels();
        let kept = |id| channels.kept_by(&pending.order.node, id, &pending.id);
        let channel = pending.payment.channel_id().map(kept).transpose()?.flatten();
        Ok(Signed { claim, pending, channel })
    }

    /// Signs and saves. Nothing is sent here.
    async fn authorize(&self, order: &Order, challenge: &Challenge) -> Result<Signed, Error> {
        let Some((payer, policy)) = &self.client.payer else {
            return Err(Error::NoPayer(Box::new(challenge.clone())));
        };
        let quote = challenge.select(policy)?;
        let allowed = quote.validity();
        if let Some(needed) = challenge.min_validity()
            && quote.scheme() != Scheme::BatchSettlement
            && allowed < needed.saturating_add(ON_THE_WAY)
        {
            return Err(Error::TooBrief { needed, allowed });
        }
        let estimate = challenge.estimate(&order.request);
        if let Some(due) = estimate.map(|estimate| Amount::from_units(estimate.ceiling))
            && quote.amount() > due
        {
            return Err(Error::Misquoted { asked: quote.amount(), due });
        }
        self.check_node_key(order).await?;
        if self.sender.time_left().is_zero() {
            return Err(TransportError::TimedOut.into());
        }
        let journal = self.client.journal()?;
        let claim = journal.claim_for(order)?;
        // Another run of this request may have signed and died since the journal was searched.
        if let Some(pending) = claim.read()? {
            (self.client.report)(Progress::Resuming(&pending.id));
            return self.with_its_channel(claim, Pending { order: order.clone(), ..pending });
        }
        // One of them may be this order under another spelling of the node's URL.
        if let others @ 1.. = journal.ids()?.len() {
            (self.client.report)(Progress::OthersUnfinished(others));
        }
        let (payment, channel) = self.sign(payer, &quote, order, &claim.id)?;
        let tariff = estimate.map(|estimate| estimate.tariff);
        let pending =
            Pending { id: claim.id.clone(), order: order.clone(), payment, tariff, reply: None };
        claim.write(&pending)?;
        let transfer = &pending.payment.transfer;
        (self.client.report)(match quote.scheme() {
            Scheme::Exact => Progress::Paying(transfer),
            _ => Progress::PayingAtMost(transfer),
        });
        Ok(Signed { claim, pending, channel })
    }

    fn sign(
        &self,
        payer: &Payer,
        quote: &Quote,
        order: &Order,
        id: &str,
    ) -> Result<(SignedPayment, Option<HeldChannel>), Error> {
        if quote.scheme() != Scheme::BatchSettlement {
            return Ok((payer.sign(quote, now())?, None));
        }
        let journal = self.client.journal()?;
        let draw = Draw {
            node: &order.node,
            quote,
            payer,
            max_deposit: self.client.max_deposit,
            replacing: self.last_channel,
        };
        let Drawn { held, payment, deposit } =
            journal.channels().draw(draw, Some(id), |other| journal.has(other))?;
        if deposit != Amount::ZERO {
            let mut transfer = payment.transfer;
            transfer.amount = deposit;
            (self.client.report)(Progress::Depositing(&transfer));
        }
        Ok((payment, Some(held)))
    }

    /// Saves paying for a reply that would be rejected. It proves nothing: the receipt's signature does that.
    async fn check_node_key(&self, order: &Order) -> Result<(), Error> {
        let Some(expected) = order.node_key else { return Ok(()) };
        let health = self.client.transport.health(&order.node, self.sender.time_left() / 4).await;
        match health.map(|health| health.node_key) {
            Ok(found) if found != expected => Err(Error::WrongNode { expected, found }),
            _ => Ok(()),
        }
    }

    async fn collect(&mut self, mut signed: Signed, is_resumed: bool) -> Result<Collected, Error> {
        let id = signed.claim.id.clone();
        let replaceable_at = signed.pending.payment.valid_before.saturating_add(CLOCK_SKEW);
        let unfinished = |cause| {
            Error::Unfinished(Box::new(Unfinished { id: id.clone(), cause, replaceable_at }))
        };
        let reply = loop {
            // Read before asking: only a refusal that was given after the expiry is final.
            let left = Duration::from_secs(replaceable_at.saturating_sub(now()));
            let (refusal, challenge) =
                match self.sender.send(&signed.claim, &mut signed.pending).await {
                    Ok(Sent::Reply(reply)) => break reply,
                    Ok(Sent::Declined(challenge)) => (challenge.refusal(), Some(challenge)),
                    Err(Error::Refused(refusal)) => (refusal, None),
                    Err(cause) => return Err(unfinished(cause)),
                };
            let is_unanswered = signed.pending.reply.is_none();
            if is_unanswered
                && signed.pending.payment.channel_id().is_some()
                && (has_no_reply(&refusal) || refusal.has_charged_nothing())
            {
                return signed.drop_voucher(refusal, challenge);
            }
            if !(is_resumed && is_unanswered && has_no_reply(&refusal)) {
                return Err(unfinished(refusal.into()));
            }
            if left.is_zero() {
                signed.claim.finish()?;
                return Err(Error::Lapsed(refusal));
            }
            self.sender.pause(refusal.into(), left).await.map_err(unfinished)?;
        };
        // The node keeps the reply too, and the caller is about to get it, so a full disk must not stop it here.
        signed.pending.reply = Some(String::from_utf8_lossy(&reply).into_owned());
        let _still_resumable = signed.claim.write(&signed.pending);
        let generation = match self.verify(&signed.pending, &reply) {
            Ok(generation) if self.sender.shown.is_broken => {
                self.show_rest(generation).map_err(unfinished)?
            }
            Ok(generation) => generation.shown_as(&self.sender.shown.text, Some(&id))?,
            Err(cause @ Error::Malformed(_)) => return Err(unfinished(cause)),
            Err(rejected) => return Err(rejected),
        };
        signed.book(generation).map(|generation| Collected::Reply(Box::new(generation)))
    }

    /// Gives the watcher what a broken stream still owes it.
    fn show_rest(&self, generation: Generation) -> Result<Generation, Error> {
        let text = &generation.bundle().output.clean_text;
        let rest = text.strip_prefix(&self.sender.shown.text).ok_or(Error::AnsweredAnew)?;
        self.client.watcher.iter().for_each(|watcher| watcher(rest));
        Ok(generation)
    }

    fn verify(&self, pending: &Pending, reply: &[u8]) -> Result<Generation, Error> {
        Generation::verify(&self.client.verifier, &pending.order, reply, Some(pending))
    }
}

impl Signed {
    /// Adds a voucher's charge to its channel. A reply that an earlier payment bought has none.
    fn book(self, generation: Generation) -> Result<Generation, Error> {
        if let Some(held) = self.channel {
            let paid = generation.settlement();
            let paid = paid.filter(|paid| self.pending.payment.is_settled_by(paid));
            held.conclude(|channel| paid.map_or(Ok(()), |paid| channel.book(&paid)))?;
        }
        Ok(generation.holding(self.claim))
    }

    fn drop_voucher(
        self,
        refusal: Refusal,
        challenge: Option<Challenge>,
    ) -> Result<Collected, Error> {
        self.claim.finish()?;
        let correct = |held: HeldChannel| {
            held.conclude(|channel| challenge.map_or(Ok(false), |it| it.correct(channel)))
        };
        match self.channel.map(correct).transpose()? {
            Some(true) => Ok(Collected::Corrected(refusal)),
            _ => Err(Error::Declined(refusal)),
        }
    }
}

impl Collected {
    fn finally(self) -> Result<Generation, Error> {
        match self {
            Self::Reply(generation) => Ok(*generation),
            Self::Corrected(refusal) => Err(Error::Declined(refusal)),
        }
    }
}

/// The node's own word that this authorization will get no reply. A proxy's 404 or 403 is not.
fn has_no_reply(refusal: &Refusal) -> bool {
    refusal.status == 402 || refusal.code == vin_core::reason::REPLAY_DETECTED
}
