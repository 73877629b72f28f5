//! Single calls to a node, bounded in size and time. Nothing here signs, retries or verifies.

mod answer;
mod error;
mod incoming;
mod live;

use std::time::Duration;

use bytes::Bytes;
use reqwest::header::{ACCEPT, CONTENT_TYPE};
use reqwest::{ClientBuilder, RequestBuilder, StatusCode, Url};
use serde_json::Value;
use vin_buyer::discovery::Guard;
use vin_core::NodeKey;
use vin_ehbp::{ENCAPSULATED_KEY, PublicKey, ReplySecret};
use vin_support::http::describe;
use vin_x402::SignedPayment;

pub(crate) use self::answer::HttpReply;
pub use self::answer::{Answer, Challenge, PaymentChallenge, Refusal};
pub use self::error::TransportError;
use self::error::classify;
use self::incoming::Incoming;
pub(crate) use self::live::Piece;
use crate::NodeUrl;

/// A pool of connections to any number of nodes. Make one and clone it. It follows no redirect.
#[derive(Clone, Debug)]
pub struct Transport {
    http: reqwest::Client,
    max_reply_bytes: usize,
    omit_attestation: bool,
    encryption_key: Option<PublicKey>,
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
        Self::build(vin_support::http::client())
    }

    /// A pool for the URLs that strangers list.
    pub(crate) fn guarded(guard: Guard) -> Result<Self, TransportError> {
        Self::build(guard.restrict(vin_support::http::client()))
    }

    fn build(http: ClientBuilder) -> Result<Self, TransportError> {
        let http = http.build().map_err(|error| {
            TransportError::Unreachable(format!("cannot set up HTTP: {}", describe(&error)))
        })?;
        Ok(Self::with_client(http))
    }

    /// As [`Self::new`], over a pool that you have set up.
    ///
    /// Turn its redirects and its retries off: either could send a payment where, or more often
    /// than, the caller meant.
    pub fn with_client(http: reqwest::Client) -> Self {
        Self { http, max_reply_bytes: 64 << 20, omit_attestation: false, encryption_key: None }
    }

    /// Gives up on a reply as soon as it passes this size.
    pub fn max_reply_bytes(self, max_reply_bytes: usize) -> Self {
        Self { max_reply_bytes, ..self }
    }

    /// Asks nodes to leave the attestation report out of their replies. The receipt still names its hash.
    pub fn omit_attestation(self, omit_attestation: bool) -> Self {
        Self { omit_attestation, ..self }
    }

    /// Encrypts each request to generate to this key, if there is one.
    pub(crate) fn encrypting_to(self, encryption_key: Option<PublicKey>) -> Self {
        Self { encryption_key, ..self }
    }

    /// `GET /health`.
    pub async fn health(
        &self,
        node: &NodeUrl,
        timeout: Duration,
    ) -> Result<Health, TransportError> {
        Health::read(&self.fetch(node.route("/health"), timeout).await?)
    }

    /// The entries of `/v1/models`, which nothing signs. A node that answers anything else lists none.
    ///
    /// # Errors
    ///
    /// Only if no whole reply comes within `timeout` and the size limit.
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
        let reply = self.fetch(node.route(route), timeout).await?;
        Ok(vin_core::json::parse(&reply.body).unwrap_or_default())
    }

    /// One `GET`.
    pub(crate) async fn fetch(
        &self,
        url: Url,
        timeout: Duration,
    ) -> Result<HttpReply, TransportError> {
        self.exchange(self.http.get(url), timeout).await
    }

    /// One `POST /v1/generate`. `timeout` runs from connecting to the reply's last byte.
    pub async fn generate(
        &self,
        node: &NodeUrl,
        body: Bytes,
        payment: Option<&SignedPayment>,
        timeout: Duration,
    ) -> Result<Answer, TransportError> {
        let (request, secret) = self.generation(node, body, payment)?;
        self.send(request.timeout(timeout), secret).await?.whole().await.map(Answer::of)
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
        let (request, secret) = self.generation(node, body, payment)?;
        let sent = self.send(request.header(ACCEPT, live::EVENT_STREAM), secret);
        let incoming = tokio::time::timeout(timeout, sent).await;
        let incoming = incoming.map_err(|_| TransportError::TimedOut)??;
        if live::is_stream(&incoming) {
            return live::follow(incoming, timeout, show).await;
        }
        let whole = tokio::time::timeout(timeout, incoming.whole()).await;
        whole.map_err(|_| TransportError::TimedOut)?.map(Answer::of)
    }

    /// As [`Self::generate`]. If the node streams, `watch` gets its reasoning and its text as they
    /// come, unverified. `timeout` still bounds the whole call.
    pub async fn generate_watched(
        &self,
        node: &NodeUrl,
        body: Bytes,
        payment: Option<&SignedPayment>,
        timeout: Duration,
        mut watch: impl FnMut(&str),
    ) -> Result<Answer, TransportError> {
        let (request, secret) = self.generation(node, body, payment)?;
        let request = request.header(ACCEPT, live::EVENT_STREAM).timeout(timeout);
        let incoming = self.send(request, secret).await?;
        if !live::is_stream(&incoming) {
            return incoming.whole().await.map(Answer::of);
        }
        let show = |piece: Piece<'_>| {
            if let Piece::Text(words) | Piece::Reasoning(words) = piece {
                watch(words);
            }
        };
        live::follow(incoming, timeout, show).await
    }

    /// The request, and if it is encrypted the secret that opens its reply.
    fn generation(
        &self,
        node: &NodeUrl,
        body: Bytes,
        payment: Option<&SignedPayment>,
    ) -> Result<(RequestBuilder, Option<ReplySecret>), TransportError> {
        let request = self.http.post(node.route("/v1/generate"));
        let mut request = paying(request, payment).header(CONTENT_TYPE, "application/json");
        if self.omit_attestation {
            request = request.header("vin-attestation", "omit");
        }
        let Some(key) = self.encryption_key else { return Ok((request.body(body), None)) };
        let (sealed, secret) = key.seal_request(&body)?;
        let request = request.header(ENCAPSULATED_KEY, sealed.encapsulated_key);
        Ok((request.body(sealed.body), Some(secret)))
    }

    async fn exchange(
        &self,
        request: RequestBuilder,
        timeout: Duration,
    ) -> Result<HttpReply, TransportError> {
        self.send(request.timeout(timeout), None).await?.whole().await
    }

    async fn send(
        &self,
        request: RequestBuilder,
        secret: Option<ReplySecret>,
    ) -> Result<Incoming, TransportError> {
        let response = request.send().await.map_err(|error| classify(&error))?;
        Incoming::new(response, secret, self.max_reply_bytes)
    }
}

fn paying(request: RequestBuilder, payment: Option<&SignedPayment>) -> RequestBuilder {
    match payment {
        Some(payment) => request.header(&payment.header_name, &payment.header_value),
        None => request,
    }
}

impl Health {
    pub(crate) fn read(reply: &HttpReply) -> Result<Self, TransportError> {
        let unhealthy = |cause: &str| TransportError::Unhealthy(cause.to_owned());
        if reply.status != StatusCode::OK {
            return Err(unhealthy(&reply.refusal().to_string()));
        }
        let json =
            vin_core::json::parse(&reply.body).map_err(|_| unhealthy("/health is not JSON"))?;
        let node_key =
            json.get("node_pubkey").and_then(Value::as_str).and_then(|key| key.parse().ok());
        Ok(Self {
            node_key: node_key.ok_or_else(|| unhealthy("/health has no Ed25519 node_pubkey"))?,
            json,
        })
    }
}
