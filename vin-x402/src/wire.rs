//! What sellers and buyers both read and write: header names, their encoding, and offers.

use std::fmt;
use std::str::FromStr;

use alloy_primitives::{Address, B256, U256};
use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_PAD_INDIFFERENT};
use http::{HeaderMap, HeaderName, HeaderValue};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize, Serializer};
use vin_support::text::{excerpt, suggestion};

use crate::amount::is_digits;
use crate::{Amount, InvalidValue};

/// The challenge, in version 2. Version 1 puts it in the body.
pub const PAYMENT_REQUIRED: HeaderName = HeaderName::from_static("payment-required");
/// The payment, in version 2.
pub const PAYMENT_SIGNATURE: HeaderName = HeaderName::from_static("payment-signature");
/// The result, in version 2.
pub const PAYMENT_RESPONSE: HeaderName = HeaderName::from_static("payment-response");
/// The payment, in version 1.
pub const X_PAYMENT: HeaderName = HeaderName::from_static("x-payment");
/// The result, in version 1.
pub const X_PAYMENT_RESPONSE: HeaderName = HeaderName::from_static("x-payment-response");

pub(crate) const PAYMENT_IDENTIFIER: &str = "payment-identifier";

/// A way to pay. It parses from, and prints as, x402's name for it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Scheme {
    /// One transfer of the quoted price.
    #[default]
    Exact,
    /// One transfer of what was used, up to a ceiling.
    Upto,
    /// One deposit, then a voucher for each call, which is charged what was used.
    BatchSettlement,
}

impl Scheme {
    pub(crate) const ALL: [Self; 3] = [Self::Exact, Self::Upto, Self::BatchSettlement];

    /// x402's name for it.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Exact => "exact",
            Self::Upto => "upto",
            Self::BatchSettlement => "batch-settlement",
        }
    }

    /// Whether it charges the whole quote, rather than what was used.
    pub fn is_exact(&self) -> bool {
        *self == Self::Exact
    }

    /// The one `assetTransferMethod` that it has here.
    pub(crate) fn transfer_method(self) -> &'static str {
        if self == Self::Upto { "permit2" } else { "eip3009" }
    }
}

impl FromStr for Scheme {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        Self::ALL.into_iter().find(|scheme| scheme.as_str() == text).ok_or_else(|| {
            let text = excerpt(text, 48);
            let hint = match text.contains(',') {
                true => {
                    r#"; in a file, several are written ["upto", "batch-settlement"]"#.to_owned()
                }
                false => suggestion(&text, Self::ALL.map(Self::as_str)),
            };
            InvalidValue(format!(
                "{text:?} is not a scheme: write exact, upto or batch-settlement{hint}"
            ))
        })
    }
}

impl fmt::Display for Scheme {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.as_str())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Version {
    V1,
    V2,
}

/// One way to pay, as version 2 writes it. It also reads version 1's.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Offer {
    pub(crate) scheme: String,
    pub(crate) network: String,
    #[serde(alias = "maxAmountRequired")]
    pub(crate) amount: Amount,
    pub(crate) asset: String,
    pub(crate) pay_to: String,
    pub(crate) max_timeout_seconds: u64,
    pub(crate) extra: Option<Extra>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Extra {
    pub(crate) name: Option<String>,
    pub(crate) version: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) asset_transfer_method: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) facilitator_address: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) receiver_authorizer: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) withdraw_delay: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) min_deposit: Option<Amount>,
    /// With the refusal of a voucher, the seller's account of its channel.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) channel_state: Option<ChannelState>,
    /// Beside that, the buyer's own voucher that covers the total.
    #[serde(skip_deserializing, skip_serializing_if = "Option::is_none")]
    pub(crate) voucher_state: Option<serde_json::Value>,
}

/// A seller's account of a channel. What a buyer has no use for is only written.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct ChannelState {
    pub(crate) channel_id: B256,
    pub(crate) balance: Amount,
    #[serde(rename = "chargedCumulativeAmount")]
    pub(crate) total: Amount,
    #[serde(skip_deserializing)]
    pub(crate) total_claimed: Amount,
    #[serde(default)]
    pub(crate) withdraw_requested_at: u64,
    #[serde(skip_deserializing)]
    pub(crate) refund_nonce: Uint,
}

/// A `uint256`, written in decimal and read also in hex. Times are such too, since some wallets
/// sign the largest one to mean "never".
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Uint(pub(crate) U256);

impl Uint {
    pub(crate) fn of(number: u64) -> Self {
        Self(U256::from(number))
    }

    pub(crate) fn seconds(self) -> u64 {
        self.0.saturating_to()
    }
}

impl TryFrom<String> for Uint {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let is_hex = |digits: &&str| {
            !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_hexdigit())
        };
        let number = match text.strip_prefix("0x").filter(is_hex) {
            Some(digits) => U256::from_str_radix(digits, 16).ok(),
            None => U256::from_str_radix(&text, 10).ok().filter(|_| is_digits(&text)),
        };
        number.map(Self).ok_or("a time or a nonce is a whole number in a string")
    }
}

impl Serialize for Uint {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&self.0)
    }
}

pub(crate) fn checksummed<S: Serializer>(address: &Address, to: S) -> Result<S::Ok, S::Error> {
    to.collect_str(address)
}

/// JSON of this crate's own types. They have only string keys, so writing them cannot fail.
pub(crate) fn to_json(value: &impl Serialize) -> Vec<u8> {
    let mut json = Vec::with_capacity(1024);
    let _infallible = serde_json::to_writer(&mut json, value);
    json
}

pub(crate) fn encode(value: &impl Serialize) -> String {
    STANDARD.encode(to_json(value))
}

pub(crate) fn encode_header(value: &impl Serialize) -> HeaderValue {
    // Base64 is always a valid header value.
    HeaderValue::try_from(encode(value)).unwrap_or(HeaderValue::from_static(""))
}

pub(crate) fn decode(header: &[u8]) -> Option<Vec<u8>> {
    STANDARD_PAD_INDIFFERENT.decode(header.trim_ascii()).ok()
}

pub(crate) fn read_header<T: DeserializeOwned>(
    headers: &HeaderMap,
    name: &HeaderName,
) -> Option<T> {
    serde_json::from_slice(&decode(headers.get(name)?.as_bytes())?).ok()
}

pub(crate) fn is_payment_identifier(id: &str) -> bool {
    (16..=128).contains(&id.len())
        && id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
}
