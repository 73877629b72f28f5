//! One HTTP exchange, bounded in size and time, with XRPC's errors read out.

use std::time::Duration;

use reqwest::{ClientBuilder, RequestBuilder};
use serde::de::DeserializeOwned;
use serde_json::Value;
use url::Url;
use vin_support::guard::Forbidden;
use vin_support::http::{self, BodyError};
use vin_support::text::excerpt;

use crate::error::Error;
use crate::syntax::AtUri;

pub(crate) const DEFAULT_TIMEOUT: Duration = Duration::from_secs(15);
const MAX_REPLY_BYTES: usize = 4 << 20;

pub(crate) fn build(client: ClientBuilder, timeout: Duration) -> Result<reqwest::Client, Error> {
    let failed = |error| {
        Error::Unavailable(format!("cannot make an HTTP client: {}", http::describe(&error)))
    };
    client.timeout(timeout).build().map_err(failed)
}

/// `path` below `base`, which may have a path of its own.
pub(crate) fn join(base: &Url, path: &str) -> Url {
    let mut url = base.clone();
    url.set_path(&format!("{}/{path}", base.path().trim_end_matches('/')));
    url.set_query(None);
    url
}

/// The URL of `com.atproto.METHOD`.
pub(crate) fn endpoint(server: &Url, method: &str, query: &[(&str, &str)]) -> Url {
    let mut url = join(server, &format!("xrpc/com.atproto.{method}"));
    if !query.is_empty() {
        url.query_pairs_mut().extend_pairs(query);
    }
    url
}

/// The query that names a record. Methods differ in what they call the repository.
pub(crate) fn naming<'a>(repository: &'a str, uri: &'a AtUri) -> [(&'a str, &'a str); 3] {
    [
        (repository, uri.did().as_str()),
        ("collection", uri.collection().as_str()),
        ("rkey", uri.rkey().as_str()),
    ]
}

/// The body of a successful reply.
pub(crate) async fn send(request: RequestBuilder, url: &Url) -> Result<Vec<u8>, Error> {
    let server = url.origin().ascii_serialization();
    let response = request.send().await.map_err(|error| unreachable(&server, &error))?;
    let status = response.status();
    let body = http::read_body(response, MAX_REPLY_BYTES).await.map_err(|error| match error {
        BodyError::TooLarge(_) => Error::Invalid(format!("{server}: {error}")),
        BodyError::Transport(error) => unreachable(&server, &error),
    })?;
    if status.is_success() {
        return Ok(body.into());
    }
    let reply: Value = serde_json::from_slice(&body).unwrap_or_default();
    let field = |name| reply.get(name).and_then(Value::as_str).map(|text| excerpt(text, 200));
    let code =
        field("error").unwrap_or_else(|| status.canonical_reason().unwrap_or_default().to_owned());
    let unexplained =
        if status.is_redirection() { "redirects are not followed" } else { "no reason given" };
    let message = field("message").unwrap_or_else(|| unexplained.to_owned());
    let absent = matches!(status.as_u16(), 404 | 410) || code == "RecordNotFound";
    let refused = Error::Refused { server, status: status.as_u16(), code, message };
    Err(match status.as_u16() {
        408 | 429 | 500.. => Error::Unavailable(refused.to_string()),
        _ if absent => Error::NotFound(refused.to_string()),
        _ => refused,
    })
}

pub(crate) fn parse<T: DeserializeOwned>(body: &[u8], url: &Url) -> Result<T, Error> {
    serde_json::from_slice(body).map_err(|error| {
        let (server, cause) =
            (url.origin().ascii_serialization(), excerpt(&error.to_string(), 200));
        Error::Invalid(format!("{server} sent an unexpected reply: {cause}"))
    })
}

fn unreachable(server: &str, error: &reqwest::Error) -> Error {
    let mut causes =
        std::iter::successors(std::error::Error::source(error), |cause| cause.source());
    let from_guard = causes.find_map(|cause| cause.downcast_ref::<Forbidden>().cloned());
    from_guard.map(Error::from).unwrap_or_else(|| {
        Error::Unavailable(format!("{server}: {}", excerpt(&http::describe(error), 200)))
    })
}
