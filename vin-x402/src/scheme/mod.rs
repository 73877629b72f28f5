//! What differs between x402's schemes. The gate knows a payment only through [`Scheme`].

mod exact;

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use self::exact::Exact;
use crate::reason::Reason;
use crate::wire::Offer;
use crate::{Address, Amount, Chain, ChainError, Payment, Resource, Token, Transfer, Usage};

/// What a seller asks for one call.
#[derive(Clone, Copy)]
pub(crate) struct Price<'a> {
    pub(crate) token: &'a Token,
    pub(crate) pay_to: Address,
    pub(crate) amount: Amount,
}

/// How a payment differs from the offer.
#[derive(Debug, PartialEq)]
pub(crate) struct Mismatch {
    /// As the x402 specification names it.
    pub(crate) code: &'static str,
    pub(crate) message: String,
}

/// One signed payment that matched an offer. It holds the terms of its own day, so that it can be
/// settled after the price or the token has changed.
#[async_trait]
pub(crate) trait Scheme: Send + Sync {
    /// What it allows.
    fn transfer(&self) -> Transfer;

    /// The Unix seconds in which it can be settled.
    fn validity(&self) -> Range<u64>;

    /// Whether a header carries this very payment.
    fn is_in(&self, header: &Payment) -> bool;

    /// The body of `/verify` and `/settle`, for an offer that asked to sign for `offered` seconds.
    fn request(&self, resource: &Resource, offered: u64) -> Bytes;

    /// Whether the payer signed it. Only the chain can say that of a smart wallet.
    async fn is_signed(&self, chain: Option<&Chain>) -> Result<bool, ChainError>;

    /// What has become of it since the Unix second `since`, when it was unused.
    async fn usage(&self, chain: &Chain, since: u64) -> Result<Usage, ChainError>;

    /// What the chain shows that would keep any facilitator from settling it now.
    async fn obstacle(&self, chain: &Chain) -> Result<Option<Reason>, ChainError>;

    /// Its part of a stored sale.
    fn saved(&self) -> Saved;
}

/// A payment's members of a stored sale.
#[derive(Serialize, Deserialize)]
pub(crate) struct Saved(Exact);

impl Saved {
    pub(crate) fn restore(self) -> Arc<dyn Scheme> {
        Arc::new(self.0)
    }
}

/// The way to pay this price, with a signature that lives for `seconds`.
pub(crate) fn offer(price: Price<'_>, seconds: u64) -> Offer {
    exact::offer(price, seconds)
}

/// The payment in a header, if it takes up that offer.
pub(crate) fn accept(header: &Payment, price: Price<'_>) -> Result<Arc<dyn Scheme>, Mismatch> {
    Ok(Arc::new(Exact::accept(header, price)?))
}
