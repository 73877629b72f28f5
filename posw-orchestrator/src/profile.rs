//! What a round learns of a node beside its score: its model, its speed and its payee.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use vin_chat::Message;
use vin_core::{Bundle, Check, Digest};
use vin_support::text::excerpt;
use vin_x402::Address;

use crate::affiliation::Affiliation;
use crate::burst::Burst;
use crate::evidence::FirstWords;
use crate::judge::Outcome;
use crate::stats::{median, per_second};

const MODEL_CHARS: usize = 100;

/// Members of a result. Each is null where nothing measures it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Profile {
    /// The one that was checked, or else the first that the node signed.
    pub(crate) model: Option<String>,
    /// Whether another valid answer signs another model, or none.
    pub(crate) model_varies: bool,
    pub(crate) model_check: Check,
    pub(crate) model_detail: Option<String>,
    pub(crate) model_margin: Option<f64>,
    pub(crate) first_token_p50_us: Option<u64>,
    /// Over the whole of each call, since a node chooses when it begins to stream.
    pub(crate) tokens_per_second: Option<f64>,
    pub(crate) burst: Option<Box<Burst>>,
    /// The first that the node named.
    pub(crate) payee: Option<Address>,
    pub(crate) group: Option<Affiliation>,
    /// Of the model in the first valid answer, which may sign none.
    #[serde(skip)]
    first_model: Option<Option<Digest>>,
}

/// What one answer with a valid receipt shows.
#[derive(Clone, Debug, Default)]
pub(crate) struct Sample {
    model: Option<Box<Model>>,
    first_token_us: Option<u64>,
    /// The node's count of the tokens written, as far as the signed text bears it out.
    pub(crate) tokens: Option<u64>,
    pub(crate) is_cut: bool,
}

#[derive(Clone, Debug)]
struct Model {
    shown: String,
    /// Names may differ only beyond what is shown.
    hash: Digest,
}

impl Profile {
    pub(crate) fn of(outcomes: &[Outcome]) -> Self {
        let first_tokens = outcomes.iter().filter_map(|it| it.sample.first_token_us);
        let counted = || outcomes.iter().filter_map(|it| it.sample.tokens.zip(it.latency_us));
        let tokens = counted().map(|(tokens, _)| tokens).sum();
        let micros = counted().map(|(_, micros)| micros).fold(0, u64::saturating_add);
        let mut profile = Self {
            model: None,
            model_varies: false,
            model_check: Check::NotChecked,
            model_detail: None,
            model_margin: None,
            first_token_p50_us: median(first_tokens.collect()),
            tokens_per_second: per_second(tokens, micros),
            burst: None,
            payee: outcomes.iter().find_map(|outcome| outcome.payee),
            group: None,
            first_model: None,
        };
        profile.add_models(outcomes);
        profile
    }

    pub(crate) fn add_models(&mut self, outcomes: &[Outcome]) {
        for outcome in outcomes.iter().filter(|outcome| outcome.valid) {
            let model = outcome.sample.model.as_deref();
            let hash = model.map(|model| model.hash);
            self.model_varies |= *self.first_model.get_or_insert(hash) != hash;
            if self.model.is_none() {
                self.model = model.map(|model| model.shown.clone());
            }
        }
    }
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
