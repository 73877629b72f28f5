//! What can go wrong.

/// Why an operation failed. Text that came from a peer is already safe to show.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// An identifier, record, document or proof is malformed, or does not hold.
    #[error("{0}")]
    Invalid(String),
    /// The record, DID or key does not exist.
    #[error("{0}")]
    NotFound(String),
    /// The URL is not https, or does not lead to a public address.
    #[error("{0}")]
    Forbidden(String),
    /// The server is down, busy or slow. Trying again may work.
    #[error("{0}")]
    Unavailable(String),
    /// The server understood the request and refused it.
    #[error("{server} answered {status} {code}: {message}")]
    #[non_exhaustive]
    Refused {
        /// The server's origin.
        server: String,
        /// The HTTP status.
        status: u16,
        /// The XRPC error name, such as `InvalidSwap`.
        code: String,
        /// The server's explanation.
        message: String,
    },
    /// A local file could not be read or written.
    #[error("{0}")]
    File(String),
}

impl Error {
    pub(crate) fn invalid(cause: impl Into<String>) -> Self {
        Self::Invalid(cause.into())
    }
}

#[doc(hidden)]
impl From<vin_support::guard::Forbidden> for Error {
    fn from(cause: vin_support::guard::Forbidden) -> Self {
        Self::Forbidden(cause.to_string())
    }
}

/// A peer's text, short and in quotes.
pub(crate) fn quoted(text: &str) -> String {
    let mut start: String = text.chars().take(200).collect();
    if start.len() < text.len() {
        start.push('…');
    }
    format!("{start:?}")
}
