//! What a round learns of a node beside its score: its model, its speed and its payee.

use serde::{Deserialize, Serialize};
use vin_core::{Check, Digest};
use vin_x402::Address;

use crate::affiliation::Affiliation;
use crate::burst::Burst;
use crate::outcome::Outcome;
use crate::stats::{median, per_second};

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
