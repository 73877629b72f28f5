//! Which of a node's offers a purchase may sign, and in what order.

use std::time::Duration;

use vin_buyer::payment_flags::preference;
use vin_core::Tariff;
use vin_x402::{Amount, PaymentPolicy, Quote, Scheme, SelectError};

use crate::transport::PaymentChallenge;
use crate::{Error, Order};

/// What an authorization may lose of its life before the node sees it.
const ON_THE_WAY: Duration = Duration::from_secs(2);

/// The offers of one 402 that pass every check.
pub(crate) struct Quotes {
    pub(crate) cheapest: Quote,
    /// For when a channel would need more than the cap on deposits allows.
    pub(crate) next: Option<Quote>,
    /// The prices that the node stated with them.
    pub(crate) tariff: Option<Tariff>,
}

impl Quotes {
    /// Without `schemes`, only the policy's own is allowed.
    pub(crate) fn of(
        challenge: &PaymentChallenge,
        order: &Order,
        policy: &PaymentPolicy,
        schemes: &[Scheme],
    ) -> Result<Self, Error> {
        let estimate = challenge.estimate(&order.request);
        let tariff = estimate.map(|estimate| estimate.tariff);
        let checked = |policy: PaymentPolicy| {
            let quote = challenge.select(&policy)?;
            let allowed = quote.validity();
            if let Some(needed) = challenge.min_validity()
                && quote.scheme() != Scheme::BatchSettlement
                && allowed < needed.saturating_add(ON_THE_WAY)
            {
                return Err(Error::TooBrief { needed, allowed });
            }
            if let Some(due) = estimate.map(|estimate| Amount::from_units(estimate.ceiling))
                && quote.amount() > due
            {
                return Err(Error::Misquoted { asked: quote.amount(), due });
            }
            match order.listed.is_none_or(|listed| listed.covers(&quote, tariff)) {
                true => Ok(quote),
                false => Err(Error::NotAsListed),
            }
        };
        let own = schemes.is_empty().then(|| policy.clone());
        let policies = schemes.iter().map(|scheme| policy.clone().scheme(*scheme)).chain(own);
        let (mut quotes, mut refusals) = (Vec::new(), Vec::new());
        for outcome in policies.map(checked) {
            match outcome {
                Ok(quote) => quotes.push(quote),
                Err(refusal) => refusals.push(refusal),
            }
        }
        let is_flat = tariff.is_none_or(|tariff| tariff.is_flat());
        quotes.sort_by_key(|quote| (quote.amount(), preference(quote.scheme(), is_flat)));
        let mut quotes = quotes.into_iter();
        let Some(cheapest) = quotes.next() else {
            // That a scheme is not offered says less than what is wrong with one that is.
            let is_unoffered = |it: &Error| matches!(it, Error::Offer(SelectError::NotAllowed(_)));
            return Err(refusals
                .into_iter()
                .min_by_key(is_unoffered)
                .unwrap_or(Error::NotAsListed));
        };
        Ok(Self { cheapest, next: quotes.next(), tariff })
    }
}
