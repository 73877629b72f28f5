//! What a caller expects of a report: the key, the time, the nonce and the trusted code.

use crate::Trust;

/// What the caller, never the node, brings to a verification.
#[derive(Clone, Copy, Debug)]
pub struct Expected<'a> {
    pub(crate) node_key: [u8; 32],
    pub(crate) at: u64,
    pub(crate) nonce: Option<[u8; 32]>,
    pub(crate) trust: Option<&'a Trust>,
}

impl<'a> Expected<'a> {
    /// Expects a quote that binds this Ed25519 public key, with collateral that is valid `at` (Unix seconds).
    pub fn new(node_key: &[u8; 32], at: u64) -> Self {
        Self { node_key: *node_key, at, nonce: None, trust: None }
    }

    /// Expects the quote to bind the nonce that the caller sent, if any.
    #[must_use]
    pub fn nonce(self, nonce: Option<[u8; 32]>) -> Self {
        Self { nonce, ..self }
    }

    /// Compares app, OS and key provider with a trust file. Without one no report is valid.
    #[must_use]
    pub fn trust(self, trust: Option<&'a Trust>) -> Self {
        Self { trust, ..self }
    }
}
