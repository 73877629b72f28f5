//! The client of co/core's chat API.

pub(crate) mod reply;
pub(crate) mod request;

use std::time::Duration;

use reqwest::header::{CONTENT_TYPE, HeaderValue};
use serde_json::Value;
use url::Url;
use vin_support::http;

pub use self::reply::Answer;
pub use self::request::ChatRequest;

/// A stream spends some 250 bytes on each of up to 32,768 tokens.
const MAX_REPLY_BYTES: usize = 16 << 20;
const RETRY_PAUSES: [Duration; 2] = [Duration::from_millis(300), Duration::from_secs(1)];

/// The codes with which co/core says that no provider took the job.
const NO_WORK_ACCEPTED: [&str; 8] = [
    "no_providers_connected",
    "no_providers_for_country",
    "no_providers_for_version",
    "no_friends_available",
    "no_verified_providers",
    "no_pro_bono_providers",
    "provider_offline",
    "model_unavailable",
];

/// Which providers co/core picks from. The caller's own machines come first in every pool, so judge by the records.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Pool {
    /// Any provider.
    #[default]
    Open,
    /// The account's friends.
    Private,
    /// Providers that co/core holds to be hardware-attested.
    Verified,
    /// Providers that co/core holds to be confidential.
    Confidential,
    /// Providers that work for free.
    ProBono,
}

impl std::str::FromStr for Pool {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text {
            "open" => Ok(Self::Open),
            "private" => Ok(Self::Private),
            "verified" => Ok(Self::Verified),
            "confidential" => Ok(Self::Confidential),
            "probono" | "pro-bono" => Ok(Self::ProBono),
            _ => Err("write open, private, verified, confidential or probono".to_owned()),
        }
    }
}

/// Why there is no answer. No variant holds the prompt or the provider's text.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ChatError {
    /// Nothing was sent, because co/core would not take it.
    #[error("{0}")]
    Request(&'static str),
    /// No connection was made.
    #[error("co/core is unreachable: {0}")]
    Unreachable(String),
    /// The connection broke, or the reply was too large.
    #[error("co/core's reply could not be read: {0}")]
    Transport(String),
    /// An HTTP error without co/core's error body.
    #[error("co/core answered HTTP {0}")]
    Status(u16),
    /// co/core sent an error, as a status or inside a stream.
    #[error("co/core refused the job ({code}): {message}")]
    Refused {
        /// co/core's code.
        code: String,
        /// The start of its message.
        message: String,
        /// Whether a provider had begun to answer.
        after_output: bool,
    },
    /// The reply does not have the shape of co/core's API.
    #[error("co/core's reply does not have the shape of its API")]
    Malformed,
    /// The reply ended without its terminal frame.
    #[error("co/core's reply was cut short")]
    CutShort,
    /// The provider's agent sent a refusal or an engine error in place of an answer.
    #[error("the co/core provider sent a refusal or an engine error in place of an answer")]
    ProviderFailed,
    /// The model called a tool, and no commitment covers tool calls.
    #[error("the model answered with a tool call, which no co/core receipt covers")]
    ToolCall,
    /// There is an answer, but nothing that signs it.
    #[error("the co/core provider published no receipt for its answer")]
    NoReceipt,
}

impl ChatError {
    /// Whether co/core took no work for want of a free provider, so that a later call may succeed.
    pub fn is_busy(&self) -> bool {
        matches!(self, Self::Refused { .. }) && self.is_safe_to_retry()
    }

    /// co/core has no idempotency key, so anything else could be billed twice.
    fn is_safe_to_retry(&self) -> bool {
        match self {
            Self::Unreachable(_) => true,
            Self::Refused { code, after_output, .. } => {
                !after_output && NO_WORK_ACCEPTED.contains(&code.as_str())
            }
            _ => false,
        }
    }
}

/// Sends jobs to one pool. It sets no deadline, as a healthy provider can be silent for minutes: wrap calls in yours.
#[derive(Clone, Debug)]
pub struct ChatClient {
    http: reqwest::Client,
    url: Url,
    models_url: Url,
    authorization: HeaderValue,
    pool: Pool,
}

impl ChatClient {
    /// The public service's base URL.
    pub const PUBLIC_URL: &str = "https://cocore.dev/v1";

    /// `base` ends in `/v1`.
    pub fn new(base: &Url, api_key: &str, pool: Pool) -> Result<Self, ChatError> {
        let prefix = match pool {
            Pool::Open => None,
            Pool::Private => Some("private"),
            Pool::Verified | Pool::Confidential => Some("verified"),
            Pool::ProBono => Some("probono"),
        };
        let url = route(base, prefix.into_iter().chain(["chat", "completions"]))?;
        let mut authorization =
            HeaderValue::try_from(format!("Bearer {api_key}")).map_err(|_| {
                ChatError::Request("the API key holds a character that no header can carry")
            })?;
        authorization.set_sensitive(true);
        let http = http::client().tcp_keepalive(Duration::from_secs(30)).build();
        Ok(Self {
            http: http.map_err(no_reply)?,
            url,
            models_url: route(base, ["models"])?,
            authorization,
            pool,
        })
    }

    /// The models on offer. This costs nothing and does not test the key.
    pub async fn models(&self) -> Result<Vec<String>, ChatError> {
        let request = self.http.get(self.models_url.clone()).timeout(Duration::from_secs(10));
        let response = request.send().await.map_err(no_reply)?;
        if !response.status().is_success() {
            return Err(ChatError::Status(response.status().as_u16()));
        }
        let list: Value =
            serde_json::from_slice(&body_of(response).await?).map_err(|_| ChatError::Malformed)?;
        let models = list.get("data").and_then(Value::as_array).ok_or(ChatError::Malformed)?;
        Ok(models.iter().filter_map(|model| Some(model.get("id")?.as_str()?.to_owned())).collect())
    }

    /// Runs one job. It is tried up to three times, but again only when no provider can have taken it.
    pub async fn complete(&self, request: &ChatRequest) -> Result<Answer, ChatError> {
        if self.pool == Pool::ProBono
            && (request.tools.is_some() || request.output_schema.is_some())
        {
            return Err(ChatError::Request(
                "the pro bono pool drops tools and response_format; use another pool",
            ));
        }
        let mut body = request.body.clone();
        // A stream's headers come at once, which keeps proxies from giving up on a slow provider.
        body.insert("stream".into(), true.into());
        if self.pool == Pool::Confidential {
            body.insert("min_trust".into(), "confidential".into());
        }
        for pause in RETRY_PAUSES {
            match self.send(&body).await {
                Err(error) if error.is_safe_to_retry() => {
                    tracing::debug!(%error, "no provider took the job; retrying")
                }
                outcome => return outcome,
            }
            tokio::time::sleep(pause).await;
        }
        self.send(&body).await
    }

    async fn send(&self, body: &impl serde::Serialize) -> Result<Answer, ChatError> {
        let request = self
            .http
            .post(self.url.clone())
            .header("authorization", self.authorization.clone())
            .json(body);
        let response = request.send().await.map_err(no_reply)?;
        let status = response.status().as_u16();
        let streamed = response
            .headers()
            .get(CONTENT_TYPE)
            .is_some_and(|kind| kind.as_bytes().starts_with(b"text/event-stream"));
        reply::read(status, streamed, &body_of(response).await?)
    }
}

fn route<'a>(base: &Url, path: impl IntoIterator<Item = &'a str>) -> Result<Url, ChatError> {
    let mut url = base.clone();
    let not_http = |()| ChatError::Request("the base URL must start with https:// or http://");
    url.path_segments_mut().map_err(not_http)?.pop_if_empty().extend(path);
    Ok(url)
}

fn no_reply(error: reqwest::Error) -> ChatError {
    let kind = if error.is_connect() { ChatError::Unreachable } else { ChatError::Transport };
    kind(http::describe(&error))
}

async fn body_of(response: reqwest::Response) -> Result<Vec<u8>, ChatError> {
    let body = http::read_body(response, MAX_REPLY_BYTES).await;
    body.map(Vec::from).map_err(|error| ChatError::Transport(error.to_string()))
}
