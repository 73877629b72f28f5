//! What a gate charges, how long it waits, and whom it tells.

use std::sync::Arc;
use std::time::Duration;

use alloy_primitives::Address;
use serde_json::Value;

use crate::policy::{MAX_WITHDRAW_DELAY, MIN_WITHDRAW_DELAY};
use crate::reason::Reason;
use crate::scheme::{ChannelTerms, Price};
use crate::signing::Key;
use crate::{Amount, Chain, InvalidValue, Scheme, Token};

const DAY: Duration = Duration::from_secs(86_400);
/// The seconds by which an authorization may outlast the offer, for a buyer whose clock is ahead.
pub(super) const CLOCK_AHEAD: u64 = 7_200;

/// A gate's settings. Start from [`Config::new`] and change what differs.
#[derive(Clone)]
#[non_exhaustive]
pub struct Config {
    /// The token to be paid in.
    pub token: Token,
    /// Who is paid.
    pub pay_to: Address,
    /// The price of one call, unless its [`Order`](super::Order) has its own.
    pub price: Amount,
    /// Whether `upto` is offered beside `exact`. No.
    pub upto: bool,
    /// How `batch-settlement` is run. It is offered only with this and a `chain`.
    pub batching: Option<Batching>,
    /// Whether work may be shown before a transfer has settled, to a payer who owes none that failed. No.
    pub allow_credit: bool,
    /// Where to check what the facilitator says. Without it the facilitator is believed, and a sale
    /// whose result it cannot tell stays open.
    pub chain: Option<Chain>,
    /// Whether no other process uses the store. If so, what an earlier run left is taken over without awaiting leases.
    pub sole_owner: bool,
    /// How long a served order id stays taken. 24 h.
    pub id_window: Duration,
    /// How long a paid reply can be fetched again. 24 h.
    pub reply_retention: Duration,
    /// How long a finished sale stays in the ledger, if that is longer than the two above. Zero.
    pub ledger_retention: Duration,
    /// The longest that the work may take, time in a queue included. 120 s.
    pub work_timeout: Duration,
    /// How long an authorization must outlast the work, so that it can still be settled. 30 s.
    pub settle_margin: Duration,
    /// How many sales of one payer may be under way or unresolved, over all replicas. 32.
    pub max_unsettled_per_payer: u32,
    /// The deadline of `/verify`. 15 s.
    pub verify_timeout: Duration,
    /// How long a caller waits for settlement, or for a twin request, before it is told to come back. 30 s.
    pub settle_wait: Duration,
    /// The deadline of `/settle`, which runs on after the caller has been answered. 200 s.
    pub settle_timeout: Duration,
    /// How long a silent replica keeps its sales. It renews three times in this period. 15 s.
    pub lease: Duration,
    /// The pause between the reconciler's passes. Its other pauses are multiples of this. 2 s.
    pub reconcile_every: Duration,
    /// What the ledger keeps of a draft, as a sale's [`memo`](super::LedgerEntry::memo). Nothing.
    pub memo: Option<fn(&[u8]) -> Value>,
    /// Who is told of outcomes and timings.
    pub observer: Option<Arc<dyn Observer>>,
    /// Tells the time in Unix seconds. The system's clock.
    pub clock: Arc<dyn Fn() -> u64 + Send + Sync>,
}

/// How a gate takes vouchers, and when it claims them.
#[derive(Clone)]
#[non_exhaustive]
pub struct Batching {
    pub(super) key: Key,
    withdraw_delay: u32,
    /// The longest that a voucher stays unclaimed. One hour.
    pub claim_every: Duration,
    /// Vouchers are claimed at once when they add up to this. No limit.
    pub claim_at: Amount,
}

impl Batching {
    /// `claim_key` signs claims and refunds, as 64 hex digits. It needs no gas and holds no money.
    ///
    /// A buyer can take back what is not claimed `withdraw_delay` after asking the escrow, so that
    /// is how long the seller may be down. It is 15 minutes to 7 days.
    ///
    /// # Errors
    /// If the key is not a secp256k1 private key, or the delay is outside that range.
    pub fn new(claim_key: &str, withdraw_delay: Duration) -> Result<Self, InvalidValue> {
        let invalid = |text: &str| InvalidValue(text.to_owned());
        let key = Key::from_hex(claim_key);
        let delay = u32::try_from(withdraw_delay.as_secs()).ok();
        let delay = delay.filter(|delay| (MIN_WITHDRAW_DELAY..=MAX_WITHDRAW_DELAY).contains(delay));
        Ok(Self {
            key: key.ok_or_else(|| {
                invalid("the claim key must be a secp256k1 private key as 64 hex digits")
            })?,
            withdraw_delay: delay
                .ok_or_else(|| invalid("the withdrawal delay must be from 15m to 7d"))?,
            claim_every: Duration::from_secs(3_600),
            claim_at: Amount::from_units(u128::MAX),
        })
    }

    /// The address of the claim key, which each channel names.
    pub fn claim_address(&self) -> Address {
        self.key.address
    }

    pub(super) fn terms(&self) -> ChannelTerms {
        ChannelTerms { authorizer: self.key.address, withdraw_delay: self.withdraw_delay }
    }
}

impl Config {
    /// The defaults, for this price.
    pub fn new(token: Token, pay_to: Address, price: Amount) -> Self {
        Self {
            token,
            pay_to,
            price,
            upto: false,
            batching: None,
            allow_credit: false,
            chain: None,
            sole_owner: false,
            id_window: DAY,
            reply_retention: DAY,
            ledger_retention: Duration::ZERO,
            work_timeout: Duration::from_secs(120),
            settle_margin: Duration::from_secs(30),
            max_unsettled_per_payer: 32,
            verify_timeout: Duration::from_secs(15),
            settle_wait: Duration::from_secs(30),
            // The official facilitator waits 180 s for a block, and its answer may be the only word of the hash.
            settle_timeout: Duration::from_secs(200),
            lease: Duration::from_secs(15),
            reconcile_every: Duration::from_secs(2),
            memo: None,
            observer: None,
            clock: Arc::new(vin_support::now),
        }
    }

    pub(super) fn now(&self) -> u64 {
        (self.clock)()
    }

    /// The schemes on offer, `exact` first.
    pub fn schemes(&self) -> Vec<Scheme> {
        let upto = self.upto.then_some(Scheme::Upto);
        let batches = self.channels().map(|_| Scheme::BatchSettlement);
        [Scheme::Exact].into_iter().chain(upto).chain(batches).collect()
    }

    pub(super) fn channels(&self) -> Option<(&Chain, &Batching)> {
        self.chain.as_ref().zip(self.batching.as_ref())
    }

    pub(super) fn channel_terms(&self) -> Option<ChannelTerms> {
        self.channels().map(|(_, batching)| batching.terms())
    }

    pub(super) fn asked(&self, amount: Amount) -> Price<'_> {
        Price { token: &self.token, pay_to: self.pay_to, amount }
    }

    /// The seconds that an authorization must have left for work to start.
    pub(super) fn time_needed(&self) -> u64 {
        self.work_timeout.saturating_add(self.settle_margin).as_secs()
    }

    /// The seconds for which buyers are asked to sign: enough that a retry can use the same authorization.
    pub(super) fn time_offered(&self) -> u64 {
        self.time_needed().saturating_add(120).max(300)
    }

    /// The most seconds that an authorization may have left.
    pub(super) fn time_allowed(&self) -> u64 {
        self.time_offered().saturating_add(CLOCK_AHEAD)
    }

    /// The whole seconds that so many of the reconciler's pauses take.
    pub(super) fn passes(&self, count: u32) -> u64 {
        self.reconcile_every.saturating_mul(count).as_secs()
    }

    pub(super) fn lease_end(&self) -> u64 {
        self.now().saturating_add(self.lease.as_secs().max(1))
    }

    pub(super) fn count_failure(&self, reason: Reason) {
        if let Some(observer) = &self.observer {
            observer.payment_failure(reason.code, reason.fault().as_str());
        }
    }

    pub(super) fn count(&self, outcome: Outcome) {
        if let Some(observer) = &self.observer {
            observer.outcome(outcome);
        }
    }

    pub(super) async fn timed<T>(&self, stage: Stage, step: impl Future<Output = T>) -> T {
        let started = std::time::Instant::now();
        let result = step.await;
        if let Some(observer) = &self.observer {
            observer.timing(stage, started.elapsed());
        }
        result
    }
}

/// A hook for metrics. It is called on the request's path, so it must not block.
pub trait Observer: Send + Sync + 'static {
    /// Something happened once.
    fn outcome(&self, outcome: Outcome);
    /// A step took this long.
    fn timing(&self, stage: Stage, took: Duration);
    /// A call of `/verify` or `/settle` failed. `reason` is one of a fixed set of codes, and `fault`
    /// is `buyer`, `operator` or `outage`.
    fn payment_failure(&self, _reason: &'static str, _fault: &'static str) {}
    /// Vouchers that are not claimed yet add up to this, over all replicas.
    fn unclaimed(&self, _amount: Amount) {}
}

/// [`Outcome`], by a name that is not also that of a check's result.
pub type GateEvent = Outcome;

/// What a gate counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Outcome {
    /// A request without a payment got the price.
    Challenged,
    /// A payment or an order id was turned down before any work.
    Rejected,
    /// The work failed or timed out; nothing was charged.
    WorkFailed,
    /// A sale was settled and its reply stored. Once for each charge.
    Paid,
    /// A stored reply was served.
    Replayed,
    /// A sale's settlement became unknown. It is counted again when it ends as paid or refused.
    Unknown,
    /// Work was done, and its payment failed for good.
    Refused,
    /// The chain does not show the payment that the facilitator named for a paid sale.
    NotOnChain,
}

impl Outcome {
    /// A label for metrics.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Challenged => "challenged",
            Self::Rejected => "rejected",
            Self::WorkFailed => "work_failed",
            Self::Paid => "paid",
            Self::Replayed => "replayed",
            Self::Unknown => "unknown",
            Self::Refused => "refused",
            Self::NotOnChain => "not_on_chain",
        }
    }
}

/// What a gate times.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Stage {
    /// One call of `/verify`.
    Verify,
    /// One call of `/settle`.
    Settle,
    /// One commit to the store.
    Store,
}

impl Stage {
    /// A label for metrics.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Verify => "verify",
            Self::Settle => "settle",
            Self::Store => "store",
        }
    }
}
