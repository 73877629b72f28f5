//! The client of co/core's chat API.

mod conversation;
mod error;
mod members;
mod notice;
pub(crate) mod reply;
pub(crate) mod request;
mod schema;

use std::time::{Duration, Instant};

use reqwest::header::{CONTENT_TYPE, HeaderValue};
use serde_json::{Map, Value};
use url::Url;
use vin_support::http;

pub use self::error::ChatError;
pub use self::reply::{Answer, Piece};
use self::reply::{EventReader, MAX_REPLY_BYTES};
pub use self::request::ChatRequest;

/// Few, because each try leaves two records in the account's public repository.
const RETRY_PAUSES: [Duration; 5] = [
    Duration::from_millis(300),
    Duration::from_secs(1),
    Duration::from_secs(2),
    Duration::from_secs(4),
    Duration::from_secs(8),
];
/// A busy engine is soon free and gets every pause. A provider that is absent gets this many.
const PAUSES_FOR_THE_ABSENT: usize = 2;
/// For the calls that run no job.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(10);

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
        let request = self.http.get(self.models_url.clone()).timeout(LOOKUP_TIMEOUT);
        let response = request.send().await.map_err(no_reply)?;
        if !response.status().is_success() {
            return Err(ChatError::Status(response.status().as_u16()));
        }
        let list: Value =
            serde_json::from_slice(&body_of(response).await?).map_err(|_| ChatError::Malformed)?;
        let models = list.get("data").and_then(Value::as_array).ok_or(ChatError::Malformed)?;
        Ok(models.iter().filter_map(|model| Some(model.get("id")?.as_str()?.to_owned())).collect())
    }

    /// Tests the key without a job: co/core looks at the key before it refuses a request that is empty.
    ///
    /// An error says that the key is bad only if it [`is_key_refused`](ChatError::is_key_refused).
    pub async fn check_key(&self) -> Result<(), ChatError> {
        let request = self.post(&Map::new()).timeout(LOOKUP_TIMEOUT);
        let response = request.send().await.map_err(no_reply)?;
        let status = response.status().as_u16();
        match (status, reply::read(status, false, &body_of(response).await?)) {
            (400, Err(ChatError::Refused { .. })) => Ok(()),
            (_, outcome) => outcome.and(Err(ChatError::Malformed)),
        }
    }

    /// Runs one job. It is sent again only when nothing can have been billed: up to three times in
    /// all if no provider took it, and six if an engine was busy.
    pub async fn complete(&self, request: &ChatRequest) -> Result<Answer, ChatError> {
        self.stream(request, Duration::MAX, |_| {}).await
    }

    /// As [`ChatClient::complete`], and shows the words as they come. No try starts later than
    /// `retry_for` after the first, or once anything has been shown.
    ///
    /// The pieces add up to the answer. They hold no provider's notice, but nothing signs them yet.
    pub async fn stream(
        &self,
        request: &ChatRequest,
        retry_for: Duration,
        mut show: impl FnMut(Piece<'_>),
    ) -> Result<Answer, ChatError> {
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
        let started = Instant::now();
        for (earlier, pause) in RETRY_PAUSES.into_iter().enumerate() {
            let error = match self.send(&body, &mut show).await {
                Err(error) if error.is_safe_to_retry() => error,
                outcome => return outcome,
            };
            let has_tries =
                earlier < PAUSES_FOR_THE_ABSENT || matches!(error, ChatError::EngineBusy);
            if !has_tries || started.elapsed() + pause > retry_for {
                return Err(error);
            }
            tracing::debug!(%error, "no provider took the job; retrying");
            tokio::time::sleep(pause).await;
        }
        self.send(&body, &mut show).await
    }

    fn post(&self, body: &Map<String, Value>) -> reqwest::RequestBuilder {
        let request = self.http.post(self.url.clone());
        request.header("authorization", self.authorization.clone()).json(body)
    }

    async fn send(
        &self,
        body: &Map<String, Value>,
        show: &mut impl FnMut(Piece<'_>),
    ) -> Result<Answer, ChatError> {
        let mut response = self.post(body).send().await.map_err(no_reply)?;
        let status = response.status().as_u16();
        let streamed = response
            .headers()
            .get(CONTENT_TYPE)
            .is_some_and(|kind| kind.as_bytes().starts_with(b"text/event-stream"));
        if status != 200 || !streamed {
            let answer = reply::read(status, streamed, &body_of(response).await?)?;
            answer.reasoning.iter().for_each(|reasoning| show(Piece::Reasoning(reasoning)));
            show(Piece::Text(&answer.text));
            return Ok(answer);
        }
        let mut reader = EventReader::new();
        let broken = |error| ChatError::Transport(http::describe(&error));
        while let Some(bytes) = response.chunk().await.map_err(broken)? {
            reader.feed(&bytes, show)?;
        }
        reader.end(show)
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
