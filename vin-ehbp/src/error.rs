//! What can go wrong in sealing or opening a body.

/// Why a body could not be sealed or opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// This header is not 32 bytes in hex.
    #[error("the header {0} must be 64 hex digits")]
    Header(&'static str),
    /// The key configuration is cut short, or names another suite.
    #[error("the key is not one for X25519, HKDF-SHA256 and AES-256-GCM")]
    KeyConfig,
    /// The body ends inside a frame, or a request has none.
    #[error("the encrypted body is cut short")]
    Truncated,
    /// A frame is larger than the reader allows, or than its length field can say.
    #[error("a frame of the encrypted body is too large")]
    TooLarge,
    /// A request's first frame does not open. That is how a key that was replaced shows.
    #[error("the request was not encrypted to this key")]
    WrongKey,
    /// Any other frame does not open.
    #[error("the encrypted body was altered on the way")]
    Altered,
    /// The system gave no random bytes.
    #[error("the system gave no random bytes")]
    Random,
}
