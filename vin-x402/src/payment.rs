//! The payment header, as a seller reads it.

use alloy_primitives::{Address, B256};
use http::HeaderMap;
use serde::Deserialize;
use serde_json::value::RawValue;
use vin_support::text::excerpt;

use crate::eip3009::Signed;
use crate::wire::{self, EXACT, PAYMENT_SIGNATURE, Version, X_PAYMENT};
use crate::{Network, Token};

const MAX_HEADER_BYTES: usize = 16 << 10;

/// A payment as a caller sent it. It is well formed; nothing in it has been verified.
#[derive(Clone, Debug)]
pub struct Payment {
    pub(crate) version: Version,
    pub(crate) signed: Signed,
    pub(crate) identifier: Option<String>,
    pub(crate) network: Option<Network>,
    /// Version 1 does not name the token.
    pub(crate) asset: Option<String>,
}

/// Why a payment header cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum PaymentError {
    /// It is not an x402 payment.
    #[error("the payment header is malformed: {0}")]
    Malformed(String),
    /// It is a kind of payment other than `exact` by EIP-3009.
    #[error("only the exact scheme with an EIP-3009 authorization is accepted")]
    UnsupportedScheme,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Envelope<'a> {
    x402_version: u64,
    accepted: Option<Accepted>,
    scheme: Option<String>,
    network: Option<String>,
    #[serde(borrow)]
    payload: &'a RawValue,
    extensions: Option<Extensions>,
}

#[derive(Deserialize)]
struct Accepted {
    scheme: String,
    network: String,
    asset: Option<String>,
    extra: Option<wire::Extra>,
}

#[derive(Deserialize)]
struct Extensions {
    #[serde(rename = "payment-identifier")]
    identifier: Option<Identifier>,
}

#[derive(Deserialize)]
struct Identifier {
    info: Option<IdentifierInfo>,
}

#[derive(Deserialize)]
struct IdentifierInfo {
    id: Option<String>,
}

impl Payment {
    /// Whether a request carries a payment header at all.
    pub fn is_present(headers: &HeaderMap) -> bool {
        headers.contains_key(PAYMENT_SIGNATURE) || headers.contains_key(X_PAYMENT)
    }

    /// The payment in a request's headers, if there is one. With both headers, version 2's counts.
    pub fn from_headers(headers: &HeaderMap) -> Result<Option<Self>, PaymentError> {
        let header = headers.get(PAYMENT_SIGNATURE).or_else(|| headers.get(X_PAYMENT));
        header.map(|value| Self::parse(value.as_bytes())).transpose()
    }

    /// Parses the value of `PAYMENT-SIGNATURE` or `X-PAYMENT`.
    pub fn parse(header: &[u8]) -> Result<Self, PaymentError> {
        let malformed = |cause: &str| PaymentError::Malformed(excerpt(cause, 200));
        if header.len() > MAX_HEADER_BYTES {
            return Err(malformed(&format!("it is longer than {MAX_HEADER_BYTES} bytes")));
        }
        let json = wire::decode(header).ok_or_else(|| malformed("it is not standard base64"))?;
        let envelope: Envelope =
            serde_json::from_slice(&json).map_err(|error| malformed(&error.to_string()))?;
        let (version, accepted) =
            match (envelope.x402_version, envelope.accepted, envelope.scheme, envelope.network) {
                (2, Some(accepted), ..) => (Version::V2, accepted),
                (2, ..) => return Err(malformed("version 2 needs `accepted`")),
                (1, _, Some(scheme), Some(network)) => {
                    (Version::V1, Accepted { scheme, network, asset: None, extra: None })
                }
                (1, ..) => return Err(malformed("version 1 needs `scheme` and `network`")),
                _ => return Err(malformed("x402Version must be 2 or 1")),
            };
        let method = accepted.extra.and_then(|extra| extra.asset_transfer_method);
        if accepted.scheme != EXACT || method.is_some_and(|method| method != "eip3009") {
            return Err(PaymentError::UnsupportedScheme);
        }
        let signed = serde_json::from_str(envelope.payload.get())
            .map_err(|error| malformed(&format!("payload: {error}")))?;
        let identifier = envelope.extensions.and_then(|extensions| extensions.identifier?.info?.id);
        if identifier.as_deref().is_some_and(|id| !wire::is_payment_identifier(id)) {
            return Err(malformed("a payment identifier is 16 to 128 letters, digits, - or _"));
        }
        Ok(Self {
            version,
            signed,
            identifier,
            network: accepted.network.parse().ok(),
            asset: accepted.asset,
        })
    }

    /// Who it says pays.
    pub fn payer(&self) -> Address {
        self.signed.authorization.from
    }

    /// The authorization's nonce.
    pub fn nonce(&self) -> B256 {
        self.signed.authorization.nonce
    }

    /// Whether the payer's own key signed it for this token. False for a smart wallet, which only its chain can judge.
    pub fn is_signed_by_payer(&self, token: &Token) -> bool {
        self.signed.is_by_payer(token)
    }
}
