//! The payment header, as a seller reads it.

use alloy_primitives::{Address, B256};
use http::HeaderMap;
use serde::Deserialize;
use serde_json::value::RawValue;
use vin_support::text::excerpt;

use crate::eip3009::Signed;
use crate::escrow::{ChannelPayload, Purpose};
use crate::permit2::{Approval, SignedPermit};
use crate::wire::{self, PAYMENT_SIGNATURE, Version, X_PAYMENT};
use crate::{Network, Scheme, Token};

const MAX_HEADER_BYTES: usize = 16 << 10;

/// A payment as a caller sent it. It is well formed; nothing in it has been verified.
#[derive(Clone, Debug)]
pub struct Payment {
    pub(crate) version: Version,
    pub(crate) payload: Payload,
    pub(crate) identifier: Option<String>,
    pub(crate) network: Option<Network>,
    /// Version 1 does not name the token.
    pub(crate) asset: Option<String>,
}

#[derive(Clone, Debug)]
pub(crate) enum Payload {
    Exact(Signed),
    Upto(Box<SignedPermit>, Option<Box<Approval>>),
    Channel(Box<ChannelPayload>),
}

/// Why a payment header cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum PaymentError {
    /// It is not an x402 payment.
    #[error("the payment header is malformed: {0}")]
    Malformed(String),
    /// It is of another scheme, or moves the token in another way, than those accepted.
    #[error("this scheme or assetTransferMethod is not accepted; take up one of the offers")]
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
    extra: Option<AcceptedExtra>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct AcceptedExtra {
    asset_transfer_method: Option<String>,
}

#[derive(Default, Deserialize)]
struct Extensions {
    #[serde(rename = "payment-identifier")]
    identifier: Option<Identifier>,
    #[serde(rename = "eip2612GasSponsoring")]
    sponsoring: Option<Box<RawValue>>,
}

#[derive(Deserialize)]
struct Sponsoring {
    info: Approval,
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

    /// The `exact` payment in a request's headers, if there is one. With both headers, version 2's counts.
    pub fn from_headers(headers: &HeaderMap) -> Result<Option<Self>, PaymentError> {
        Self::among(headers, &[Scheme::Exact])
    }

    #[cfg(feature = "gate")]
    pub(crate) fn scheme(&self) -> Scheme {
        match self.payload {
            Payload::Exact(_) => Scheme::Exact,
            Payload::Upto(..) => Scheme::Upto,
            Payload::Channel(_) => Scheme::BatchSettlement,
        }
    }

    pub(crate) fn among(
        headers: &HeaderMap,
        schemes: &[Scheme],
    ) -> Result<Option<Self>, PaymentError> {
        let header = headers.get(PAYMENT_SIGNATURE).or_else(|| headers.get(X_PAYMENT));
        header.map(|value| Self::parse_among(value.as_bytes(), schemes)).transpose()
    }

    /// Parses the value of `PAYMENT-SIGNATURE` or `X-PAYMENT`, as an `exact` payment.
    pub fn parse(header: &[u8]) -> Result<Self, PaymentError> {
        Self::parse_among(header, &[Scheme::Exact])
    }

    /// As [`Self::parse`], for a payment in any of these schemes.
    pub fn parse_among(header: &[u8], schemes: &[Scheme]) -> Result<Self, PaymentError> {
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
        let is_named = |scheme: &&Scheme| {
            accepted.scheme == scheme.as_str()
                && method.as_ref().is_none_or(|method| method == scheme.transfer_method())
                && (version == Version::V2 || scheme.is_exact())
        };
        let scheme = schemes.iter().find(is_named).ok_or(PaymentError::UnsupportedScheme)?;
        let Extensions { identifier, sponsoring } = envelope.extensions.unwrap_or_default();
        let payload = Payload::read(*scheme, envelope.payload.get(), sponsoring.as_deref());
        let payload = payload.map_err(|error| malformed(&format!("payload: {error}")))?;
        let identifier = identifier.and_then(|identifier| identifier.info?.id);
        if identifier.as_deref().is_some_and(|id| !wire::is_payment_identifier(id)) {
            return Err(malformed("a payment identifier is 16 to 128 letters, digits, - or _"));
        }
        Ok(Self {
            version,
            payload,
            identifier,
            network: accepted.network.parse().ok(),
            asset: accepted.asset,
        })
    }

    /// Who it says pays.
    pub fn payer(&self) -> Address {
        match &self.payload {
            Payload::Exact(signed) => signed.authorization.from,
            Payload::Upto(signed, _) => signed.permit.from,
            Payload::Channel(payload) => payload.channel.payer,
        }
    }

    /// Whose signature a request says it carries, in any scheme: the payer's, or that of the key
    /// that signs the payer's vouchers. Nothing is verified.
    pub fn claimed_signer(headers: &HeaderMap) -> Option<Address> {
        Some(Self::among(headers, &Scheme::ALL).ok()??.signer())
    }

    /// Who has to sign it: the payer, or for a voucher the key that its channel names.
    pub(crate) fn signer(&self) -> Address {
        self.channel().map_or(self.payer(), |it| it.channel.payer_authorizer)
    }

    /// The authorization's nonce. A voucher's follows from its channel, amount and signature.
    pub fn nonce(&self) -> B256 {
        match &self.payload {
            Payload::Exact(signed) => signed.authorization.nonce,
            Payload::Upto(signed, _) => signed.permit.nonce.0.into(),
            Payload::Channel(payload) => payload.voucher.nonce(),
        }
    }

    /// Whether the payer's own key signed it for this token. False for a smart wallet, which only its chain can judge.
    pub fn is_signed_by_payer(&self, token: &Token) -> bool {
        match &self.payload {
            Payload::Exact(signed) => signed.is_by_payer(token),
            Payload::Upto(signed, _) => {
                signed.permit.permitted.token == token.address && signed.is_by_payer(token.network)
            }
            Payload::Channel(payload) => {
                let channel = &payload.channel;
                (channel.token, channel.payer_authorizer) == (token.address, channel.payer)
                    && payload.voucher.is_of(channel, token.network)
            }
        }
    }

    pub(crate) fn channel(&self) -> Option<&ChannelPayload> {
        if let Payload::Channel(payload) = &self.payload { Some(payload) } else { None }
    }
}

impl Payload {
    fn read(scheme: Scheme, json: &str, sponsoring: Option<&RawValue>) -> serde_json::Result<Self> {
        Ok(match scheme {
            Scheme::Exact => Self::Exact(serde_json::from_str(json)?),
            Scheme::Upto => {
                // A client that needs no approval echoes the seller's declaration.
                let sponsoring = sponsoring.and_then(|it| serde_json::from_str(it.get()).ok());
                let approval = sponsoring.map(|Sponsoring { info }| Box::new(info));
                Self::Upto(serde_json::from_str(json)?, approval)
            }
            Scheme::BatchSettlement => {
                let payload: ChannelPayload = serde_json::from_str(json)?;
                if (payload.purpose == Purpose::Deposit) != payload.deposit.is_some() {
                    let cause = "`deposit` goes with the type deposit, and with no other";
                    return Err(serde::de::Error::custom(cause));
                }
                Self::Channel(Box::new(payload))
            }
        })
    }
}
