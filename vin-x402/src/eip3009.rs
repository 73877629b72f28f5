//! EIP-3009: a signed permission for one transfer.

use alloy_primitives::{Address, B256, Bytes, U256};
use alloy_sol_types::{Eip712Domain, SolStruct, sol};
use k256::ecdsa::{RecoveryId, Signature, VerifyingKey};
use serde::{Deserialize, Serialize, Serializer};

use crate::{Amount, Network, Token};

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

/// The transfer that one authorization allows. In JSON every field is a string, with hex in lower case.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Transfer {
    /// The chain.
    pub network: Network,
    /// The token's contract.
    pub asset: Address,
    /// Who is paid.
    pub pay_to: Address,
    /// How much.
    pub amount: Amount,
    /// Who pays.
    pub payer: Address,
    /// The payer's name for the authorization. The token accepts each once.
    pub nonce: B256,
}

/// A transfer that happened: `{network, asset, pay_to, amount, payer, nonce, transaction}`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Settlement {
    /// What moved. Several transfers can share a transaction, so payer and nonce are what identify a payment.
    #[serde(flatten)]
    pub transfer: Transfer,
    /// The transaction's hash.
    pub transaction: B256,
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
    pub(crate) valid_after: Time,
    pub(crate) valid_before: Time,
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
        let signer = || {
            let (parity, signature) = self.signature.split_last()?;
            let (signature, parity) =
                (Signature::from_slice(signature).ok()?, RecoveryId::from_byte(parity % 27)?);
            VerifyingKey::recover_from_prehash(
                self.authorization.digest(token).as_slice(),
                &signature,
                parity,
            )
            .ok()
        };
        signer().is_some_and(|key| address_of(&key) == self.authorization.from)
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

pub(crate) fn address_of(key: &VerifyingKey) -> Address {
    let point = key.to_sec1_point(false);
    let coordinates = point.as_bytes().get(1..).unwrap_or_default();
    Address::from_word(alloy_primitives::keccak256(coordinates))
}

fn checksummed<S: Serializer>(address: &Address, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(address)
}

/// Unix seconds as a `uint256`, since some wallets sign the largest one to mean "never".
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Time(U256);

impl Time {
    pub(crate) fn at(seconds: u64) -> Self {
        Self(U256::from(seconds))
    }

    pub(crate) fn seconds(self) -> u64 {
        self.0.saturating_to()
    }
}

impl TryFrom<String> for Time {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let time = U256::from_str_radix(&text, 10).ok().filter(|_| crate::amount::is_digits(&text));
        time.map(Self).ok_or("a time is Unix seconds as a decimal string")
    }
}

impl Serialize for Time {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&self.0)
    }
}
