//! One node's offer of a model, judged for one call.

use std::sync::Arc;

use vin_core::Check;

use super::demands::Exclusion;
use super::node::{Node, Offer};

/// One node's offer of a model, judged for one call.
#[derive(Clone)]
pub(crate) struct Candidate {
    pub(crate) node: Arc<Node>,
    pub(crate) offer: Arc<Offer>,
    pub(crate) exclusion: Option<Exclusion>,
    /// Whether it has just failed, and so comes last.
    pub(crate) is_cooling_down: bool,
    /// Its chance in the draw.
    pub(crate) share: f64,
}

impl Candidate {
    pub(crate) fn model_check(&self, now: u64) -> Check {
        self.offer.rating(now).map_or(Check::NotChecked, |rating| rating.model_check)
    }
}
