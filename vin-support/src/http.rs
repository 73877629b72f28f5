//! HTTP clients with the project's defaults, replies read within a bound, and how a server hangs up.

use std::time::Duration;

use bytes::{Bytes, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::timeout;

/// Makes aws-lc the process's TLS provider, unless the program has chosen one.
pub fn install_tls_provider() {
    let _already_chosen = rustls::crypto::aws_lc_rs::default_provider().install_default();
}

/// A client that follows no redirect and trusts the operating system's roots (`SSL_CERT_FILE` works).
pub fn client() -> reqwest::ClientBuilder {
    install_tls_provider();
    reqwest::Client::builder()
        .user_agent(concat!("vin/", env!("CARGO_PKG_VERSION")))
        .redirect(reqwest::redirect::Policy::none())
        .retry(reqwest::retry::never())
        // Each idle connection keeps its buffers, and a burst would otherwise leave thousands.
        .pool_max_idle_per_host(256)
        .connect_timeout(Duration::from_secs(10))
}

/// Why a reply's body could not be read.
#[derive(Debug, thiserror::Error)]
pub enum BodyError {
    /// The peer sent more than the limit.
    #[error("the reply is larger than {0} bytes")]
    TooLarge(usize),
    /// The connection broke or timed out.
    #[error("{}", describe(.0))]
    Transport(reqwest::Error),
}

/// Reads a whole body, giving up as soon as it passes `limit` bytes.
pub async fn read_body(mut response: reqwest::Response, limit: usize) -> Result<Bytes, BodyError> {
    if response.content_length().is_some_and(|length| length > limit as u64) {
        return Err(BodyError::TooLarge(limit));
    }
    let mut body = BytesMut::new();
    while let Some(chunk) = response.chunk().await.map_err(BodyError::Transport)? {
        if body.len() + chunk.len() > limit {
            return Err(BodyError::TooLarge(limit));
        }
        body.extend_from_slice(&chunk);
    }
    Ok(body.freeze())
}

/// Ends a server's connection, and reads what the caller is still sending, for a while.
///
/// A refusal may come before the request's body has. Closing on unread bytes resets the connection,
/// and the caller then sees a broken pipe in place of that refusal.
pub async fn linger(mut stream: impl AsyncRead + AsyncWrite + Unpin) {
    const IDLE: Duration = Duration::from_secs(2);
    const IN_ALL: Duration = Duration::from_secs(30);
    let drain = async {
        let _closed_already = stream.shutdown().await;
        let mut discarded = vec![0; 16 << 10];
        while let Ok(Ok(1..)) = timeout(IDLE, stream.read(&mut discarded)).await {}
    };
    let _ended_or_not = timeout(IN_ALL, drain).await;
}

/// What the TLS and HTTP libraries say about common mistakes, and what it means.
const PLAIN_WORDS: [(&str, &str); 4] = [
    (
        "UnknownIssuer",
        "its TLS certificate is not trusted; name its issuer's certificate in SSL_CERT_FILE",
    ),
    (
        "CaUsedAsEndEntity",
        "its TLS certificate is marked as an authority; make it with basicConstraints=CA:FALSE",
    ),
    ("InvalidContentType", "it does not speak TLS; try http://"),
    ("invalid HTTP version", "it does not speak plain HTTP; try https://"),
];

/// A transport error's root cause. It leaves out the URL, which may hold a key.
pub fn describe(error: &reqwest::Error) -> String {
    if error.is_timeout() {
        return "timed out".to_owned();
    }
    let root =
        std::iter::successors(std::error::Error::source(error), |cause| cause.source()).last();
    let cause = root.map_or_else(|| "the request failed".to_owned(), ToString::to_string);
    let plain = PLAIN_WORDS.iter().find(|(jargon, _)| cause.contains(jargon));
    let cause = plain.map_or(cause.as_str(), |(_, words)| words).to_owned();
    if error.is_connect() { format!("could not connect: {cause}") } else { cause }
}
