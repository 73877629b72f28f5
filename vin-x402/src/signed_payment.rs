//! A payment as its buyer saves and sends it.

use std::fmt;

use alloy_primitives::B256;
use serde::{Deserialize, Deserializer, Serialize};

use crate::{Amount, Scheme, Settlement, Transfer};

/// A signed authorization with the header that carries it.
///
/// Save it before sending it, and send the same one on every retry. Whoever holds it can make the transfer until
/// `valid_before`, so count it as spent until the [`Chain`](crate::Chain) shows otherwise.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SignedPayment {
    /// 1 for `exact`, which releases without the other schemes can read; otherwise 2.
    #[serde(deserialize_with = "known_format")]
    pub(crate) format: u32,
    /// `payment-signature`, or `x-payment` for version 1.
    pub header_name: String,
    /// The header's value.
    pub header_value: String,
    /// What it allows.
    #[serde(flatten)]
    pub transfer: Transfer,
    /// When it was signed, in Unix seconds.
    pub signed_at: u64,
    /// The first second at which it is void. A voucher never is; this is then its deposit's.
    pub valid_before: u64,
    /// How it pays.
    #[serde(default, skip_serializing_if = "Scheme::is_exact")]
    pub scheme: Scheme,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) channel: Option<OnChannel>,
}

/// A voucher's channel, with its total when the voucher was signed.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct OnChannel {
    pub(crate) id: B256,
    pub(crate) total: Amount,
}

impl SignedPayment {
    /// The channel that a voucher draws on.
    pub fn channel_id(&self) -> Option<B256> {
        self.channel.map(|on| on.id)
    }

    /// Whether a settlement is of this very payment, for no more than it allows.
    pub fn is_settled_by(&self, settlement: &Settlement) -> bool {
        settlement.uses(self.scheme, &self.transfer)
    }
}

fn known_format<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u32, D::Error> {
    match u32::deserialize(deserializer)? {
        format @ (1 | 2) => Ok(format),
        other => Err(serde::de::Error::custom(format!(
            "a saved payment of format {other} needs a newer release"
        ))),
    }
}

impl fmt::Debug for SignedPayment {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("SignedPayment")
            .field("transfer", &self.transfer)
            .finish_non_exhaustive()
    }
}
