//! The links from a co/core provider's signed records to the bundle.

use vin_core::{Bundle, Provenance, Verdict};
use vin_policies::Job;

pub(crate) const CHECKS: &[&str] = &["provider"];

/// `provenance` is given only if it is verified, and `job` only if its prompt is the one that the provenance names.
pub(crate) fn check(_: &Bundle, _: Option<&Provenance>, _: Option<&Job>, _now: u64, _: &mut Verdict) {}
