//! Showing a node its question. From then on one clock runs, and whatever is not an answer is a
//! failure, unless the chain shows that the wallet could not pay.

use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use anyhow::Result;
use bytes::Bytes;
use vin_client::transport::{Answer, PaymentChallenge};
use vin_x402::{Scheme, SignedPayment};

use super::connection::{Halt, NodeConnection, encode};
use super::terms::{Prepared, Purchase};
use crate::cause::Cause;
use crate::challenge::Instance;
use crate::evidence::{Authorized, FirstWords, Miss, Observed};

/// Enough to tell whether they begin the text that is signed.
const FIRST_CHARS: usize = 24;

/// A challenge that has ended.
pub(super) struct Exchange {
    /// As it was before `observed.adapted`.
    pub(super) instance: Instance,
    pub(super) observed: Observed,
    pub(super) reply: Option<Bytes>,
}

/// A question that a node has seen.
struct ShownQuestion<'a> {
    instance: &'a Instance,
    observed: &'a mut Observed,
    request: Bytes,
    started: Instant,
    purchase: Option<Box<Purchase>>,
    replaced: Vec<SignedPayment>,
    /// Whether the node has said that it charged nothing.
    is_uncharged: bool,
}

impl NodeConnection<'_> {
    /// An error is the orchestrator's own, never the node's. The clock runs from `started`, or from
    /// the moment of sending.
    pub(super) async fn ask(
        &self,
        prepared: Prepared,
        started: Option<Instant>,
    ) -> Result<Exchange> {
        let Prepared { instance, mut observed, purchase } = prepared;
        let ending = match purchase.and_then(|it| Ok((it, self.dialer.time_allowed()?))) {
            Ok((purchase, allowed)) => {
                let request = match observed.adapted.is_none() {
                    true => encode(&instance.request)?,
                    false => encode(&instance.request_with(observed.adapted)?)?,
                };
                let shown = ShownQuestion {
                    instance: &instance,
                    observed: &mut observed,
                    request,
                    started: started.unwrap_or_else(Instant::now),
                    purchase,
                    replaced: Vec::new(),
                    is_uncharged: false,
                };
                self.show(shown, allowed).await?
            }
            Err(miss) => {
                observed.at = vin_support::now();
                Err(miss)
            }
        };
        let reply = ending.map_err(|miss| observed.miss = Some(miss)).ok();
        Ok(Exchange { instance, observed, reply })
    }

    async fn show(
        &self,
        mut shown: ShownQuestion<'_>,
        allowed: Duration,
    ) -> Result<Result<Bytes, Miss>> {
        let deadline = shown.started + allowed;
        let mut ending = Halt::split(self.converse(&mut shown, deadline).await)?;
        let took = shown.started.elapsed();
        let ended = SystemTime::now();
        shown.observed.at = ended.duration_since(UNIX_EPOCH)?.as_secs();
        if let Some(purchase) = shown.purchase.take() {
            Box::pin(self.conclude(purchase, &mut shown, &mut ending)).await?;
        }
        if ending.is_ok() && (took > allowed || ended > self.dialer.expires) {
            ending = Err(Miss::new(Cause::Timeout, ""));
        }
        let Observed { latency_us, waited_us, .. } = shown.observed;
        *(if ending.is_ok() { latency_us } else { waited_us }) = Some(micros(took));
        Ok(ending)
    }

    async fn converse(
        &self,
        shown: &mut ShownQuestion<'_>,
        deadline: Instant,
    ) -> Result<Bytes, Halt> {
        loop {
            let ShownQuestion { instance, observed, request, started, purchase, .. } = shown;
            let payment = purchase.as_ref().map(|it| &it.paying.payment);
            let watch = |words: &str| {
                if observed.first_words.is_none() && !words.trim().is_empty() {
                    let text = words.trim().chars().take(FIRST_CHARS).collect();
                    let after_us = micros(started.elapsed());
                    observed.first_words = Some(FirstWords { after_us, text });
                }
            };
            match self.insist(request, payment, deadline, watch).await? {
                Answer::Reply(reply) => return Ok(reply),
                Answer::PaymentRequired(demand) => Box::pin(self.meet(demand, shown)).await?,
                Answer::Refused(refusal)
                    if payment.is_none()
                        && self.drops_chat(&refusal, instance, &mut observed.adapted) =>
                {
                    *request = encode(&instance.request_with(observed.adapted)?)?;
                }
                Answer::Later { refusal, .. } | Answer::Refused(refusal) => {
                    shown.is_uncharged = refusal.has_charged_nothing();
                    return Err(refusal.into());
                }
                _ => return Err(Miss::new(Cause::Refused, "").into()),
            }
        }
    }

    /// Makes the payment that a 402 to the question itself leaves open, if there is one.
    async fn meet(
        &self,
        demand: PaymentChallenge,
        shown: &mut ShownQuestion<'_>,
    ) -> Result<(), Halt> {
        let Some(purchase) = &mut shown.purchase else {
            self.charges.set(Some(true));
            // In `exact`, which waits for no other call while the node's clock runs.
            let bought = Halt::split(self.buy(demand, false, shown.observed).await)?;
            shown.purchase = Some(bought.map_err(|Miss { detail, .. }| {
                let detail = format!("it named no price before it saw the question; {detail}");
                Miss::new(Cause::PriceDodge, detail)
            })?);
            return Ok(());
        };
        let Purchase { terms, paying, was_refused } = purchase.as_mut();
        let is_first = !std::mem::replace(was_refused, true);
        let is_corrected = paying.correct(&demand)? && is_first;
        self.check_price(terms, &demand)?;
        if is_first && self.wallet.approve(paying, &demand).await {
            return Ok(());
        }
        // An approval or a deposit is the challenger's trouble, and `exact` needs neither.
        let refusal = demand.refusal();
        let needs_exact = match paying.payment.scheme {
            Scheme::Upto => refusal.lacks_approval(),
            Scheme::BatchSettlement => vin_x402::is_curable(&refusal.code),
            _ => false,
        };
        let refused = || Miss::new(Cause::PaymentRefused, &refusal);
        if !(is_corrected || needs_exact) {
            return Err(refused().into());
        }
        if !is_corrected {
            self.may_meter.set(false);
        }
        let anew = self.wallet.pay(self.url, terms, is_corrected).await?.map_err(|_| refused())?;
        shown.replaced.push(std::mem::replace(paying, anew).payment);
        Ok(())
    }

    /// Fails if a 402 asks for more than the terms that were met, or for something else.
    fn check_price(&self, terms: &PaymentChallenge, demand: &PaymentChallenge) -> Result<(), Miss> {
        let Ok(quoted) = self.wallet.offer(terms) else { return Ok(()) };
        let now = match self.wallet.offer(demand) {
            Ok(asked) if asked.amount() > quoted.amount() => self.wallet.decimal(asked.amount()),
            Ok(asked) if asked.pay_to() != quoted.pay_to() => "to have another paid".to_owned(),
            Err(vin_x402::SelectError::NotAllowed(_)) => "another token or scheme".to_owned(),
            _ => return Ok(()),
        };
        let before = self.wallet.decimal(quoted.amount());
        Err(Miss::new(Cause::PriceDodge, format_args!("it quoted {before}, and then asked {now}")))
    }

    /// Books a question's payments, and asks the chain what became of them.
    async fn conclude(
        &self,
        purchase: Box<Purchase>,
        shown: &mut ShownQuestion<'_>,
        ending: &mut Result<Bytes, Miss>,
    ) -> Result<()> {
        let paying = purchase.paying;
        let is_untaken =
            |miss: &Miss| matches!(miss.cause, Cause::PaymentRefused | Cause::SettlementPending);
        // Asked before the transfers, so that one which lands in between is not taken for a lack.
        let obstacle = match ending.as_ref().is_err_and(is_untaken) {
            true => self.wallet.obstacle(&paying).await,
            false => None,
        };
        let last = paying.payment.clone();
        match &ending {
            Ok(reply) => self.wallet.book(paying, &shown.request, reply)?,
            Err(_) if paying.is_voucher() && !shown.is_uncharged => {
                self.keep_unanswered(shown.request.clone(), paying);
            }
            Err(_) => drop(paying),
        }
        for payment in &shown.replaced {
            shown.observed.replaced.push(self.authorized(payment).await?);
        }
        let last = self.authorized(&last).await?;
        let is_taken = shown.observed.replaced.iter().chain([&last]).any(|it| it.seen_on_chain);
        shown.observed.payment = Some(Box::new(last));
        if let Some(obstacle) = obstacle.filter(|_| !is_taken) {
            *ending = Err(obstacle);
        }
        Ok(())
    }

    async fn authorized(&self, payment: &SignedPayment) -> Result<Authorized> {
        let SignedPayment { transfer, scheme, valid_before, .. } = *payment;
        let seen_on_chain = self.wallet.seen_on_chain(self.url, payment).await?;
        Ok(Authorized { transfer, scheme, valid_before, seen_on_chain })
    }
}

fn micros(time: Duration) -> u64 {
    time.as_micros().try_into().unwrap_or(u64::MAX)
}
