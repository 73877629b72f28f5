//! The mistakes that people make in writing a reference or its weights.

use crate::DEFAULT_MARGIN;

/// What is wrong with a [`Spec`](crate::Spec) or with [`Weights`](crate::Weights).
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SpecError {
    /// Neither a URL nor `local`.
    #[error("write a server's URL, such as http://127.0.0.1:8080, or `local`; MODEL= may go first")]
    Place,
    /// A URL with more than a host and a path.
    #[error("write the server's root alone; its key goes in VIN_REFERENCE_API_KEY")]
    NotARoot,
    /// Two references in one value.
    #[error("this is two references; give the flag twice, or a list in the configuration file")]
    Several,
    /// Something else after a comma.
    #[error("{0:?} is no option; write weights=FILE, weights=SHA256 or margin=N")]
    Option(String),
    /// A margin that could not tell anything.
    #[error("margin must be a number above 0 and below 0.5, such as {DEFAULT_MARGIN}")]
    Margin,
    /// So many hex digits.
    #[error("write a file, or a SHA-256 of 64 hex digits; this has {0}")]
    Digest(usize),
    /// Weights for the embedded engine.
    #[error("`local` knows its own weights; name a model of your own as FOLDER=local")]
    LocalWeights,
}
