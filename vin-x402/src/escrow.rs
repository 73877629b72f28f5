//! What `batch-settlement` signs: channels in the escrow, their deposits, vouchers and claims.

use alloy_primitives::aliases::U40;
use alloy_primitives::{Address, B256, Bytes, FixedBytes, U256, address, keccak256};
use alloy_sol_types::{Eip712Domain, SolStruct, eip712_domain};
use serde::{Deserialize, Serialize};

use crate::eip3009::domain;
use crate::signing::{self, Signature};
use crate::wire::{Uint, checksummed};
use crate::{Amount, Network, Token};

pub(crate) const ESCROW: Address = address!("0x4020074e9dF2ce1deE5A9C1b5c3f541D02a10003");
/// Takes a deposit by EIP-3009, and hands it to the escrow.
const COLLECTOR: Address = address!("0x4020806089470a89826cB9fB1f4059150b550004");

pub(crate) mod abi {
    alloy_sol_types::sol! {
        struct ChannelConfig {
            address payer;
            address payerAuthorizer;
            address receiver;
            address receiverAuthorizer;
            address token;
            uint40 withdrawDelay;
            bytes32 salt;
        }
        struct Voucher { bytes32 channelId; uint128 maxClaimableAmount; }
        struct ClaimEntry { bytes32 channelId; uint128 maxClaimableAmount; uint128 totalClaimed; }
        struct ClaimBatch { ClaimEntry[] claims; }
        struct Refund { bytes32 channelId; uint256 nonce; uint128 amount; }
        struct ReceiveWithAuthorization {
            address from;
            address to;
            uint256 value;
            uint256 validAfter;
            uint256 validBefore;
            bytes32 nonce;
        }

        function channels(bytes32 id) returns (uint128 balance, uint128 claimed);
        function pendingWithdrawals(bytes32 id) returns (uint128 amount, uint64 since);
        function refundNonce(bytes32 id) returns (uint256);
        function initiateWithdraw(ChannelConfig config, uint128 amount);
        function finalizeWithdraw(ChannelConfig config);
    }
}

/// The parties and terms of a channel, which never change. JSON has them under x402's names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct ChannelConfig {
    /// Who deposits, and gets back what is left.
    #[serde(serialize_with = "checksummed")]
    pub payer: Address,
    /// Who signs vouchers.
    #[serde(serialize_with = "checksummed")]
    pub payer_authorizer: Address,
    /// Who is paid.
    #[serde(serialize_with = "checksummed")]
    pub receiver: Address,
    /// Who signs claims and refunds.
    #[serde(serialize_with = "checksummed")]
    pub receiver_authorizer: Address,
    /// The token's contract.
    #[serde(serialize_with = "checksummed")]
    pub token: Address,
    /// The seconds that a withdrawal waits, in which the seller can still claim.
    pub withdraw_delay: u32,
    /// Tells channels between the same parties apart.
    pub salt: B256,
}

/// A voucher that a call was charged to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Voucher {
    /// The channel's name in the escrow.
    pub channel_id: B256,
    /// What that name stands for.
    pub channel: ChannelConfig,
    /// The most that it lets the seller claim from the channel, over all calls.
    pub max_claimable: Amount,
    /// The buyer's signature of the id and that amount.
    pub signature: FixedBytes<65>,
    /// All that the channel has been charged, this call included.
    pub total: Amount,
}

/// A voucher on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct SignedVoucher {
    pub(crate) channel_id: B256,
    #[serde(rename = "maxClaimableAmount")]
    pub(crate) max: Amount,
    pub(crate) signature: Signature,
}

/// The `payload` of a `batch-settlement` payment.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct ChannelPayload {
    #[serde(rename = "type")]
    pub(crate) purpose: Purpose,
    #[serde(rename = "channelConfig")]
    pub(crate) channel: ChannelConfig,
    pub(crate) voucher: SignedVoucher,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) deposit: Option<Deposit>,
    /// How much to refund, if not all.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) amount: Option<Amount>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Purpose {
    Deposit,
    Voucher,
    Refund,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Deposit {
    pub(crate) amount: Amount,
    pub(crate) authorization: DepositMethod,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct DepositMethod {
    #[serde(rename = "erc3009Authorization")]
    pub(crate) eip3009: DepositAuthorization,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct DepositAuthorization {
    pub(crate) valid_after: Uint,
    pub(crate) valid_before: Uint,
    pub(crate) salt: B256,
    pub(crate) signature: Bytes,
}

impl ChannelConfig {
    /// Its name in the escrow on this network.
    pub fn id(&self, network: Network) -> B256 {
        self.abi().eip712_signing_hash(&escrow_domain(network))
    }

    pub(crate) fn abi(&self) -> abi::ChannelConfig {
        abi::ChannelConfig {
            payer: self.payer,
            payerAuthorizer: self.payer_authorizer,
            receiver: self.receiver,
            receiverAuthorizer: self.receiver_authorizer,
            token: self.token,
            withdrawDelay: U40::from(self.withdraw_delay),
            salt: self.salt,
        }
    }
}

impl Voucher {
    /// Whether the channel's own key signed it, for a total that it covers.
    pub fn is_genuine(&self, network: Network) -> bool {
        self.total <= self.max_claimable && self.signed().is_of(&self.channel, network)
    }

    pub(crate) fn signed(&self) -> SignedVoucher {
        let Self { channel_id, max_claimable: max, signature, .. } = *self;
        SignedVoucher { channel_id, max, signature }
    }
}

impl SignedVoucher {
    /// What the channel's `payer_authorizer` signs.
    pub(crate) fn digest(channel_id: B256, max: Amount, network: Network) -> B256 {
        let message = abi::Voucher { channelId: channel_id, maxClaimableAmount: max.units() };
        message.eip712_signing_hash(&escrow_domain(network))
    }

    /// A channel that names no key leaves the question to its payer's account. That can gain code
    /// later and disown its vouchers, so none of them passes.
    pub(crate) fn is_of(&self, channel: &ChannelConfig, network: Network) -> bool {
        let digest = Self::digest(self.channel_id, self.max, network);
        self.channel_id == channel.id(network)
            && signing::signer(digest, self.signature.as_slice()) == Some(channel.payer_authorizer)
    }

    /// A voucher has no nonce, so this stands in: [`Self::nonce_prefix`], then some of `r`, which
    /// nobody can change without the key.
    pub(crate) fn nonce(&self) -> B256 {
        let r: [u8; 8] = self.signature.first_chunk().copied().unwrap_or_default();
        Self::nonce_prefix(self.channel_id, self.max).concat_const(r.into())
    }

    /// What the nonces of all vouchers for this amount on this channel start with.
    pub(crate) fn nonce_prefix(channel_id: B256, max: Amount) -> FixedBytes<24> {
        let hash = keccak256([channel_id.as_slice(), &max.units().to_be_bytes()].concat());
        hash.first_chunk().copied().unwrap_or_default().into()
    }
}

impl Deposit {
    /// What the payer signs. Its nonce ties it to one channel.
    pub(crate) fn digest(&self, channel: &ChannelConfig, token: &Token) -> B256 {
        let DepositAuthorization { valid_after, valid_before, salt, .. } =
            self.authorization.eip3009;
        let message = abi::ReceiveWithAuthorization {
            from: channel.payer,
            to: COLLECTOR,
            value: U256::from(self.amount.units()),
            validAfter: valid_after.0,
            validBefore: valid_before.0,
            nonce: keccak256([channel.id(token.network), salt].concat()),
        };
        message.eip712_signing_hash(&domain(token))
    }
}

pub(crate) fn escrow_domain(network: Network) -> Eip712Domain {
    eip712_domain! {
        name: "x402 Batch Settlement",
        version: "1",
        chain_id: network.chain_id(),
        verifying_contract: ESCROW,
    }
}
