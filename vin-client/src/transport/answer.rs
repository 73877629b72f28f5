//! What a node's status, headers and body come to.

use std::time::Duration;

use bytes::Bytes;
use reqwest::StatusCode;
use reqwest::header::{HeaderMap, LOCATION, RETRY_AFTER};
use serde_json::Value;
use vin_core::{ActionRequest, Estimate};
use vin_support::text::excerpt;
use vin_x402::{Channel, ChargeError, Policy, Quote, SelectError};

/// A reply that has arrived.
pub(crate) struct HttpReply {
    pub(crate) status: StatusCode,
    pub(crate) headers: HeaderMap,
    pub(crate) body: Bytes,
}

/// What a node answered to one `POST /v1/generate`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Answer {
    /// 200, with its body. It has not been parsed or verified.
    Reply(Bytes),
    /// 402. If the call carried a payment, the node says that it has not charged it.
    PaymentRequired(Challenge),
    /// 429 or 503: send the same request, with the same payment, again later.
    Later {
        /// Why. The code `settlement_pending` means that the payment may have been charged.
        refusal: Refusal,
        /// How long the node asks to wait.
        retry_after: Option<Duration>,
    },
    /// Any other status.
    Refused(Refusal),
}

/// A 402 reply.
#[derive(Clone, Debug)]
pub struct Challenge {
    headers: HeaderMap,
    body: Bytes,
}

/// [`Challenge`], under a name that sets it apart from a Proof-of-Swarm challenge.
pub type PaymentChallenge = Challenge;

/// A status other than 200, with the node's words on one line that is safe to print.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the node answered {status} {code}{}{message}", if message.is_empty() { "" } else { ": " })]
#[non_exhaustive]
pub struct Refusal {
    /// The HTTP status.
    pub status: u16,
    /// The node's `error`, or else the name of the status.
    pub code: String,
    /// The node's `message`, or else the start of the body.
    pub message: String,
    /// The parameter at fault.
    pub(crate) param: Option<String>,
    /// Whether the node says that the sale has ended unpaid.
    pub(super) is_final: bool,
}

impl HttpReply {
    pub(crate) fn refusal(&self) -> Refusal {
        Refusal::read(self.status, &self.headers, &self.body)
    }
}

impl Answer {
    pub(crate) fn of(HttpReply { status, headers, body }: HttpReply) -> Self {
        match status {
            StatusCode::OK => Self::Reply(body),
            StatusCode::PAYMENT_REQUIRED => Self::PaymentRequired(Challenge { headers, body }),
            StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE => {
                let seconds = headers
                    .get(RETRY_AFTER)
                    .and_then(|value| value.to_str().ok()?.parse::<u32>().ok());
                let retry_after = seconds.map(|seconds| Duration::from_secs(seconds.into()));
                Self::Later { refusal: Refusal::read(status, &headers, &body), retry_after }
            }
            _ => Self::Refused(Refusal::read(status, &headers, &body)),
        }
    }
}

impl Challenge {
    /// The offer that a policy would pay.
    pub fn select(&self, policy: &Policy) -> Result<Quote, SelectError> {
        policy.select(&self.headers, &self.body)
    }

    /// How long a signature must live for the node to take it, if the node says.
    pub(crate) fn min_validity(&self) -> Option<Duration> {
        self.member("min_validity_seconds")?.as_u64().map(Duration::from_secs)
    }

    /// The ceiling that this request has under the tariff that the node states, if it states one.
    pub fn estimate(&self, request: &ActionRequest) -> Option<Estimate> {
        let stated: Estimate = serde_json::from_value(self.member("quote")?).ok()?;
        let asked = request.llm("params").and_then(|params| params.get("max_tokens")?.as_u64());
        let max_tokens = asked.map_or(stated.max_tokens, |asked| asked.min(stated.max_tokens));
        Some(stated.tariff.estimate(request.inputs(), max_tokens))
    }

    /// The nonce for [`Payer::approve`](vin_x402::Payer::approve), if the node asks for an approval.
    pub fn approval_nonce(&self) -> Option<u64> {
        self.member("approval_nonce")?.as_u64()
    }

    /// As [`Channel::correct`], for the 402 that refused a voucher.
    pub fn correct(&self, channel: &mut Channel) -> Result<bool, ChargeError> {
        channel.correct(&self.headers)
    }

    fn member(&self, name: &str) -> Option<Value> {
        Some(serde_json::from_slice::<Value>(&self.body).ok()?.get_mut(name)?.take())
    }

    /// The node's words: after a payment, why it was not taken.
    pub fn refusal(&self) -> Refusal {
        Refusal::read(StatusCode::PAYMENT_REQUIRED, &self.headers, &self.body)
    }
}

impl Refusal {
    /// Whether the node does not know yet if the payment went through.
    pub fn is_settlement_pending(&self) -> bool {
        self.code == "settlement_pending"
    }

    /// Whether the node is at work on this payment, and may have taken it.
    pub(crate) fn is_under_way(&self) -> bool {
        self.is_settlement_pending()
            || matches!(self.code.as_str(), "store_unavailable" | "deposit_pending")
    }

    /// Whether an `upto` payment needs the approval of Permit2 added.
    pub fn lacks_approval(&self) -> bool {
        self.code == "permit2_allowance_required"
    }

    /// Whether the node says that the request or its generation failed, which is never charged.
    pub fn has_charged_nothing(&self) -> bool {
        self.is_generation_failed()
            || matches!(self.code.as_str(), "invalid_request" | "context_length_exceeded")
    }

    /// Whether the node says that it made no text, and so charged nothing.
    pub(crate) fn is_generation_failed(&self) -> bool {
        self.code == "generation_failed"
    }

    /// Whether the authorization that got this 402 can still be accepted, once the payer has added
    /// funds or waited.
    pub(crate) fn is_curable(&self) -> bool {
        !self.is_final && vin_x402::is_curable(&self.code)
    }

    fn read(status: StatusCode, headers: &HeaderMap, body: &[u8]) -> Self {
        let json: Value = serde_json::from_slice(body).unwrap_or_default();
        let field = |key| json.get(key).and_then(Value::as_str);
        let location = headers
            .get(LOCATION)
            .and_then(|value| value.to_str().ok())
            .filter(|_| status.is_redirection());
        let message = match (location, field("message"), field("error")) {
            (Some(location), ..) => format!("redirects are not followed; it points to {location}"),
            (_, Some(message), _) => message.to_owned(),
            (_, _, Some(_)) => String::new(),
            _ => String::from_utf8_lossy(body).into_owned(),
        };
        let code = field("error").or(status.canonical_reason()).unwrap_or_default();
        Self {
            status: status.as_u16(),
            code: excerpt(code, 80),
            message: excerpt(&message, 400),
            param: param(&json),
            is_final: json.get("final").is_some_and(|said| said == true),
        }
    }
}

pub(super) fn param(error: &Value) -> Option<String> {
    Some(excerpt(error.get("param")?.as_str()?, 80))
}
