//! A payment that was made.

use alloy_primitives::B256;
use serde::{Deserialize, Serialize};

use crate::escrow::Voucher;
use crate::{Scheme, Transfer};

/// A payment that was made: `{network, asset, pay_to, amount, payer, nonce, transaction}`.
///
/// A metered one adds `scheme`. One by voucher has `voucher` in place of `transaction`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Settlement {
    /// What moved. Several transfers can share a transaction, so payer and nonce are what identify a payment.
    #[serde(flatten)]
    pub transfer: Transfer,
    /// The transaction's hash. It is zero for a voucher and for a charge of nothing, which have none.
    #[serde(default, skip_serializing_if = "B256::is_zero")]
    pub transaction: B256,
    /// How it was paid.
    #[serde(default, skip_serializing_if = "Scheme::is_exact")]
    pub scheme: Scheme,
    /// The voucher that it was charged to.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub voucher: Option<Voucher>,
}

impl Settlement {
    /// Whether it is of this authorization, in this scheme, and for no more than that allows.
    pub fn uses(&self, scheme: Scheme, authorized: &Transfer) -> bool {
        let (charge, quoted) = (self.transfer.amount, authorized.amount);
        self.scheme == scheme
            && Transfer { amount: quoted, ..self.transfer } == *authorized
            && if scheme.is_exact() { charge == quoted } else { charge <= quoted }
    }

    /// What a receipt calls it: the transaction's hash, or else the nonce.
    pub fn reference(&self) -> B256 {
        if self.transaction.is_zero() { self.transfer.nonce } else { self.transaction }
    }
}
