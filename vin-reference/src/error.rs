//! Why a reference gave no result. None of it says anything about a node.

use std::path::PathBuf;

/// A fault of the reference, or of how it was named.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ReferenceError {
    /// It is down or too slow, so further calls are not worth making.
    #[error("it did not answer: {0}")]
    Unavailable(String),
    /// It would not take this one call.
    #[error("it refused {route}: {cause}")]
    Refused {
        /// The path that was called.
        route: &'static str,
        /// What it said.
        cause: String,
    },
    /// It cannot serve as a reference, however long one waits.
    #[error("{0}")]
    Unsuitable(String),
    /// A file of weights cannot be read.
    #[error("cannot read the weights {}", path.display())]
    Weights {
        /// The file.
        path: PathBuf,
        /// Why not.
        source: std::io::Error,
    },
}
