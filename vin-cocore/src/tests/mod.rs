//! Tests that span modules: on records signed here, and on co/core's own vectors.

mod chain;
mod chat;
mod countersignature;
mod exchange;
mod hardware;
mod optional;
mod records;
// Other crates link to this file, and export it.
#[allow(unreachable_pub)]
mod signer;
mod vectors;

use serde_json::Value;

use crate::{RecordSet, Report, Severity, Verifier};

fn verify(verifier: &Verifier, evidence: &Value, at: u64) -> Report {
    verifier.verify_set(&RecordSet::from_json(evidence).unwrap(), at)
}

fn codes(report: &Report, severity: Severity) -> Vec<&str> {
    report
        .findings
        .iter()
        .filter(|finding| finding.severity == severity)
        .map(|finding| &*finding.code)
        .collect()
}
