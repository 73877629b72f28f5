//! The ways to pay that a 402 lists.

use std::sync::PoisonError;

use super::{Refusal, Shared};
use crate::scheme::{self, Price};
use crate::wire::Offer;
use crate::{Amount, Resource};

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
}
