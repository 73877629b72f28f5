//! One attempt to be paid for a stored draft.
//!
//! A facilitator that refuses a payment still holds it, and may submit it later. So where there is
//! a chain to ask, only the chain ends a sale as unpaid.

use std::pin::pin;
use std::time::Duration;

use alloy_primitives::B256;
use bytes::Bytes;
use tokio::time::sleep;

use super::answer::Paid;
use super::config::{Outcome, Stage};
use super::sale::{Phase, Sale, Unresolved};
use super::shared::Shared;
use super::store::{Change, Record};
use crate::facilitator::Failure;
use crate::reason::{Fault, Kind, Reason};
use crate::{Amount, AuthorizationStatus, Chain, ChainError};

const VOIDED: &str = "authorization_voided";
/// Facilitators refuse a payment that has only a few seconds left, with nothing wrong on the chain.
const LAST_SECONDS: u64 = 6;
const NO_CHAIN: &str = "there is no RPC URL to look it up on the chain";

pub(super) struct Attempt {
    /// The body of `/settle`.
    request: Bytes,
    /// Whether an earlier attempt may have got through.
    in_doubt: bool,
    /// Whether the breaker has yet to hear of this sale.
    is_first: bool,
}

impl Attempt {
    pub(super) fn first(request: Bytes) -> Self {
        Self { request, in_doubt: false, is_first: true }
    }

    pub(super) fn again(request: Bytes, in_doubt: bool) -> Self {
        Self { request, in_doubt, is_first: false }
    }
}

/// What is known after an attempt.
enum Finding {
    Paid {
        transaction: B256,
        on_chain: Option<bool>,
    },
    /// Not paid, and nothing that was sent can still land.
    Unpaid(&'static str),
    Unknown(Failure),
}

impl Shared {
    /// Makes an attempt and records its result.
    pub(super) async fn collect(
        &self,
        mut record: Record,
        draft: &[u8],
        mut attempt: Attempt,
    ) -> Option<Paid> {
        let sale = record.sale.clone();
        if let Phase::Unsigned { transaction, .. } = sale.phase {
            return self.deliver(record, draft, transaction, None).await;
        }
        // The facilitator would report success without a transaction.
        if sale.payment.transfer().amount == Amount::ZERO && !sale.payment.scheme().is_exact() {
            return self.deliver(record, draft, B256::ZERO, None).await;
        }
        let finding = self.holding(&mut record, pin!(self.settle(&sale, &mut attempt))).await;
        let (payer, nonce) = (sale.payer(), sale.nonce());
        let (phase, outcome) = match finding {
            Finding::Paid { transaction, on_chain } => {
                self.breaker.succeeded();
                return self.deliver(record, draft, transaction, on_chain).await;
            }
            Finding::Unpaid(reason) => {
                tracing::warn!(%payer, %nonce, reason, "work was done but its payment failed");
                (Phase::Refused { code: reason.to_owned() }, Some(Outcome::Refused))
            }
            Finding::Unknown(failure) => {
                let is_news = sale.phase.retry().attempts == 0;
                let phase = Phase::Unknown(self.unresolved(&sale, failure, attempt.in_doubt));
                (phase, is_news.then_some(Outcome::Unknown))
            }
        };
        match self.sales.update(&mut record, sale.moved_to(phase, self.config.now()), None).await {
            Ok(Change::Made) => outcome.into_iter().for_each(|it| self.config.count(it)),
            Ok(Change::Overtaken) => {}
            Err(error) => {
                tracing::error!(%payer, %nonce, %error, "a settlement's result could not be stored");
            }
        }
        None
    }

    async fn settle(&self, sale: &Sale, attempt: &mut Attempt) -> Finding {
        match &self.config.chain {
            Some(chain) => self.settle_beside(chain, sale, attempt).await,
            None => self.settle_on_trust(sale, attempt).await,
        }
    }

    async fn settle_beside(&self, chain: &Chain, sale: &Sale, attempt: &mut Attempt) -> Finding {
        if !attempt.is_first
            && let Ok(Some(finding)) = ask(chain, sale).await
        {
            return finding;
        }
        let mut failure = tokio::select! {
            settled = self.ask_facilitator(sale, attempt) => match settled {
                Ok(transaction) => return Finding::Paid { transaction, on_chain: None },
                Err(failure) => failure,
            },
            finding = self.watch(chain, sale) => return finding,
        };
        match ask(chain, sale).await {
            Ok(Some(finding)) => return finding,
            Ok(None) if self.config.now() + LAST_SECONDS >= sale.valid_before() => {}
            Ok(None) => failure.reason = second_opinion(chain, sale, failure.reason).await,
            Err(error) => {
                if let ChainError::Unusable(_) = error {
                    failure.reason = second_opinion(chain, sale, failure.reason).await;
                }
                failure.detail = format!("{}; {error}", failure.detail);
            }
        }
        self.note(sale, &failure, attempt);
        Finding::Unknown(failure)
    }

    /// Without a chain, a refusal is believed if nothing can have got through before it. After
    /// that, "no funds" and "expired" are also what a payment that went through looks like.
    async fn settle_on_trust(&self, sale: &Sale, attempt: &mut Attempt) -> Finding {
        if !attempt.in_doubt && self.config.now() >= sale.valid_before() {
            return Finding::Unpaid(Reason::EXPIRED.code);
        }
        let mut failure = match self.ask_facilitator(sale, attempt).await {
            Ok(transaction) => return Finding::Paid { transaction, on_chain: None },
            Err(failure) => failure,
        };
        failure.detail = format!("{}; {NO_CHAIN}", failure.detail);
        self.note(sale, &failure, attempt);
        if failure.is_refusal() && !attempt.in_doubt {
            return Finding::Unpaid(failure.reason.code);
        }
        Finding::Unknown(failure)
    }

    /// A facilitator that hangs counts as failing once the caller has been told to come back.
    async fn ask_facilitator(&self, sale: &Sale, attempt: &mut Attempt) -> Result<B256, Failure> {
        let asking = self.facilitator.settle(attempt.request.clone(), self.config.settle_timeout);
        let mut asking = pin!(self.config.timed(Stage::Settle, asking));
        loop {
            match tokio::time::timeout(self.patience(), &mut asking).await {
                Ok(settled) => return settled,
                Err(_) => self.tell_breaker(sale, Reason::NO_ANSWER, attempt),
            }
        }
    }

    /// Looks at the chain while a facilitator is slow to answer.
    async fn watch(&self, chain: &Chain, sale: &Sale) -> Finding {
        loop {
            sleep(self.patience() / 3).await;
            if let Ok(Some(finding)) = ask(chain, sale).await {
                return finding;
            }
        }
    }

    fn patience(&self) -> Duration {
        self.config.settle_wait.max(Duration::from_millis(300))
    }

    fn note(&self, sale: &Sale, failure: &Failure, attempt: &mut Attempt) {
        let Failure { reason, detail, .. } = failure;
        let (payer, nonce) = (sale.payer(), sale.nonce());
        let fault = reason.fault().as_str();
        tracing::warn!(%payer, %nonce, reason = reason.code, fault, detail, "a settlement failed");
        self.config.count_failure(*reason);
        if reason.fault() != Fault::Buyer {
            self.tell_breaker(sale, *reason, attempt);
        }
    }

    fn tell_breaker(&self, sale: &Sale, reason: Reason, attempt: &mut Attempt) {
        let now = self.config.now();
        // An old sale may be one that can never settle, and must not keep the seller unready.
        let is_recent = now < sale.created_at.saturating_add(self.config.time_offered());
        if std::mem::take(&mut attempt.is_first) {
            self.breaker.failed(sale.payer(), reason, now);
        } else if is_recent && now < sale.valid_before() {
            self.breaker.failed_again(reason, now);
        }
    }

    fn unresolved(&self, sale: &Sale, failure: Failure, was_in_doubt: bool) -> Unresolved {
        Unresolved {
            reason: failure.reason,
            in_doubt: was_in_doubt || failure.leaves_doubt(),
            broadcast: failure.broadcast.or(sale.phase.transaction()),
            detail: failure.detail,
            retry: self.next_retry(sale),
        }
    }
}

/// The chain's last word, if it has one yet.
async fn ask(chain: &Chain, sale: &Sale) -> Result<Option<Finding>, ChainError> {
    Ok(match sale.payment.usage(chain, sale.created_at).await? {
        // A permit's amount is the facilitator's to choose, so that is still to be looked up.
        AuthorizationStatus::Paid(transaction) => {
            let on_chain = sale.payment.scheme().is_exact().then_some(true);
            Some(Finding::Paid { transaction, on_chain })
        }
        AuthorizationStatus::Expired => Some(Finding::Unpaid(Reason::EXPIRED.code)),
        AuthorizationStatus::Voided => Some(Finding::Unpaid(VOIDED)),
        AuthorizationStatus::Open => None,
    })
}

/// Why an unused payment failed, by the chain. A facilitator may say "no funds" of its own gas, or
/// nothing at all of an account that the payer has emptied.
async fn second_opinion(chain: &Chain, sale: &Sale, stated: Reason) -> Reason {
    let blames_the_payment = stated.fault() == Fault::Buyer && stated.kind != Kind::Unwelcome;
    if !blames_the_payment && stated.kind != Kind::Unexplained {
        return stated;
    }
    match sale.payment.obstacle(chain).await {
        Ok(Some(shown)) => shown,
        Ok(None) if blames_the_payment => Reason::UNFOUNDED,
        Ok(None) | Err(_) => stated,
    }
}
