//! What the calls to llama.cpp and to vLLM have in common.

use serde::Deserialize;

use crate::margins::Token;

/// Asks for the likeliest `candidates` before each `written` token.
#[derive(Clone, Copy)]
pub(super) struct ScoringRequest<'a> {
    pub(super) model: &'a str,
    pub(super) prompt: &'a [Token],
    pub(super) written: &'a [Option<Token>],
    pub(super) candidates: usize,
}

/// The reply of `/tokenize`.
#[derive(Deserialize)]
pub(super) struct Tokenized {
    pub(super) tokens: Vec<Token>,
}
