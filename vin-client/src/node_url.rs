//! Where a node is.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use url::Url;
use vin_buyer::{BaseUrl, BaseUrlError};

/// A node's base URL: `http` or `https`, perhaps with a path prefix. It prints without a final slash.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(transparent)]
pub struct NodeUrl(BaseUrl);

/// Why a text is not a node's URL, and what to write instead.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error(transparent)]
pub struct NodeUrlError(BaseUrlError);

impl NodeUrl {
    /// The URL as text.
    pub fn as_str(&self) -> &str {
        self.0.as_str()
    }

    /// The URL of one of the node's routes, such as `/v1/policies`.
    pub fn route(&self, path: &str) -> Url {
        self.0.route(path)
    }

    /// Reads a URL that a person gave, as [`BaseUrl::typed`] does.
    pub(crate) fn typed(text: &str) -> Result<Self, NodeUrlError> {
        BaseUrl::typed(text).map(Self).map_err(NodeUrlError)
    }

    pub(crate) fn base(&self) -> &BaseUrl {
        &self.0
    }
}

impl From<BaseUrl> for NodeUrl {
    fn from(url: BaseUrl) -> Self {
        Self(url)
    }
}

impl FromStr for NodeUrl {
    type Err = NodeUrlError;

    fn from_str(text: &str) -> Result<Self, NodeUrlError> {
        text.parse().map(Self).map_err(NodeUrlError)
    }
}

impl fmt::Display for NodeUrl {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}
