//! The link from the node key to a measured runtime.

use vin_core::{Bundle, Verdict};
use vin_tee::Trust;

#[derive(Debug)]
pub(crate) struct Attestations(#[allow(dead_code)] Option<Trust>);

impl Attestations {
    pub(crate) fn new(trust: Option<Trust>) -> Self {
        Self(trust)
    }

    /// Called only for a receipt whose signature holds.
    pub(crate) fn check(&self, _: &Bundle, _now: u64, _: &mut Verdict) {}
}
