//! How many tokens a generation read and wrote.

use serde::{Deserialize, Serialize};

use crate::json::whole;

/// Token counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Usage {
    /// Tokens read.
    #[serde(deserialize_with = "whole::read")]
    pub prompt_tokens: u32,
    /// Tokens written.
    #[serde(deserialize_with = "whole::read")]
    pub completion_tokens: u32,
    /// How many of those read came from the backend's cache, if it said.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[serde(deserialize_with = "whole::read")]
    pub cached_tokens: Option<u32>,
    /// How many of those written were reasoning, if the backend said.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[serde(deserialize_with = "whole::read")]
    pub reasoning_tokens: Option<u32>,
}

impl Usage {
    /// Tokens read and written.
    pub fn new(prompt_tokens: u32, completion_tokens: u32) -> Self {
        Self { prompt_tokens, completion_tokens, cached_tokens: None, reasoning_tokens: None }
    }
}
