//! One payment in the record, and what payments add up to.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};
use vin_x402::{Amount, B256, Scheme, SignedPayment, Transfer};

use crate::BaseUrl;

/// A payment, and what is known of it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Entry {
    /// What became of it.
    pub state: State,
    /// The round that it paid for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub round_id: Option<String>,
    /// The node that it went to.
    pub url: BaseUrl,
    /// The model that the request named.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub model: Option<String>,
    /// What it allows.
    #[serde(flatten)]
    pub transfer: Transfer,
    #[serde(default, skip_serializing_if = "Scheme::is_exact")]
    pub(super) scheme: Scheme,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    channel: Option<B256>,
    /// What the node has signed, or said, that it took.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub charge: Option<Amount>,
    /// In Unix seconds.
    pub signed_at: u64,
    pub(super) valid_before: u64,
}

/// How much is known of a payment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    /// It may have been sent.
    Signed,
    /// The node has stated its charge.
    Charged,
    /// The chain shows that very charge.
    Confirmed,
    /// The chain shows that it was used.
    Paid,
    /// The chain shows that it was not used and no longer can be.
    Unused,
}

impl Entry {
    /// A payment that is about to be sent to this node.
    pub fn new(url: &BaseUrl, payment: &SignedPayment) -> Self {
        let SignedPayment { transfer, scheme, signed_at, valid_before, .. } = *payment;
        Self {
            state: State::Signed,
            round_id: None,
            url: url.clone(),
            model: None,
            transfer,
            scheme,
            channel: payment.channel_id(),
            charge: None,
            signed_at,
            valid_before,
        }
    }

    /// Two vouchers of one channel can reach the same total, and then have the same nonce.
    pub(super) fn key(&self) -> (B256, Amount) {
        (self.transfer.nonce, self.transfer.amount)
    }

    /// What a receipt or the chain says was taken.
    pub fn spent(&self) -> Option<Amount> {
        self.charge.or((self.state == State::Paid).then_some(self.transfer.amount))
    }
}

/// The most that nodes can take for these payments in one token, whatever they have signed.
///
/// An authorization counts its ceiling until the chain shows less. A channel counts its charges,
/// plus the most by which one voucher exceeds its own, since a node can claim only the highest.
pub(super) fn exposure<'a>(entries: impl Iterator<Item = &'a Entry>) -> Amount {
    let mut sum = Amount::ZERO;
    let mut excess = HashMap::<B256, Amount>::new();
    for entry in entries {
        let ceiling = entry.transfer.amount;
        sum = sum.saturating_add(match (entry.state, entry.charge, entry.channel) {
            (State::Unused, ..) => Amount::ZERO,
            (State::Confirmed, Some(charge), _) => charge,
            (State::Charged, Some(charge), Some(channel)) => {
                let most = excess.entry(channel).or_default();
                *most = ceiling.saturating_sub(charge).max(*most);
                charge
            }
            _ => ceiling,
        });
    }
    excess.into_values().fold(sum, Amount::saturating_add)
}
