//! EIP-3009: a signed permission for one transfer.

use alloy_primitives::{Address, B256, Bytes, U256};
use alloy_sol_types::{Eip712Domain, SolStruct, sol};
use serde::{Deserialize, Serialize};

use crate::wire::{Uint, checksummed};
use crate::{Amount, Token, Transfer, signing};

sol! {
    struct TransferWithAuthorization {
        address from;
        address to;
        uint256 value;
        uint256 validAfter;
        uint256 validBefore;
        bytes32 nonce;
    }
}

/// The `payload` of an `exact` payment.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Signed {
    pub(crate) signature: Bytes,
    pub(crate) authorization: Authorization,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Authorization {
    #[serde(serialize_with = "checksummed")]
    pub(crate) from: Address,
    #[serde(serialize_with = "checksummed")]
    pub(crate) to: Address,
    pub(crate) value: Amount,
    pub(crate) valid_after: Uint,
    pub(crate) valid_before: Uint,
    pub(crate) nonce: B256,
}

impl Authorization {
    /// What the payer signs.
    pub(crate) fn digest(&self, token: &Token) -> B256 {
        let message = TransferWithAuthorization {
            from: self.from,
            to: self.to,
            value: U256::from(self.value.units()),
            validAfter: self.valid_after.0,
            validBefore: self.valid_before.0,
            nonce: self.nonce,
        };
        message.eip712_signing_hash(&domain(token))
    }

    pub(crate) fn transfer(&self, token: &Token) -> Transfer {
        let (network, asset) = (token.network, token.address);
        Transfer {
            network,
            asset,
            pay_to: self.to,
            amount: self.value,
            payer: self.from,
            nonce: self.nonce,
        }
    }
}

impl Signed {
    /// Whether the key of `from` made the signature. A smart wallet's never passes: only its chain can judge it.
    pub(crate) fn is_by_payer(&self, token: &Token) -> bool {
        let digest = self.authorization.digest(token);
        signing::signer(digest, &self.signature) == Some(self.authorization.from)
    }
}

pub(crate) fn domain(token: &Token) -> Eip712Domain {
    Eip712Domain::new(
        Some(token.name.clone().into()),
        Some(token.version.clone().into()),
        Some(U256::from(token.network.chain_id())),
        Some(token.address),
        None,
    )
}
