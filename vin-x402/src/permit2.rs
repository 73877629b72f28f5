//! What `upto` signs: a Permit2 permit for a ceiling, and the token's approval of Permit2.

use alloy_primitives::{Address, B256, Bytes, U256, address};
use alloy_sol_types::{SolStruct, eip712_domain};
use serde::{Deserialize, Serialize};

use crate::eip3009::domain;
use crate::wire::{Uint, checksummed};
use crate::{Amount, Network, Token, signing};

pub(crate) const PERMIT2: Address = address!("0x000000000022D473030F116dDEE9F6B43aC78BA3");
/// The spender of every `upto` permit. It lets only the named facilitator pay only the named payee.
pub(crate) const PROXY: Address = address!("0x4020A4f3b7b90ccA423B9fabCc0CE57C6C240002");
/// The extension that carries an [`Approval`].
pub(crate) const GAS_SPONSORING: &str = "eip2612GasSponsoring";

pub(crate) mod abi {
    alloy_sol_types::sol! {
        struct TokenPermissions { address token; uint256 amount; }
        struct Witness { address to; address facilitator; uint256 validAfter; }
        struct PermitWitnessTransferFrom {
            TokenPermissions permitted;
            address spender;
            uint256 nonce;
            uint256 deadline;
            Witness witness;
        }
        struct Permit { address owner; address spender; uint256 value; uint256 nonce; uint256 deadline; }

        struct PermitTransferFrom { TokenPermissions permitted; uint256 nonce; uint256 deadline; }
        struct Approval { uint256 value; uint256 deadline; bytes32 r; bytes32 s; uint8 v; }
        function settle(
            PermitTransferFrom permit, uint256 amount, address owner, Witness witness, bytes signature
        );
        function settleWithPermit(
            Approval approval,
            PermitTransferFrom permit, uint256 amount, address owner, Witness witness, bytes signature
        );
        event UnorderedNonceInvalidation(address indexed owner, uint256 word, uint256 mask);
        function nonceBitmap(address owner, uint256 word) returns (uint256);
        function allowance(address owner, address spender) returns (uint256);
        function nonces(address owner) returns (uint256);
    }
}

/// The `payload` of an `upto` payment.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SignedPermit {
    pub(crate) signature: Bytes,
    #[serde(rename = "permit2Authorization")]
    pub(crate) permit: Permit,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Permit {
    #[serde(serialize_with = "checksummed")]
    pub(crate) from: Address,
    pub(crate) permitted: Permitted,
    #[serde(serialize_with = "checksummed")]
    pub(crate) spender: Address,
    pub(crate) nonce: Uint,
    /// The last second at which it can be settled.
    pub(crate) deadline: Uint,
    pub(crate) witness: Witness,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Permitted {
    #[serde(serialize_with = "checksummed")]
    pub(crate) token: Address,
    pub(crate) amount: Amount,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Witness {
    #[serde(serialize_with = "checksummed")]
    pub(crate) to: Address,
    #[serde(serialize_with = "checksummed")]
    pub(crate) facilitator: Address,
    pub(crate) valid_after: Uint,
}

/// An EIP-2612 permit that lets Permit2 spend one ceiling. It replaces any earlier allowance.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Approval {
    pub(crate) from: Address,
    pub(crate) asset: Address,
    pub(crate) spender: Address,
    pub(crate) amount: Uint,
    pub(crate) nonce: Uint,
    pub(crate) deadline: Uint,
    pub(crate) signature: Bytes,
    pub(crate) version: String,
}

impl Permit {
    /// What the payer signs.
    pub(crate) fn digest(&self, network: Network) -> B256 {
        let Witness { to, facilitator, valid_after } = self.witness;
        let Permitted { token, amount } = self.permitted;
        let message = abi::PermitWitnessTransferFrom {
            permitted: abi::TokenPermissions { token, amount: U256::from(amount.units()) },
            spender: self.spender,
            nonce: self.nonce.0,
            deadline: self.deadline.0,
            witness: abi::Witness { to, facilitator, validAfter: valid_after.0 },
        };
        message.eip712_signing_hash(&eip712_domain! {
            name: "Permit2",
            chain_id: network.chain_id(),
            verifying_contract: PERMIT2,
        })
    }
}

impl SignedPermit {
    pub(crate) fn is_by_payer(&self, network: Network) -> bool {
        signing::signer(self.permit.digest(network), &self.signature) == Some(self.permit.from)
    }
}

impl Approval {
    /// What the payer signs.
    pub(crate) fn digest(&self, token: &Token) -> B256 {
        let message = abi::Permit {
            owner: self.from,
            spender: self.spender,
            value: self.amount.0,
            nonce: self.nonce.0,
            deadline: self.deadline.0,
        };
        message.eip712_signing_hash(&domain(token))
    }
}
