//! What one answer shows of a node's model and speed.

use serde_json::Value;
use vin_chat::Message;
use vin_core::{Bundle, Digest};
use vin_support::text::excerpt;

use crate::evidence::FirstWords;

const MODEL_CHARS: usize = 100;

/// What one answer with a valid receipt shows.
#[derive(Clone, Debug, Default)]
pub(crate) struct Sample {
    pub(crate) model: Option<Box<Model>>,
    pub(crate) first_token_us: Option<u64>,
    /// The node's count of the tokens written, as far as the signed text bears it out.
    pub(crate) tokens: Option<u64>,
    pub(crate) is_cut: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct Model {
    pub(crate) shown: String,
    /// Names may differ only beyond what is shown.
    pub(crate) hash: Digest,
}

impl Sample {
    /// `bundle` has been verified, with its provenance if it has one.
    pub(crate) fn of(bundle: &Bundle, first_words: Option<&FirstWords>) -> Self {
        let signed = |pointer| bundle.proof("provenance")?.pointer(pointer);
        let model = signed("/model").and_then(Value::as_str);
        let model = model.map(|it| Model { shown: excerpt(it, MODEL_CHARS), hash: Digest::of(it) });

        let message = Message::of_output(&bundle.output);
        let texts = [message.reasoning.trim(), message.content.trim()];
        // No token is shorter than a byte, but for the one that ends the text.
        let most_tokens = texts.iter().map(|text| text.len() as u64).sum::<u64>() + 1;
        // Some backends count nothing, and say 0.
        let tokens = signed("/usage/completion_tokens").and_then(Value::as_u64);
        let tokens = tokens.filter(|tokens| *tokens > 0);
        // Anything can be streamed at once, so only what the node then signed is a first token.
        let is_signed = |first: &&FirstWords| {
            !first.text.is_empty() && texts.iter().any(|text| text.starts_with(&first.text))
        };
        Self {
            model: model.map(Box::new),
            first_token_us: first_words.filter(is_signed).map(|first| first.after_us),
            tokens: tokens.map(|tokens| tokens.min(most_tokens)),
            is_cut: signed("/truncated").is_some_and(|is_cut| is_cut == true)
                || signed("/finish_reason").is_some_and(|reason| reason == "length"),
        }
    }
}
