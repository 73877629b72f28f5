//! Single calls to a node, bounded in size and time. Nothing here signs, retries or verifies.

mod live;

use std::time::Duration;

use bytes::Bytes;
use reqwest::header::{ACCEPT, CONTENT_TYPE, HeaderMap, LOCATION, RETRY_AFTER};
use reqwest::{RequestBuilder, Response, StatusCode};
use serde_json::Value;
use vin_core::{ActionRequest, Estimate, NodeKey};
use vin_support::http::{BodyError, describe, read_body};
use vin_support::text::excerpt;
use vin_x402::{Channel, ChargeError, Policy, Quote, SelectError, SignedPayment};

pub(crate) use self::live::Piece;
use crate::NodeUrl;

/// A pool of connections to any number of nodes. Make one and clone it. It follows no redirect.
#[derive(Clone, Debug)]
pub struct Transport {
    http: reqwest::Client,
    max_reply_bytes: usize,
    omit_attestation: bool,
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
    is_final: bool,
}

/// A call that got no usable answer.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TransportError {
    /// No connection could be made, so nothing was sent.
    #[error("{0}")]
    Unreachable(String),
    /// The time ran out. The node may have the request.
    #[error("no complete answer in time")]
    TimedOut,
    /// The reply is larger than this many bytes.
    #[error("the reply is larger than {0} bytes")]
    TooLarge(usize),
    /// The connection broke. The node may have the request.
    #[error("the connection broke: {0}")]
    Broken(String),
    /// Something answered `/health`, but not as a healthy node does.
    #[error("not a healthy VIN node: {0}")]
    Unhealthy(String),
}

/// What a node says of itself. Nothing in it is signed.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Health {
    /// The key that it says it signs with.
    pub node_key: NodeKey,
    /// The whole reply.
    pub json: Value,
}

impl Transport {
    /// A pool that takes replies of up to 64 MiB, which holds the longest answer with its log probabilities.
    pub fn new() -> Result<Self, TransportError> {
        let http = vin_support::http::client().build();
        let http = http.map_err(|error| {
            TransportError::Unreachable(format!("cannot set up HTTP: {}", describe(&error)))
        })?;
        Ok(Self::with_client(http))
    }

    /// As [`Self::new`], over a pool that must itself follow no redirect and make no retry.
    #[doc(hidden)]
    pub fn with_client(http: reqwest::Client) -> Self {
        Self { http, max_reply_bytes: 64 << 20, omit_attestation: false }
    }

    /// Gives up on a reply as soon as it passes this size.
    pub fn max_reply_bytes(self, max_reply_bytes: usize) -> Self {
        Self { max_reply_bytes, ..self }
    }

    /// Asks nodes to leave the attestation report out of their replies. The receipt still names its hash.
    pub fn omit_attestation(self, omit_attestation: bool) -> Self {
        Self { omit_attestation, ..self }
    }

    /// `GET /health`.
    pub async fn health(
        &self,
        node: &NodeUrl,
        timeout: Duration,
    ) -> Result<Health, TransportError> {
        let (status, headers, body) =
            self.exchange(self.http.get(node.route("/health")), timeout).await?;
        let unhealthy = |cause: &str| TransportError::Unhealthy(cause.to_owned());
        if status != StatusCode::OK {
            return Err(unhealthy(&Refusal::read(status, &headers, &body).to_string()));
        }
        let json = vin_core::json::parse(&body).map_err(|_| unhealthy("/health is not JSON"))?;
        let node_key =
            json.get("node_pubkey").and_then(Value::as_str).and_then(|key| key.parse().ok());
        Ok(Health {
            node_key: node_key.ok_or_else(|| unhealthy("/health has no Ed25519 node_pubkey"))?,
            json,
        })
    }

    /// The entries of `/v1/models`. A node that answers anything else lists none.
    #[doc(hidden)]
    pub async fn models(
        &self,
        node: &NodeUrl,
        timeout: Duration,
    ) -> Result<Vec<Value>, TransportError> {
        let list = self.get(node, "/v1/models", timeout).await?;
        Ok(list.get("data").and_then(Value::as_array).cloned().unwrap_or_default())
    }

    /// What a route answers, whatever its status. It is null if that is not JSON.
    pub(crate) async fn get(
        &self,
        node: &NodeUrl,
        route: &str,
        timeout: Duration,
    ) -> Result<Value, TransportError> {
        let (_, _, body) = self.exchange(self.http.get(node.route(route)), timeout).await?;
        Ok(vin_core::json::parse(&body).unwrap_or_default())
    }

    /// One `POST /v1/generate`. `timeout` runs from connecting to the reply's last byte.
    pub async fn generate(
        &self,
        node: &NodeUrl,
        body: Bytes,
        payment: Option<&SignedPayment>,
        timeout: Duration,
    ) -> Result<Answer, TransportError> {
        self.exchange(paying(self.generation(node, body), payment), timeout).await.map(Answer::of)
    }

    /// One `GET /v1/generate`: with a payment the request for a refund, and without one its terms.
    pub(crate) async fn refund(
        &self,
        node: &NodeUrl,
        payment: Option<&SignedPayment>,
        timeout: Duration,
    ) -> Result<Answer, TransportError> {
        let request = paying(self.http.get(node.route("/v1/generate")), payment);
        self.exchange(request, timeout).await.map(Answer::of)
    }

    /// As [`Self::generate`]. If the node streams, `show` gets each piece as it comes, and `timeout`
    /// bounds only each silence.
    pub(crate) async fn generate_live(
        &self,
        node: &NodeUrl,
        body: Bytes,
        payment: Option<&SignedPayment>,
        timeout: Duration,
        show: impl FnMut(Piece<'_>),
    ) -> Result<Answer, TransportError> {
        let request =
            paying(self.generation(node, body), payment).header(ACCEPT, live::EVENT_STREAM);
        let response = tokio::time::timeout(timeout, request.send()).await;
        let mut response =
            response.map_err(|_| TransportError::TimedOut)?.map_err(|error| classify(&error))?;
        if live::is_stream(&response) {
            let answer = live::follow(&mut response, timeout, self.max_reply_bytes, show).await?;
            live::drain(response).await;
            return Ok(answer);
        }
        let whole = tokio::time::timeout(timeout, self.read(response)).await;
        whole.map_err(|_| TransportError::TimedOut)?.map(Answer::of)
    }

    /// As [`Self::generate`]. If the node streams, `watch` gets its reasoning and its text as they
    /// come.
    #[doc(hidden)]
    pub async fn generate_watched(
        &self,
        node: &NodeUrl,
        body: Bytes,
        payment: Option<&SignedPayment>,
        timeout: Duration,
        mut watch: impl FnMut(&str),
    ) -> Result<Answer, TransportError> {
        let request =
            paying(self.generation(node, body), payment).header(ACCEPT, live::EVENT_STREAM);
        let response = request.timeout(timeout).send().await;
        let mut response = response.map_err(|error| classify(&error))?;
        if !live::is_stream(&response) {
            return self.read(response).await.map(Answer::of);
        }
        let show = |piece: Piece<'_>| {
            if let Piece::Text(words) | Piece::Reasoning(words) = piece {
                watch(words);
            }
        };
        let answer = live::follow(&mut response, timeout, self.max_reply_bytes, show).await?;
        live::drain(response).await;
        Ok(answer)
    }

    fn generation(&self, node: &NodeUrl, body: Bytes) -> RequestBuilder {
        let request = self
            .http
            .post(node.route("/v1/generate"))
            .header(CONTENT_TYPE, "application/json")
            .body(body);
        if self.omit_attestation { request.header("vin-attestation", "omit") } else { request }
    }

    async fn exchange(
        &self,
        request: RequestBuilder,
        timeout: Duration,
    ) -> Result<(StatusCode, HeaderMap, Bytes), TransportError> {
        self.read(request.timeout(timeout).send().await.map_err(|error| classify(&error))?).await
    }

    async fn read(
        &self,
        mut response: Response,
    ) -> Result<(StatusCode, HeaderMap, Bytes), TransportError> {
        let (status, headers) = (response.status(), std::mem::take(response.headers_mut()));
        match read_body(response, self.max_reply_bytes).await {
            Ok(body) => Ok((status, headers, body)),
            Err(BodyError::TooLarge(limit)) => Err(TransportError::TooLarge(limit)),
            Err(BodyError::Transport(error)) => Err(classify(&error)),
        }
    }
}

fn paying(request: RequestBuilder, payment: Option<&SignedPayment>) -> RequestBuilder {
    match payment {
        Some(payment) => request.header(&payment.header_name, &payment.header_value),
        None => request,
    }
}

fn param(error: &Value) -> Option<String> {
    Some(excerpt(error.get("param")?.as_str()?, 80))
}

fn classify(error: &reqwest::Error) -> TransportError {
    let cause = excerpt(&describe(error), 300);
    match (error.is_connect(), error.is_timeout()) {
        (true, true) => TransportError::Unreachable("could not connect in time".to_owned()),
        (true, false) => TransportError::Unreachable(cause),
        (false, true) => TransportError::TimedOut,
        (false, false) => TransportError::Broken(cause),
    }
}

impl Answer {
    fn of((status, headers, body): (StatusCode, HeaderMap, Bytes)) -> Self {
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
    #[doc(hidden)]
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
