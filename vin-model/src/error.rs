//! What can go wrong, from the download to the last token.

use std::fmt::Display;
use std::path::{Path, PathBuf};

/// Why a model could not be fetched, loaded or run. No message quotes a prompt.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ModelError {
    /// The name is neither a built-in model nor a folder.
    #[error("{0}")]
    UnknownModel(String),
    /// The download failed for good.
    #[error("{0}")]
    Download(String),
    /// The cache folder cannot be used.
    #[error(
        "cannot use the model cache: {0}; set VIN_CACHE_DIR to a writable folder with room for the model"
    )]
    Cache(String),
    /// A cached file is no longer the one that was downloaded.
    #[error("{} is damaged (its SHA-256 is not the pinned one); delete it and it will be downloaded again", .0.display())]
    Damaged(PathBuf),
    /// A file is unreadable, or is not part of a model that this engine runs.
    #[error("{0}")]
    File(String),
    /// The prompt is empty, too long, or in a script that the model cannot read.
    #[error("{0}")]
    Prompt(String),
    /// A sampling parameter is out of range.
    #[error("{0}")]
    Sampling(String),
    /// The computation itself failed.
    #[error("the model failed: {0}")]
    Inference(String),
}

impl ModelError {
    /// Whether the request is at fault (HTTP 400) rather than the node.
    pub fn is_bad_request(&self) -> bool {
        matches!(self, Self::Prompt(_) | Self::Sampling(_))
    }

    pub(crate) fn file(path: &Path, cause: impl Display) -> Self {
        Self::File(format!("{}: {cause}", path.display()))
    }

    pub(crate) fn cache(path: &Path, cause: impl Display) -> Self {
        Self::Cache(format!("{}: {cause}", path.display()))
    }
}
