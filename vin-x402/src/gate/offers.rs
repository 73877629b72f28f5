//! The ways to pay that a 402 lists.
//!
//! One 402 serves both versions of x402: version 2 in the `PAYMENT-REQUIRED` header, and version 1
//! in the body. The gate always speaks version 2 to its facilitator, and sends its own copy of the
//! offer rather than the buyer's.

use std::sync::PoisonError;

use http::HeaderMap;

use super::answer::Refusal;
use super::config::Outcome;
use super::shared::Shared;
use crate::reason::Reason;
use crate::scheme::{self, Price};
use crate::wire::Offer;
use crate::{Amount, Payment, PaymentError, Resource, Scheme};

/// How many of the reconciler's pauses lie between two looks at a facilitator that has answered.
const PASSES_TO_A_LOOK: u32 = 150;

impl Shared {
    /// A 402 for a call that costs at most `ceiling`.
    pub(super) fn ask(
        &self,
        resource: &Resource,
        ceiling: Amount,
        code: &str,
        message: &str,
    ) -> Refusal {
        self.ask_with(resource, ceiling, code, message, |_| {})
    }

    /// The same, with a change to the offer of `batch-settlement`.
    pub(super) fn ask_with(
        &self,
        resource: &Resource,
        ceiling: Amount,
        code: &str,
        message: &str,
        change: impl FnOnce(&mut Offer),
    ) -> Refusal {
        let config = &self.config;
        let price: Price<'_> = config.asked(ceiling);
        let seconds = config.time_offered();
        let spender = *self.spender.read().unwrap_or_else(PoisonError::into_inner);
        // Stock clients take the first offer that they know.
        let mut offers = vec![scheme::exact_offer(price, seconds)];
        offers.extend(spender.map(|spender| scheme::upto_offer(price, seconds, spender.address)));
        if let Some(terms) = config.channel_terms() {
            let mut offer = scheme::voucher_offer(price, seconds, terms);
            change(&mut offer);
            offers.push(offer);
        }
        let approving =
            spender.filter(|it| it.takes_approvals).map(|_| resource.taking_approvals());
        Refusal::challenge(&offers, config, approving.as_ref().unwrap_or(resource), code, message)
    }

    /// Asks the facilitator which account settles `upto`, and says whether it has told.
    pub(super) async fn learn_spender(&self) -> bool {
        let learnt = self.facilitator.spender(self.config.token.network).await;
        match learnt {
            Ok(spender) => {
                *self.spender.write().unwrap_or_else(PoisonError::into_inner) = Some(spender);
                true
            }
            Err(error) => {
                tracing::warn!(%error, "the facilitator's account for upto could not be learnt");
                false
            }
        }
    }

    pub(super) async fn follow_spender(&self) {
        if !self.config.upto {
            return;
        }
        loop {
            let passes = if self.learn_spender().await { PASSES_TO_A_LOOK } else { 5 };
            tokio::time::sleep(self.config.reconcile_every.saturating_mul(passes)).await;
        }
    }

    pub(super) fn ask_for_payment(&self, resource: &Resource, ceiling: Amount) -> Refusal {
        self.config.count(Outcome::Challenged);
        self.ask(resource, ceiling, "payment_required", "this call needs an x402 payment")
    }

    pub(super) fn ask_for_another_scheme(&self, resource: &Resource, ceiling: Amount) -> Refusal {
        let message = PaymentError::UnsupportedScheme.to_string();
        self.ask(resource, ceiling, Reason::WRONG_SCHEME.code, &message)
    }

    /// A request's payment, or else the 402 or the 400 to answer it with.
    pub(super) fn payment(
        &self,
        headers: &HeaderMap,
        resource: &Resource,
        ceiling: Amount,
    ) -> Result<Payment, Refusal> {
        let refusal = match Payment::among(headers, &self.schemes) {
            Ok(Some(payment)) => return Ok(payment),
            Ok(None) => return Err(self.ask_for_payment(resource, ceiling)),
            Err(PaymentError::UnsupportedScheme) => match Payment::among(headers, &Scheme::ALL) {
                // It may have bought a sale while its scheme was offered.
                Ok(Some(payment)) => return Ok(payment),
                _ => self.ask_for_another_scheme(resource, ceiling),
            },
            Err(error) => Refusal::invalid_payment(&error.to_string()),
        };
        Err(self.reject(refusal))
    }
}
