//! The stored record of one sale.

use alloy_primitives::{Address, B256, Bytes};
use serde::{Deserialize, Serialize};
use vin_store::StoreError;

use crate::eip3009::{Authorization, Signed, Time};
use crate::wire::Offer;
use crate::{Settlement, Token, Transfer};

/// The first byte of every record.
const FORMAT: u8 = 1;

/// Payer and nonce: what a token accepts only once.
pub(super) type SaleKey = [u8; 52];

pub(super) fn sale_key(payer: Address, nonce: B256) -> SaleKey {
    payer.0.concat_const(nonce).0
}

/// Where a sale stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum State {
    /// The payment is verified and the work is under way. Nothing can have been charged.
    Working,
    /// The draft is stored and the facilitator is being asked for the first time.
    Settling,
    /// Whether the payer was charged is not known. The draft is kept until it is.
    Unknown,
    /// The payer was charged, but the reply could not be made yet.
    Unsigned,
    /// The payer was charged and the reply is stored.
    Paid,
    /// The payer was not charged and will not be.
    Refused,
}

impl State {
    /// The name that JSON has for it.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Working => "working",
            Self::Settling => "settling",
            Self::Unknown => "unknown",
            Self::Unsigned => "unsigned",
            Self::Paid => "paid",
            Self::Refused => "refused",
        }
    }

    /// Whether the sale has yet to end.
    pub fn is_open(self) -> bool {
        !matches!(self, Self::Paid | Self::Refused)
    }
}

/// It holds the terms of its own day, so that it can be finished after the price or the token has changed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Sale {
    pub(super) state: State,
    pub(super) order: String,
    pub(super) fingerprint: B256,
    pub(super) identifier: Option<String>,
    /// Whether the buyer gave it neither an id nor a payment identifier.
    pub(super) is_unnamed: bool,
    pub(super) url: String,
    pub(super) transfer: Transfer,
    /// The name and version in the token's EIP-712 domain.
    pub(super) domain: (String, String),
    pub(super) valid_after: Time,
    pub(super) valid_before: Time,
    pub(super) signature: Bytes,
    /// Which of the payer's places for unsettled work it takes.
    pub(super) slot: u32,
    pub(super) created_at: u64,
    pub(super) updated_at: u64,
    /// Through this second, the process that wrote the record is attending to it.
    pub(super) leased_until: u64,
    pub(super) retry_at: u64,
    pub(super) attempts: u32,
    /// Whether a `/settle` may have got through. Set before each one is sent, so that a crash leaves it set.
    pub(super) in_doubt: bool,
    /// In state `Unknown` only what the facilitator broadcast, which may have failed.
    pub(super) transaction: Option<B256>,
    pub(super) reason: Option<String>,
}

impl Sale {
    pub(super) fn key(&self) -> SaleKey {
        sale_key(self.transfer.payer, self.transfer.nonce)
    }

    pub(super) fn signed(&self) -> Signed {
        let Transfer { payer, pay_to, amount, nonce, .. } = self.transfer;
        let (valid_after, valid_before) = (self.valid_after, self.valid_before);
        let authorization = Authorization {
            from: payer,
            to: pay_to,
            value: amount,
            valid_after,
            valid_before,
            nonce,
        };
        Signed { signature: self.signature.clone(), authorization }
    }

    pub(super) fn offer(&self, max_timeout_seconds: u64) -> Offer {
        let Transfer { network, asset, pay_to, amount, .. } = self.transfer;
        Offer::new(
            &Token::new(network, asset, &self.domain.0, &self.domain.1, 0),
            pay_to,
            amount,
            max_timeout_seconds,
        )
    }

    pub(super) fn settlement(&self, transaction: B256) -> Settlement {
        Settlement { transfer: self.transfer, transaction }
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let mut record = Vec::with_capacity(1024);
        record.push(FORMAT);
        let _infallible = serde_json::to_writer(&mut record, self);
        record
    }

    pub(super) fn decode(record: &[u8]) -> Result<Self, StoreError> {
        match record {
            [FORMAT, json @ ..] => {
                serde_json::from_slice(json).map_err(|error| format!("a sale is damaged: {error}"))
            }
            [other, ..] => Err(format!("a sale has format {other}, which needs a newer release")),
            [] => Err("a sale is empty".to_owned()),
        }
        .map_err(StoreError::Corrupt)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_of_another_format_is_a_clear_error() {
        assert!(
            Sale::decode(b"\x02{}")
                .unwrap_err()
                .to_string()
                .contains("format 2, which needs a newer release")
        );
    }
}
