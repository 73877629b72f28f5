//! One sale, and the phases that it passes through.

use std::sync::Arc;

use alloy_primitives::{Address, B256};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::Settlement;
use crate::reason::Reason;
use crate::scheme::Payable;

/// Payer and nonce: what a token accepts only once.
pub(super) type SaleKey = [u8; 52];

pub(super) fn sale_key(payer: Address, nonce: B256) -> SaleKey {
    payer.0.concat_const(nonce).0
}

#[derive(Clone)]
pub(super) struct Sale {
    pub(super) order: Arc<StoredOrder>,
    pub(super) payment: Arc<dyn Payable>,
    /// Which of the payer's slots for unsettled work it takes.
    pub(super) slot: u32,
    pub(super) created_at: u64,
    pub(super) updated_at: u64,
    /// Through this second, the process that wrote the record is attending to it.
    pub(super) leased_until: u64,
    pub(super) phase: Phase,
    /// The seller's own note of the work, once that is done.
    pub(super) memo: Option<Arc<Value>>,
}

/// What was asked for.
pub(super) struct StoredOrder {
    pub(super) id: String,
    pub(super) fingerprint: B256,
    pub(super) identifier: Option<String>,
    /// Whether the buyer gave it neither an id nor a payment identifier.
    pub(super) is_unnamed: bool,
    pub(super) url: String,
    /// Whether it was paid by voucher, and answered before its charge was known.
    pub(super) is_live: bool,
}

/// A [`State`], with what a sale in that state has.
#[derive(Clone)]
pub(super) enum Phase {
    Working,
    Settling,
    Unknown(Unresolved),
    Unsigned {
        transaction: B256,
        cause: String,
        retry: Retry,
    },
    /// `on_chain` is `None` until the chain has been asked about the transaction. That is zero for
    /// a voucher, and for a charge of nothing.
    Paid {
        transaction: B256,
        on_chain: Option<bool>,
    },
    Refused {
        code: String,
    },
    WrittenOff {
        transaction: Option<B256>,
        cause: String,
    },
}

/// Where the attempts to settle have left a sale.
#[derive(Clone)]
pub(super) struct Unresolved {
    pub(super) reason: Reason,
    /// For the operator.
    pub(super) detail: String,
    /// Whether a `/settle` may have got through. It is stored as true before each one is sent, so
    /// that a crash leaves it so.
    pub(super) in_doubt: bool,
    /// What the facilitator sent to the chain, which may have failed.
    pub(super) broadcast: Option<B256>,
    pub(super) retry: Retry,
}

/// When the reconciler tries next, and after how many attempts.
#[derive(Clone, Copy, Default)]
pub(super) struct Retry {
    pub(super) at: u64,
    pub(super) attempts: u32,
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
    /// Whether the payer was or will be charged is not known. The draft is kept until it is.
    Unknown,
    /// The payer was charged, but the reply could not be made yet.
    Unsigned,
    /// The payer was charged and the reply is stored.
    Paid,
    /// The payer was not charged and will not be.
    Refused,
    /// The seller has given up on it. The payer may have been charged.
    WrittenOff,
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
            Self::WrittenOff => "written_off",
        }
    }

    /// Whether the sale has yet to end.
    pub fn is_open(self) -> bool {
        !matches!(self, Self::Paid | Self::Refused | Self::WrittenOff)
    }
}

impl Sale {
    pub(super) fn key(&self) -> SaleKey {
        let transfer = self.payment.transfer();
        sale_key(transfer.payer, transfer.nonce)
    }

    pub(super) fn payer(&self) -> Address {
        self.payment.transfer().payer
    }

    pub(super) fn nonce(&self) -> B256 {
        self.payment.transfer().nonce
    }

    pub(super) fn valid_before(&self) -> u64 {
        self.payment.validity().end
    }

    pub(super) fn is_open(&self) -> bool {
        self.phase.state().is_open()
    }

    pub(super) fn settlement(&self, transaction: B256) -> Settlement {
        let payment = &self.payment;
        let (scheme, voucher) = (payment.scheme(), payment.voucher());
        Settlement { transfer: payment.transfer(), transaction, scheme, voucher }
    }

    /// The same sale in another phase, which no process is attending to.
    pub(super) fn moved_to(&self, phase: Phase, now: u64) -> Self {
        Self { phase, updated_at: now, leased_until: 0, ..self.clone() }
    }
}

impl Phase {
    pub(super) fn state(&self) -> State {
        match self {
            Self::Working => State::Working,
            Self::Settling => State::Settling,
            Self::Unknown(_) => State::Unknown,
            Self::Unsigned { .. } => State::Unsigned,
            Self::Paid { .. } => State::Paid,
            Self::Refused { .. } => State::Refused,
            Self::WrittenOff { .. } => State::WrittenOff,
        }
    }

    pub(super) fn retry(&self) -> Retry {
        match self {
            Self::Unknown(Unresolved { retry, .. }) | Self::Unsigned { retry, .. } => *retry,
            _ => Retry::default(),
        }
    }

    /// The transaction that paid, or that may have.
    pub(super) fn transaction(&self) -> Option<B256> {
        match self {
            Self::Working | Self::Settling | Self::Refused { .. } => None,
            Self::Unknown(unresolved) => unresolved.broadcast,
            Self::Unsigned { transaction, .. } | Self::Paid { transaction, .. } => {
                Some(*transaction)
            }
            Self::WrittenOff { transaction, .. } => *transaction,
        }
    }

    /// What an operator should know about it.
    pub(super) fn remark(&self) -> Option<&str> {
        match self {
            Self::Paid { on_chain: Some(false), .. } => Some(
                "the chain shows no such payment in the transaction that the facilitator named",
            ),
            Self::Working | Self::Settling | Self::Paid { .. } => None,
            Self::Unknown(unresolved) => Some(&unresolved.detail),
            Self::Refused { code } => Some(code),
            Self::Unsigned { cause, .. } | Self::WrittenOff { cause, .. } => Some(cause),
        }
    }

    pub(super) fn on_chain(&self) -> Option<bool> {
        match self {
            Self::Paid { on_chain, .. } => *on_chain,
            _ => None,
        }
    }
}
