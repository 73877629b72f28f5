//! The link from the node key to a measured runtime.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD_INDIFFERENT as BASE64URL;
use vin_core::{Bundle, Digest, Failure, Verdict, link, reason};
use vin_tee::{Expected, Status, Trust};

#[derive(Debug)]
pub(crate) struct Attestations {
    pub(crate) trust: Option<Trust>,
    reports: vin_tee::Verifier,
}

/// Why the link does not pass.
#[derive(Debug, PartialEq)]
enum Obstacle {
    Invalid(String),
    Unknown(String),
}

impl Attestations {
    pub(crate) fn new(trust: Option<Trust>) -> Self {
        Self { trust, reports: vin_tee::Verifier::default() }
    }

    /// Called only for a receipt whose signature holds.
    pub(crate) fn check(&self, bundle: &Bundle, now: u64, verdict: &mut Verdict) {
        let outcome = match bundle.receipt.attestation("type") {
            None | Some("none") => return,
            Some("dstack") => self.check_dstack(bundle, now),
            Some(_) => Err(Obstacle::Unknown(
                "the receipt names a type that this release cannot check".to_owned(),
            )),
        };
        let result = match outcome {
            Ok(()) => Ok(()),
            Err(Obstacle::Invalid(cause)) => Err(Failure::new(reason::ATTESTATION_INVALID, cause)),
            Err(Obstacle::Unknown(cause)) => return verdict.note(format!("attestation: {cause}")),
        };
        verdict.record(link::ATTESTATION, result);
    }

    fn check_dstack(&self, bundle: &Bundle, now: u64) -> Result<(), Obstacle> {
        let receipt = &bundle.receipt;
        let invalid = |cause: &str| Obstacle::Invalid(cause.to_owned());
        let named = receipt.attestation("report_hash").and_then(|hash| hash.parse::<Digest>().ok());
        let Some(embedded) = bundle.proof("attestation_report") else {
            let hint =
                named.map(|hash| format!("; the node serves it at /v1/attestation?hash={hash}"));
            return Err(Obstacle::Unknown(format!(
                "the bundle holds no report{}",
                hint.unwrap_or_default()
            )));
        };
        let report = embedded.as_str().and_then(|text| BASE64URL.decode(text).ok());
        let report =
            report.ok_or_else(|| invalid("proof_bundle.attestation_report is not base64url"))?;
        if named != Some(Digest::of(&report)) {
            return Err(invalid(
                "the embedded report is not the one that the receipt's report_hash names",
            ));
        }
        let expected = Expected::new(receipt.node_key().as_bytes(), now).trust(self.trust.as_ref());
        let found = self.reports.verify(&report, &expected);
        let obstacle = found
            .obstacle()
            .map(|check| (check.status, format!("{}: {}", check.name, check.detail)));
        conclude(obstacle, found.measurement(), receipt.attestation("measurement"))
    }
}

fn conclude(
    obstacle: Option<(Status, String)>,
    verified: Option<&str>,
    claimed: Option<&str>,
) -> Result<(), Obstacle> {
    match (obstacle, verified.zip(claimed)) {
        (Some((Status::Fail, cause)), _) => Err(Obstacle::Invalid(cause)),
        (_, Some((verified, claimed))) if verified != claimed => Err(Obstacle::Invalid(format!(
            "the receipt's measurement is not the verified compose hash, {verified}"
        ))),
        (Some((_, cause)), _) => Err(Obstacle::Unknown(cause)),
        (None, _) => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_report_that_passes_every_check_passes() {
        let with = |status| conclude(Some((status, "why".to_owned())), Some("aa"), Some("aa"));
        assert_eq!(with(Status::Fail), Err(Obstacle::Invalid("why".to_owned())));
        assert_eq!(with(Status::NotChecked), Err(Obstacle::Unknown("why".to_owned())));
        assert_eq!(conclude(None, Some("aa"), Some("aa")), Ok(()));
    }

    #[test]
    fn a_false_measurement_fails_with_or_without_a_trust_file() {
        for obstacle in [None, Some((Status::NotChecked, "unpinned".to_owned()))] {
            assert!(matches!(
                conclude(obstacle, Some("aa"), Some("bb")),
                Err(Obstacle::Invalid(_))
            ));
        }
    }
}
