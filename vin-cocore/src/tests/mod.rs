//! Tests that span modules: on records signed here, and on co/core's own vectors.

mod chat;
mod hardware;
mod records;
mod signer;
mod vectors;

use serde_json::Value;

use crate::{Evidence, Report, Severity, Verifier};

fn verify(verifier: &Verifier, evidence: &Value, at: u64) -> Report {
    verifier.verify(&Evidence::from_json(evidence).unwrap(), at)
}

fn codes(report: &Report, severity: Severity) -> Vec<&str> {
    report
        .findings
        .iter()
        .filter(|finding| finding.severity == severity)
        .map(|finding| &*finding.code)
        .collect()
}
