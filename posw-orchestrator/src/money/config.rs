//! What an orchestrator may spend, and what it pays with.

use std::path::PathBuf;

use vin_buyer::channels::Channels;
use vin_x402::{Amount, Chain, Payer, PaymentPolicy, Token};

use crate::rules::Money;

/// What an orchestrator may spend.
#[derive(Clone)]
pub(crate) struct PaymentConfig {
    pub(crate) token: Token,
    /// It prefers `token`, and names the scheme to use where a node offers it.
    pub(crate) policy: PaymentPolicy,
    pub(crate) max_price: Amount,
    pub(crate) budget: Amount,
    pub(crate) daily_budget: Amount,
    /// Absent when the budget is zero.
    pub(crate) payer: Option<Payer>,
    pub(crate) chain: Option<Chain>,
    pub(crate) folder: PathBuf,
    pub(crate) channels: Channels,
    pub(crate) max_deposit: Amount,
}

impl PaymentConfig {
    /// What a round states of it.
    pub(crate) fn terms(&self) -> Money {
        let Self { token, max_price, budget, .. } = self;
        let (network, asset, decimals) = (token.network, token.address, token.decimals);
        Money { network, asset, decimals, max_price: *max_price, budget: *budget }
    }
}
