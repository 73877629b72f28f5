//! What a gate answers.

use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, RETRY_AFTER};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use serde::Serialize;
use serde_json::value::RawValue;
use serde_json::{Map, Value, json};
use vin_store::StoreError;

use super::config::Config;
use crate::reason::{Fault, Reason};
use crate::scheme::Payable;
use crate::wire::{
    self, ChannelState, Offer, PAYMENT_REQUIRED, PAYMENT_RESPONSE, Version, X_PAYMENT_RESPONSE,
};
use crate::{Amount, Resource, Settlement, Transfer};

pub(super) const NO_STORE: (HeaderName, HeaderValue) =
    (CACHE_CONTROL, HeaderValue::from_static("no-store"));

/// A stored reply and the payment for it.
pub(super) struct Paid {
    pub(super) reply: Vec<u8>,
    pub(super) settlement: Settlement,
    /// A voucher's.
    pub(super) channel: Option<ChannelState>,
}

/// A paid reply.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Sold {
    /// What the finisher made, the same bytes every time.
    pub reply: Bytes,
    /// The payment that bought it. After a retry it may be an earlier one than the request carried.
    pub settlement: Settlement,
    /// The payment response, in the buyer's version of x402.
    pub header: (HeaderName, HeaderValue),
}

impl Sold {
    pub(super) fn new(Paid { reply, settlement, channel }: Paid, version: Version) -> Self {
        let Settlement { transfer, transaction, scheme, voucher } = settlement;
        // A retry is told the total as of its own charge, which is what its buyer has to add up to.
        let extra = voucher.zip(channel).map(|(voucher, now)| {
            let state = ChannelState { total: voucher.total, ..now };
            json!({ "chargedAmount": transfer.amount, "channelState": state })
        });
        let result = PaymentResponse {
            transaction: if transaction.is_zero() {
                String::new()
            } else {
                transaction.to_string()
            },
            amount: (!scheme.is_exact()).then_some(transfer.amount),
            extra,
            ..PaymentResponse::of(&transfer, version)
        };
        Self { reply: reply.into(), settlement, header: result.header(version) }
    }
}

#[derive(Serialize)]
pub(super) struct PaymentResponse {
    success: bool,
    transaction: String,
    network: String,
    payer: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    amount: Option<Amount>,
    #[serde(skip_serializing_if = "Option::is_none")]
    extra: Option<Value>,
}

impl PaymentResponse {
    /// It says that the payment is taken, and not for how much.
    pub(super) fn of(Transfer { network, payer, .. }: &Transfer, version: Version) -> Self {
        let name = network.v1_name().filter(|_| version == Version::V1);
        Self {
            success: true,
            transaction: String::new(),
            network: name.map_or_else(|| network.to_string(), str::to_owned),
            payer: payer.to_string(),
            amount: None,
            extra: None,
        }
    }

    pub(super) fn header(&self, version: Version) -> (HeaderName, HeaderValue) {
        let name = if version == Version::V1 { X_PAYMENT_RESPONSE } else { PAYMENT_RESPONSE };
        (name, wire::encode_header(self))
    }
}

impl IntoResponse for Sold {
    fn into_response(self) -> Response {
        (
            [(CONTENT_TYPE, HeaderValue::from_static("application/json")), NO_STORE, self.header],
            self.reply,
        )
            .into_response()
    }
}

/// Why there is no reply.
#[derive(Debug, thiserror::Error)]
pub enum SaleError<E> {
    /// The work could not start, or failed. Nothing was charged.
    #[error(transparent)]
    Work(E),
    /// The gate's own answer.
    #[error(transparent)]
    Refused(#[from] Refusal),
}

impl<E: IntoResponse> IntoResponse for SaleError<E> {
    fn into_response(self) -> Response {
        match self {
            Self::Work(error) => error.into_response(),
            Self::Refused(refusal) => refusal.into_response(),
        }
    }
}

/// An answer other than the reply. As a response its body is `{"error", "message"}`, and a 402's is also a version 1
/// challenge.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{}", .0.message)]
pub struct Refusal(Box<Parts>);

#[derive(Clone, Debug)]
struct Parts {
    status: StatusCode,
    code: String,
    message: String,
    headers: HeaderMap,
    /// Further members of the body.
    more: Map<String, Value>,
}

impl Refusal {
    /// The HTTP status.
    pub fn status(&self) -> StatusCode {
        self.0.status
    }

    /// The reason, for programs.
    pub fn code(&self) -> &str {
        &self.0.code
    }

    /// The reason and the way out, for people.
    pub fn message(&self) -> &str {
        &self.0.message
    }

    /// Headers that must go with it: the version 2 challenge, or `Retry-After`.
    pub fn headers(&self) -> &HeaderMap {
        &self.0.headers
    }

    /// `{"error", "message"}`. A 402 also has version 1's `x402Version` and `accepts`,
    /// `min_validity_seconds`, and `"final": true` if its sale has ended unpaid.
    pub fn body(&self) -> Value {
        let mut body = Map::new();
        body.insert("error".to_owned(), self.code().into());
        body.insert("message".to_owned(), self.message().into());
        body.extend(self.0.more.clone());
        body.into()
    }

    pub(super) fn new(status: StatusCode, code: &str, message: &str) -> Self {
        Self(Box::new(Parts {
            status,
            code: code.to_owned(),
            message: message.to_owned(),
            headers: HeaderMap::from_iter([NO_STORE]),
            more: Map::new(),
        }))
    }

    pub(super) fn challenge(
        offers: &[Offer],
        config: &Config,
        resource: &Resource,
        code: &str,
        message: &str,
    ) -> Self {
        #[derive(Serialize)]
        #[serde(rename_all = "camelCase")]
        struct Challenge<'a> {
            x402_version: u8,
            error: &'a str,
            resource: &'a Resource,
            accepts: &'a [Offer],
            extensions: &'a RawValue,
        }
        let v2 = Challenge {
            x402_version: 2,
            error: code,
            resource,
            accepts: offers,
            extensions: &resource.extensions,
        };
        // The legacy client throws on a null field, and on a network that it has no name for.
        let v1 = config.token.network.v1_name().zip(offers.first()).map(|(network, offer)| {
            json!({
                "scheme": offer.scheme, "network": network, "maxAmountRequired": offer.amount, "asset": offer.asset,
                "payTo": offer.pay_to, "maxTimeoutSeconds": offer.max_timeout_seconds, "extra": offer.extra,
                "resource": resource.url, "description": resource.description, "mimeType": resource.mime_type,
            })
        });
        let mut refusal = Self::new(StatusCode::PAYMENT_REQUIRED, code, message);
        refusal.0.headers.insert(PAYMENT_REQUIRED, wire::encode_header(&v2));
        refusal
            .with("x402Version", 1)
            .with("accepts", Vec::from_iter(v1))
            .with("min_validity_seconds", config.time_needed())
    }

    /// Says that the same authorization will be refused whatever the payer puts right.
    pub(super) fn for_good(self) -> Self {
        self.with("final", true)
    }

    pub(super) fn with(mut self, name: &str, value: impl Into<Value>) -> Self {
        self.0.more.insert(name.to_owned(), value.into());
        self
    }

    pub(super) fn written_off() -> Self {
        let message = "the seller has written this sale off, and has no reply for it; if the chain \
                       shows that you were charged, ask the seller for a refund";
        Self::new(StatusCode::CONFLICT, "written_off", message)
    }

    pub(super) fn invalid_payment(message: &str) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "invalid_payment", message)
    }

    pub(super) fn replay(message: &str) -> Self {
        Self::new(StatusCode::CONFLICT, "replay_detected", message)
    }

    /// Never a 402, which would make the buyer sign a second payment.
    pub(super) fn pending() -> Self {
        let message = "this payment is still being processed; send the same request with the same payment again";
        Self::unavailable("settlement_pending", message)
    }

    /// As [`Self::pending`], and names the last failure if the buyer can put that right.
    pub(super) fn pending_after(reason: Reason) -> Self {
        let mut pending = Self::pending();
        if reason.fault() == Fault::Buyer {
            let note =
                format!(" (so far it has failed with {}, and may yet be charged)", reason.code);
            pending.0.message.push_str(&note);
        }
        pending
    }

    pub(super) fn unavailable(code: &str, message: &str) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, code, message).retry_after(2)
    }

    pub(super) fn store(error: StoreError) -> Self {
        tracing::error!(%error, "a paid request could not use the store");
        let message = "the seller cannot use its store; send the same request with the same payment again later";
        Self::unavailable("store_unavailable", message)
    }

    pub(super) fn retry_after(mut self, seconds: u16) -> Self {
        self.0.headers.insert(RETRY_AFTER, seconds.into());
        self
    }
}

/// Not the official 402, after which stock clients give up: clients send a 429 again.
pub(super) fn channel_busy() -> Refusal {
    let message = "this channel has a call under way; wait for it, or use one with another salt";
    Refusal::new(
        StatusCode::TOO_MANY_REQUESTS,
        "invalid_batch_settlement_evm_channel_busy",
        message,
    )
    .retry_after(1)
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let body = axum::Json(self.body());
        (self.0.status, self.0.headers, body).into_response()
    }
}

/// The answer to a payment whose slot among the open sales is taken.
pub(super) fn no_slot(payment: &dyn Payable, cap: u32) -> Refusal {
    let message = match (payment.voucher(), payment.exclusive()) {
        (Some(_), _) => return channel_busy(),
        (None, Some(_)) => {
            "an approval covers one call, and this payer has one that is not settled; \
                            wait for it, or approve Permit2 on the chain"
                .to_owned()
        }
        (None, None) => format!(
            "this payer already has {cap} calls that are not settled; wait for one to finish"
        ),
    };
    Refusal::new(StatusCode::TOO_MANY_REQUESTS, "too_many_unsettled", &message).retry_after(1)
}
