//! What sellers and buyers both read and write: header names, their encoding, and offers.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_PAD_INDIFFERENT};
use http::{HeaderName, HeaderValue};
use serde::{Deserialize, Serialize};

use crate::Amount;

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

pub(crate) const EXACT: &str = "exact";
pub(crate) const PAYMENT_IDENTIFIER: &str = "payment-identifier";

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

pub(crate) fn is_payment_identifier(id: &str) -> bool {
    (16..=128).contains(&id.len())
        && id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
}
