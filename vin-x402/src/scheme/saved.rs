//! The members of a payment in each scheme, as a stored sale holds them.

use alloy_primitives::Bytes;
use serde::{Deserialize, Serialize};

use crate::escrow::Deposit;
use crate::permit2::{Approval, SignedPermit};
use crate::wire::Uint;
use crate::{Token, Transfer, Voucher};

/// A payment's members of a stored sale. Each scheme has one that the others lack.
#[derive(Serialize, Deserialize)]
#[serde(untagged)]
pub(crate) enum Saved {
    Exact(Box<Exact>),
    Upto(Box<Upto>),
    Voucher(Box<VoucherPayment>),
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Exact {
    pub(super) transfer: Transfer,
    pub(super) domain: Domain,
    pub(super) valid_after: Uint,
    pub(super) valid_before: Uint,
    pub(super) signature: Bytes,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Upto {
    pub(super) transfer: Transfer,
    pub(super) domain: Domain,
    pub(super) permit: SignedPermit,
    pub(super) approval: Option<Approval>,
}

/// Its voucher's total always counts its transfer's amount.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct VoucherPayment {
    pub(super) transfer: Transfer,
    pub(super) voucher: Voucher,
    /// It lands before the sale starts, so a stored sale needs neither it nor the domain.
    #[serde(skip)]
    pub(super) deposit: Option<Deposit>,
    #[serde(skip)]
    pub(super) domain: Domain,
}

/// The name and version in a token's EIP-712 domain.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Domain(String, String);

impl Domain {
    pub(super) fn of(token: &Token) -> Self {
        Self(token.name.clone(), token.version.clone())
    }

    /// Without its decimals, which neither an offer nor a signature holds.
    pub(super) fn token(&self, transfer: &Transfer) -> Token {
        Token::new(transfer.network, transfer.asset, &self.0, &self.1, 0)
    }
}
