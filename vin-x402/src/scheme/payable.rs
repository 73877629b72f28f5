//! What a sale needs of its payment, whatever the scheme.

use std::ops::Range;
use std::sync::Arc;

use alloy_primitives::B256;
use async_trait::async_trait;
use bytes::Bytes;

use super::saved::Saved;
use crate::reason::Reason;
use crate::{
    Amount, AuthorizationStatus, Chain, ChainError, Payment, Resource, Scheme, Transfer, Voucher,
};

/// One signed payment that matched an offer. It holds the terms of its own day, so that it can be
/// settled after the price or the token has changed.
#[async_trait]
pub(crate) trait Payable: Send + Sync {
    fn scheme(&self) -> Scheme;

    /// What it allows, or what it is charged once that is known.
    fn transfer(&self) -> Transfer;

    /// The Unix seconds in which it can be settled.
    fn validity(&self) -> Range<u64>;

    /// Whether a header carries this very payment.
    fn is_in(&self, header: &Payment) -> bool;

    /// The same payment for work that used this much. No charge exceeds the ceiling.
    fn charged(self: Arc<Self>, used: Amount) -> Arc<dyn Payable>;

    /// The name of something that it draws on, and that no second open sale may.
    fn exclusive(&self) -> Option<B256> {
        None
    }

    fn voucher(&self) -> Option<Voucher> {
        None
    }

    /// The body of `/verify` and `/settle`, for an offer that asked to sign for `offered` seconds.
    fn request(&self, resource: &Resource, offered: u64) -> Bytes;

    /// Whether the payer signed it. Only the chain can say that of a smart wallet.
    async fn is_signed(&self, chain: Option<&Chain>) -> Result<bool, ChainError>;

    /// What has become of it since the Unix second `since`, when it was unused.
    async fn usage(&self, chain: &Chain, since: u64) -> Result<AuthorizationStatus, ChainError>;

    /// What the chain shows that would keep any facilitator from settling it now.
    async fn obstacle(&self, chain: &Chain) -> Result<Option<Reason>, ChainError>;

    /// Its part of a stored sale.
    fn saved(&self) -> Saved;
}

/// What keeps the token itself from moving this much of the payer's to the payee.
pub(super) async fn token_obstacle(
    chain: &Chain,
    Transfer { asset, payer, pay_to, .. }: Transfer,
    amount: Amount,
) -> Result<Option<Reason>, ChainError> {
    Ok(if chain.balance(asset, payer).await? < amount {
        Some(Reason::NO_FUNDS)
    } else if chain.blocks(asset, pay_to).await? {
        Some(Reason::PAYEE_BLOCKED)
    } else if chain.blocks(asset, payer).await? {
        Some(Reason::PAYER_BLOCKED)
    } else {
        None
    })
}
