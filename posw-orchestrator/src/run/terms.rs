//! Learning a node's terms and signing its payment, before it sees the question.
//!
//! An empty request tells whether a node charges: a paid one answers 402, and a free one refuses it
//! without any work. A paid one then quotes for each question's stand-in.

use std::time::Instant;

use anyhow::Result;
use bytes::Bytes;
use vin_client::transport::{Answer, PaymentChallenge, TransportError};
use vin_core::Estimate;
use vin_x402::Amount;

use super::connection::{Halt, NodeConnection, encode};
use crate::challenge::{Adaptation, Instance, LEAST_TOKENS, stand_in};
use crate::evidence::{Miss, Observed};
use crate::money::OpenPayment;

const PROBE: Bytes = Bytes::from_static(b"{}");

/// A challenge that is ready to be shown, or has the reason why it is not.
pub(super) struct Prepared {
    pub(super) instance: Instance,
    pub(super) observed: Observed,
    pub(super) purchase: Result<Option<Box<Purchase>>, Miss>,
}

/// The terms that a node named, and a payment that meets them.
pub(super) struct Purchase {
    pub(super) terms: PaymentChallenge,
    pub(super) paying: OpenPayment,
    /// Whether the node has refused a payment for this question.
    pub(super) was_refused: bool,
}

impl NodeConnection<'_> {
    /// An error is the orchestrator's own, never the node's.
    pub(super) async fn prepare(&self, instance: Instance) -> Result<Prepared> {
        let mut observed = Observed::default();
        observed.adapted.without_chat = self.lacks_chat.get() && instance.can_do_without_chat();
        let purchase = match self.asks_for_payment().await {
            // Boxed, so that a free call holds no room for a payment.
            Ok(true) => Box::pin(self.buy_unseen(&instance, &mut observed)).await,
            free_or_not => free_or_not.map(|_| None),
        };
        Ok(Prepared { instance, observed, purchase: Halt::split(purchase)? })
    }

    /// Signs a payment that meets these terms, and notes what they ask.
    pub(super) async fn buy(
        &self,
        terms: PaymentChallenge,
        may_meter: bool,
        observed: &mut Observed,
    ) -> Result<Box<Purchase>, Halt> {
        if let Ok(offer) = self.wallet.offer(&terms) {
            observed.price = Some(offer.amount());
            observed.payee = Some(offer.pay_to());
        }
        let paying = self.wallet.pay(self.url, &terms, may_meter).await??;
        Ok(Box::new(Purchase { terms, paying, was_refused: false }))
    }

    async fn asks_for_payment(&self) -> Result<bool, Halt> {
        if let Some(charges) = self.charges.get() {
            return Ok(charges);
        }
        let deadline = Instant::now() + self.dialer.time_allowed()?;
        let said = match self.insist(&PROBE, None, deadline, |_| {}).await {
            Ok(Answer::PaymentRequired(_)) => Some(true),
            Ok(Answer::Later { refusal, .. }) => return Err(refusal.into()),
            // It may only have stumbled over the empty request, so it still gets its question.
            Ok(Answer::Refused(refusal)) if refusal.status >= 500 => None,
            Err(TransportError::Broken(_)) => None,
            Ok(_) => Some(false),
            Err(error) => return Err(error.into()),
        };
        self.charges.set(said);
        Ok(said == Some(true))
    }

    async fn buy_unseen(
        &self,
        instance: &Instance,
        observed: &mut Observed,
    ) -> Result<Option<Box<Purchase>>, Halt> {
        let mut terms = self.quote(instance, &mut observed.adapted).await?;
        let estimate = terms.as_ref().filter(|_| !instance.has_own_limit);
        let request = instance.request_with(observed.adapted)?;
        let estimate = estimate.and_then(|terms| terms.estimate(&request));
        if let Some(limit) = estimate.and_then(|it| lower_limit(it, self.wallet.max_price())) {
            observed.adapted.max_tokens = Some(limit);
            terms = self.quote(instance, &mut observed.adapted).await?;
        }
        let Some(terms) = terms else { return Ok(None) };
        self.buy(terms, self.may_meter.get(), observed).await.map(Some)
    }

    /// The node's terms for the stand-in. Without any, only the question itself can get them.
    async fn quote(
        &self,
        instance: &Instance,
        adaptation: &mut Adaptation,
    ) -> Result<Option<PaymentChallenge>, Halt> {
        let deadline = Instant::now() + self.dialer.time_allowed()?;
        loop {
            let body = encode(&stand_in(instance.request_with(*adaptation)?)?)?;
            return match self.insist(&body, None, deadline, |_| {}).await? {
                Answer::PaymentRequired(terms) => Ok(Some(terms)),
                Answer::Refused(it) if self.drops_chat(&it, instance, adaptation) => continue,
                // Its policy may ask more of the inputs than a stand-in keeps.
                Answer::Refused(refusal) if refusal.status == 400 => Ok(None),
                Answer::Refused(refusal) | Answer::Later { refusal, .. } => Err(refusal.into()),
                _ => {
                    self.charges.set(Some(false));
                    Ok(None)
                }
            };
        }
    }
}

/// The longest answer that the cap pays for, if the quoted one costs more and this one is of use.
fn lower_limit(quoted: Estimate, cap: Amount) -> Option<u64> {
    let Estimate { tariff, input_estimate, max_tokens, .. } = quoted;
    let in_millionths = cap.units().checked_sub(tariff.price)?.checked_mul(1_000_000)?;
    let read = tariff.input_price.checked_mul(input_estimate.into())?;
    let tokens = in_millionths.checked_sub(read)?.checked_div(tariff.output_price)?;
    // No model writes more, and JSON keeps every whole number up to it.
    let tokens = u64::from(u32::try_from(tokens).ok()?);
    (LEAST_TOKENS..max_tokens).contains(&tokens).then_some(tokens)
}

#[cfg(test)]
mod tests {
    use vin_core::Tariff;

    use super::*;

    #[test]
    fn an_answer_is_held_to_what_the_cap_pays_for_but_never_to_too_little() {
        let limit = |tariff: Tariff, cap| {
            lower_limit(tariff.estimate(&"abc".into(), 1_024), Amount::from_units(cap))
        };
        let tariff = Tariff::new(1_000, 2_000_000, 10_000_000);
        let limits = [11_370, 11_369, 6_250, 6_249, 0].map(|cap| limit(tariff, cap));
        assert_eq!(limits, [None, Some(1_023), Some(512), None, None]);
        assert_eq!(limit(Tariff::new(1_000, 0, 0), 2_000), None);
        assert_eq!(limit(Tariff::new(0, u128::MAX, u128::MAX), u128::MAX), None);
    }
}
