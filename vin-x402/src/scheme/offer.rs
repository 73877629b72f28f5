//! A seller's offer in each scheme, and how a payment can differ from it.

use alloy_primitives::Address;

use crate::wire::{Extra, Offer};
use crate::{Amount, Scheme, Token};

/// Stock clients deposit what the offer suggests, and each deposit is a transaction.
const CEILINGS_IN_A_DEPOSIT: u128 = 50;

/// What a seller asks for one call.
#[derive(Clone, Copy)]
pub(crate) struct Price<'a> {
    pub(crate) token: &'a Token,
    pub(crate) pay_to: Address,
    /// In a metered scheme, the ceiling.
    pub(crate) amount: Amount,
}

/// What a seller asks of a channel.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct ChannelTerms {
    pub(crate) authorizer: Address,
    pub(crate) withdraw_delay: u32,
}

/// How a payment differs from the offer.
#[derive(Debug, PartialEq)]
pub(crate) struct Mismatch {
    /// As the x402 specification names it.
    pub(crate) code: &'static str,
    pub(crate) message: String,
}

/// The way to pay this price in `exact`, with a signature that lives for `seconds`.
pub(crate) fn exact_offer(price: Price<'_>, seconds: u64) -> Offer {
    offer(Scheme::Exact, price, seconds, Extra::default())
}

/// The same in `upto`, which only this account of the facilitator's can settle.
pub(crate) fn upto_offer(price: Price<'_>, seconds: u64, facilitator: Address) -> Offer {
    let extra = Extra {
        asset_transfer_method: Some(Scheme::Upto.transfer_method().to_owned()),
        facilitator_address: Some(facilitator.to_string()),
        ..Extra::default()
    };
    offer(Scheme::Upto, price, seconds, extra)
}

/// The same in `batch-settlement`, on a channel with these terms.
pub(crate) fn voucher_offer(price: Price<'_>, seconds: u64, terms: ChannelTerms) -> Offer {
    let deposit = price.amount.units().saturating_mul(CEILINGS_IN_A_DEPOSIT);
    let extra = Extra {
        receiver_authorizer: Some(terms.authorizer.to_string()),
        withdraw_delay: Some(terms.withdraw_delay),
        min_deposit: Some(Amount::from_units(deposit)),
        ..Extra::default()
    };
    offer(Scheme::BatchSettlement, price, seconds, extra)
}

fn offer(scheme: Scheme, price: Price<'_>, seconds: u64, extra: Extra) -> Offer {
    let Price { token, pay_to, amount } = price;
    let extra =
        Extra { name: Some(token.name.clone()), version: Some(token.version.clone()), ..extra };
    Offer {
        scheme: scheme.to_string(),
        network: token.network.to_string(),
        amount,
        asset: token.address.to_string(),
        pay_to: pay_to.to_string(),
        max_timeout_seconds: seconds,
        extra: Some(extra),
    }
}

pub(super) fn mismatch<T>(code: &'static str, message: impl Into<String>) -> Result<T, Mismatch> {
    Err(Mismatch { code, message: message.into() })
}
