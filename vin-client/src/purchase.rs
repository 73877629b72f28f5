//! One order from the first call to the verified reply.
//!
//! Whoever holds an authorization can settle it until it expires, whatever the node says about it. So once one is
//! signed it is the only one that the order gets, until it has expired and the node has refused it since.
//!
//! A voucher is different: the next one on its channel is for the same total, so a node that kept
//! both could claim only one. It is dropped as soon as the node says that it charged nothing.

use std::time::Duration;

use vin_buyer::channels::{ChannelError, HeldChannel, RecordedVoucher, VoucherRequest};
use vin_buyer::spending::{Admission, State};
use vin_chat::Message;
use vin_core::link;
use vin_support::now;
use vin_x402::{Amount, B256, Payer, Quote, Scheme, Settlement, SignedPayment};

use crate::journal::JournalClaim;
use crate::quoting::Quotes;
use crate::sending::{Sender, Sent};
use crate::served_policies::ServedPolicies;
use crate::transport::{Answer, PaymentChallenge, Refusal, TransportError};
use crate::vetting::VettingState;
use crate::{Client, Error, Generation, Order, Pending, Progress, Unfinished};

/// How long an answer waits for the chain to confirm an `upto` charge.
const CONFIRM_TIME: Duration = Duration::from_secs(2);
/// How many vouchers may follow a refused one. Each smaller deposit takes one.
const MAX_CORRECTIONS: u32 = 6;

pub(crate) struct Purchase<'a> {
    client: &'a Client,
    sender: Sender<'a>,
    /// The channel of the last voucher that was signed.
    last_channel: Option<B256>,
}

/// A payment that is on disk.
struct SavedPayment {
    claim: JournalClaim,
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
        self.sender.vetting = VettingState::NEW;
        let challenge = loop {
            match self.sender.call(&order, None).await? {
                Answer::Reply(reply) => {
                    let pinned = self.sender.vetting.vetted().map(|vetted| vetted.node_key);
                    return Generation::verify(
                        &self.client.verifier,
                        &order,
                        &reply,
                        pinned,
                        None,
                    )?
                    .shown_as(&self.sender.shown, None);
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
        self.check_worth_paying(&order).await?;
        for _ in 0..MAX_CORRECTIONS {
            if let Collected::Reply(generation) = self.pay(&order, &challenge).await? {
                return Ok(*generation);
            }
        }
        self.pay(&order, &challenge).await?.finally()
    }

    async fn check_worth_paying(&self, order: &Order) -> Result<(), Error> {
        let Client { verifier, chain, payer, transport, .. } = self.client;
        if payer.is_none() {
            return Ok(());
        }
        if verifier.requires(link::SETTLEMENT) && chain.is_none() {
            let cause = "its verifier requires settlement, so it needs Client::with_chain";
            return Err(Error::Setup(cause.to_owned()));
        }
        // Some nodes ask to be paid before they look at the policy.
        if order.has_default_policy {
            let served = ServedPolicies::of(transport, &order.node).await;
            if served.rules_out(order.request.policy_id()) {
                return Err(Error::PolicyNotListed);
            }
        }
        Ok(())
    }

    async fn pay(
        &mut self,
        order: &Order,
        challenge: &PaymentChallenge,
    ) -> Result<Collected, Error> {
        let signed = self.authorize(order, challenge).await?;
        self.last_channel = signed.pending.payment.channel_id();
        self.collect(signed, false).await
    }

    pub(crate) async fn resume(
        &mut self,
        claim: JournalClaim,
        pending: Pending,
    ) -> Result<Generation, Error> {
        (self.client.report)(Progress::Resuming(&pending.id));
        self.sender.vetting = VettingState::resumed(pending.vetted, self.client);
        let signed = self.with_its_channel(claim, pending)?;
        let stored = match &signed.pending.reply {
            Some(reply) => Some(self.verify(&signed.pending, reply.as_bytes()).await),
            None => None,
        };
        match stored {
            Some(Ok(generation)) => self.book(signed, generation).await,
            // A reply that does not verify may have been damaged on the way, so the node is asked again.
            _ => self.collect(signed, true).await?.finally(),
        }
    }

    fn with_its_channel(
        &self,
        claim: JournalClaim,
        pending: Pending,
    ) -> Result<SavedPayment, Error> {
        let channels = self.client.journal()?.channels();
        let kept = |id| channels.kept_by(pending.order.node.base(), id, &pending.id);
        let channel = pending.payment.channel_id().map(kept).transpose()?.flatten();
        Ok(SavedPayment { claim, pending, channel })
    }

    /// Signs and saves. Nothing is sent here.
    async fn authorize(
        &self,
        order: &Order,
        challenge: &PaymentChallenge,
    ) -> Result<SavedPayment, Error> {
        let Some((payer, policy)) = &self.client.payer else {
            return Err(Error::NoPayer(Box::new(challenge.clone())));
        };
        let quotes = Quotes::of(challenge, order, policy, &self.client.schemes)?;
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
        let (quote, (payment, voucher)) =
            match (self.sign(payer, &quotes.cheapest, order, &claim.id), &quotes.next) {
                (Err(Error::Channel(ChannelError::OverCap { .. })), Some(next)) => {
                    (next, self.sign(payer, next, order, &claim.id)?)
                }
                (signed, _) => (&quotes.cheapest, signed?),
            };
        let (id, tariff) = (claim.id.clone(), quotes.tariff);
        let vetted = self.sender.vetting.vetted();
        let pending = Pending { id, order: order.clone(), payment, tariff, vetted, reply: None };
        if let Err(refusal) = self.admit(&pending, quote) {
            voucher.map(RecordedVoucher::discard).transpose()?;
            return Err(refusal);
        }
        claim.write(&pending)?;
        let transfer = &pending.payment.transfer;
        if let Some(voucher) = voucher.as_ref().filter(|voucher| voucher.deposit != Amount::ZERO) {
            let mut deposit = *transfer;
            deposit.amount = voucher.deposit;
            (self.client.report)(Progress::Depositing(&deposit));
        }
        (self.client.report)(match quote.scheme() {
            Scheme::Exact => Progress::Paying(transfer),
            _ => Progress::PayingAtMost(transfer),
        });
        Ok(SavedPayment { claim, pending, channel: voucher.map(|voucher| voucher.held) })
    }

    fn sign(
        &self,
        payer: &Payer,
        quote: &Quote,
        order: &Order,
        id: &str,
    ) -> Result<(SignedPayment, Option<RecordedVoucher>), Error> {
        if quote.scheme() != Scheme::BatchSettlement {
            return Ok((payer.sign(quote, now())?, None));
        }
        let journal = self.client.journal()?;
        let wanted = VoucherRequest {
            node: order.node.base(),
            quote,
            payer,
            max_deposit: self.client.max_deposit,
            replacing: self.last_channel,
        };
        let voucher =
            journal.channels().sign_voucher(wanted, Some(id), |other| journal.has(other))?;
        Ok((voucher.payment.clone(), Some(voucher)))
    }

    /// Counts a payment before its signature is anywhere but in memory.
    fn admit(&self, pending: &Pending, quote: &Quote) -> Result<(), Error> {
        let limit = self.client.daily_budget;
        match self.client.journal()?.spending.admit(&pending.entry(), limit)? {
            Admission::Admitted => Ok(()),
            Admission::OverCap { counted } => Err(Error::OverBudget {
                price: quote.amount(),
                counted,
                limit: limit.unwrap_or_default(),
                decimals: quote.token().decimals,
            }),
        }
    }

    async fn collect(
        &mut self,
        mut signed: SavedPayment,
        is_resumed: bool,
    ) -> Result<Collected, Error> {
        let id = signed.claim.id.clone();
        let replaceable_at = signed.pending.replaceable_at();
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
                self.record(&signed.pending, State::Charged, Amount::ZERO);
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
        let generation = match self.verify(&signed.pending, &reply).await {
            Ok(generation) if self.sender.shown.is_broken => {
                self.show_rest(generation).map_err(unfinished)?
            }
            Ok(generation) => generation.shown_as(&self.sender.shown, Some(&id))?,
            Err(cause @ Error::Malformed(_)) => return Err(unfinished(cause)),
            Err(rejected) => return Err(rejected),
        };
        self.book(signed, generation).await.map(|generation| Collected::Reply(Box::new(generation)))
    }

    /// Gives the watcher what a broken stream still owes it.
    fn show_rest(&self, generation: Generation) -> Result<Generation, Error> {
        let signed = Message::of_output(&generation.bundle().output);
        let rest = self.sender.shown.rest(&signed).ok_or(Error::AnsweredAnew)?;
        if let Some(watcher) = &self.client.watcher {
            let _shown_or_not = rest.map(|piece| watcher(piece));
        }
        Ok(generation)
    }

    /// Records the charge, and adds a voucher's to its channel. A reply that an earlier payment
    /// bought has none.
    async fn book(
        &self,
        signed: SavedPayment,
        generation: Generation,
    ) -> Result<Generation, Error> {
        let SavedPayment { claim, pending, channel } = signed;
        let paid = generation.settlement().filter(|paid| pending.payment.is_settled_by(paid));
        if let Some(paid) = &paid {
            let state =
                if self.is_confirmed(paid).await { State::Confirmed } else { State::Charged };
            self.record(&pending, state, paid.transfer.amount);
        }
        if let Some(held) = channel {
            held.conclude(|channel| paid.map_or(Ok(()), |paid| channel.book(&paid)))?;
        }
        Ok(generation.holding(claim))
    }

    /// Only in `upto` can the chain show that less than the ceiling was taken.
    async fn is_confirmed(&self, paid: &Settlement) -> bool {
        let chain = self.client.chain.as_ref().filter(|_| paid.scheme == Scheme::Upto);
        let Some(chain) = chain else { return false };
        matches!(tokio::time::timeout(CONFIRM_TIME, chain.confirms(paid)).await, Ok(Ok(true)))
    }

    fn record(&self, pending: &Pending, state: State, charge: Amount) {
        let mut entry = pending.entry();
        entry.state = state;
        entry.charge = Some(charge);
        if let Some(journal) = &self.client.journal {
            let _else_it_counts_its_ceiling = journal.spending.resolve(&entry);
        }
    }

    async fn verify(&self, pending: &Pending, reply: &[u8]) -> Result<Generation, Error> {
        let pinned = self.sender.vetting.pinned_key(pending.vetted);
        let Client { verifier, chain, .. } = self.client;
        let outcome = Generation::verify(verifier, &pending.order, reply, pinned, Some(pending));
        match (outcome, chain) {
            (Err(Error::Rejected(rejected)), Some(chain))
                if verifier.requires(link::SETTLEMENT) =>
            {
                Generation::once_settled(rejected, chain).await
            }
            (outcome, _) => outcome,
        }
    }
}

impl SavedPayment {
    fn drop_voucher(
        self,
        refusal: Refusal,
        challenge: Option<PaymentChallenge>,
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
