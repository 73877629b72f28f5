//! The error for a setting that cannot be used.

/// A setting that cannot be used. The text says why and what to write instead, and holds no secret.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct InvalidValue(pub(crate) String);
