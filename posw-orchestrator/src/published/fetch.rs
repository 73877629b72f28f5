//! Getting one file from a web server, within a size and a time.

use std::io::Write;
use std::time::{Duration, Instant};

use reqwest::header::CONTENT_LOCATION;
use reqwest::redirect::{Attempt, Policy};
use reqwest::{Response, StatusCode};
use vin_support::http::describe;

use super::remote::Remote;

/// As much as is read from a file on disk.
pub(super) const MAX_TEXT_BYTES: u64 = 64 << 20;
const MAX_SILENCE: Duration = Duration::from_secs(30);
const MAX_REDIRECTS: usize = 5;

/// All of its requests share one deadline.
pub(super) struct Fetcher {
    http: reqwest::Client,
    deadline: Instant,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum FetchError {
    #[error("the server answered {0}")]
    Status(StatusCode),
    #[error("{}", describe(.0))]
    Transport(reqwest::Error),
    #[error("it is larger than {} MiB", .0 >> 20)]
    TooLarge(u64),
    #[error("the server sent a web page in its place")]
    WebPage,
    #[error("cannot save it; set TMPDIR to a folder with room")]
    Disk(#[from] std::io::Error),
}

/// A file whose body is still to be read.
pub(super) struct Fetched {
    response: Response,
    /// The file's lasting address, if the server named one.
    pub(super) lasting: Option<Remote>,
}

impl FetchError {
    /// An object store answers 403 for a file that it does not have.
    pub(super) fn is_missing(&self) -> bool {
        matches!(
            self,
            Self::Status(StatusCode::NOT_FOUND | StatusCode::GONE | StatusCode::FORBIDDEN)
        )
    }
}

impl Fetcher {
    pub(super) fn within(time: Duration) -> Result<Self, FetchError> {
        let redirects = Policy::custom(|attempt: Attempt| {
            let was_secure = attempt.previous().iter().any(|url| url.scheme() == "https");
            if attempt.previous().len() > MAX_REDIRECTS {
                attempt.error("it redirects too many times")
            } else if was_secure && attempt.url().scheme() != "https" {
                attempt.error("it redirects from https to http")
            } else {
                attempt.follow()
            }
        });
        // A `Referer` would hand the query to the server that a redirect names.
        let http = vin_support::http::client().redirect(redirects).referer(false);
        let http = http.read_timeout(MAX_SILENCE).build().map_err(FetchError::Transport)?;
        Ok(Self { http, deadline: Instant::now() + time })
    }

    pub(super) async fn open(&self, file: &Remote) -> Result<Fetched, FetchError> {
        let request = self.http.get(file.with_credentials().clone());
        let request = request.timeout(self.deadline.saturating_duration_since(Instant::now()));
        let response = request.send().await.map_err(FetchError::Transport)?;
        if response.status() != StatusCode::OK {
            return Err(FetchError::Status(response.status()));
        }
        let is_direct = response.url().path() == file.with_credentials().path();
        let lasting = response.headers().get(CONTENT_LOCATION).filter(|_| is_direct);
        let lasting = lasting.and_then(|reference| file.follow(reference.to_str().ok()?));
        Ok(Fetched { response, lasting })
    }
}

impl Fetched {
    /// Reads a file that is not a web page.
    pub(super) async fn text(self) -> Result<Vec<u8>, FetchError> {
        let mut bytes = Vec::new();
        self.copy_data(&mut bytes, MAX_TEXT_BYTES).await.map(|()| bytes)
    }

    pub(super) async fn page(self) -> Result<Vec<u8>, FetchError> {
        let mut bytes = Vec::new();
        self.copy(&mut bytes, MAX_TEXT_BYTES).await.map(|_| bytes)
    }

    /// Refuses the page that some servers send, with 200, for a file that they lack.
    pub(super) async fn copy_data(self, into: impl Write, limit: u64) -> Result<(), FetchError> {
        match self.copy(into, limit).await? {
            Some(b'<') => Err(FetchError::WebPage),
            _ => Ok(()),
        }
    }

    /// Gives the first byte that is not blank.
    async fn copy(mut self, mut into: impl Write, limit: u64) -> Result<Option<u8>, FetchError> {
        if self.response.content_length().is_some_and(|length| length > limit) {
            return Err(FetchError::TooLarge(limit));
        }
        let (mut length, mut first) = (0, None);
        while let Some(chunk) = self.response.chunk().await.map_err(FetchError::Transport)? {
            length += chunk.len() as u64;
            if length > limit {
                return Err(FetchError::TooLarge(limit));
            }
            first = first.or_else(|| chunk.trim_ascii_start().first().copied());
            into.write_all(&chunk)?;
        }
        Ok(first)
    }
}
