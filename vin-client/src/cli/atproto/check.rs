//! One verdict from a record's attestations and the Ed25519 signature inside it.

use std::process::ExitCode;

use anyhow::Result;
use serde::Serialize;
use serde_json::Value;
use vin_atproto::{AtUri, Attestation, Did, Encoding, Evidence, Signed};
use vin_cli_support::{output, verdict};
use vin_core::posw::Score;
use vin_core::{Check, Failure, NodeKey, Receipt, Verdict, link, reason};
use vin_verify::Verifier;

/// The link that the author's signed repository holds the record.
pub(super) const REPOSITORY: &str = "repository";

/// Beside these there is `signatures.N` for each attestation.
pub(super) const CHECKS: [&str; 7] =
    [link::SCHEMA, REPOSITORY, link::SIGNATURE, link::SIGNER, link::TEXT, link::TIME, "attestors"];

/// What the user demands, beside the record holding together.
pub(super) struct Expected<'a> {
    pub(super) signer: Option<NodeKey>,
    pub(super) text: Option<&'a str>,
    pub(super) now: Option<u64>,
    pub(super) online: bool,
    /// The proofs that the user, rather than the file, asks for.
    pub(super) endorsements: &'a [AtUri],
    /// Whose DID documents the user gave.
    pub(super) pinned: &'a [Did],
}

impl Expected<'_> {
    /// Whether a DID's document came from elsewhere than the file, whose author could have made it up.
    fn knows(&self, did: &Did) -> bool {
        self.online || self.pinned.contains(did)
    }
}

/// The verdict, and as JSON what a program needs to decide whom it trusts.
#[derive(Serialize)]
pub(super) struct Findings<'a> {
    #[serde(flatten)]
    pub(super) verdict: Verdict,
    repository: &'a Did,
    #[serde(skip_serializing_if = "Option::is_none")]
    uri: Option<&'a AtUri>,
    signatures: Vec<Attestation>,
    /// The score or receipt as it was signed.
    #[serde(skip_serializing_if = "Option::is_none")]
    signed: Option<Value>,
    #[serde(skip)]
    claims: Vec<(String, String)>,
}

impl<'a> Findings<'a> {
    pub(super) fn of(evidence: &'a Evidence, expected: &Expected<'_>) -> Self {
        let report = evidence.verify();
        let (repository, uri) = (&evidence.repository, evidence.uri.as_ref());
        let signed = Signed::from_record(&evidence.record);
        let applies = |check: &&str| match *check {
            "attestors" => report.attestations.iter().any(|attestation| attestation.remote),
            link::SIGNATURE | link::SIGNER | link::TIME => signed != Ok(None),
            link::TEXT => matches!(signed, Ok(Some(Signed::Receipt(_)))),
            _ => true,
        };
        let verdict = Verdict::new(&CHECKS.into_iter().filter(applies).collect::<Vec<_>>());
        let mut findings = Self {
            verdict,
            repository,
            uri,
            signatures: Vec::new(),
            signed: None,
            claims: Vec::new(),
        };
        findings.verdict.record(link::SCHEMA, outcome(report.fault.as_ref()));
        let place = uri.map_or_else(
            || "it".to_owned(),
            |uri| format!("it as {}/{}", uri.collection(), uri.rkey()),
        );
        findings.claim(REPOSITORY, format!("a commit signed by {repository} holds {place}"));
        if let Some(inclusion) =
            report.inclusion.filter(|found| found.is_err() || expected.knows(repository))
        {
            findings.verdict.record(REPOSITORY, outcome(inclusion.as_ref().err()));
        }
        for (index, attestation) in report.attestations.iter().enumerate() {
            findings.add_attestation(&format!("signatures.{index}"), attestation, expected);
        }
        findings.signatures = report.attestations;
        findings.add_attestors(&evidence.endorsements, expected);
        if let Err(error) =
            signed.map_err(Into::into).and_then(|signed| findings.add_signed(signed, expected))
        {
            findings.verdict.record::<()>(
                link::SCHEMA,
                Err(Failure::new(reason::SCHEMA_INVALID, error.to_string())),
            );
        }
        if expected.text.is_some() && findings.verdict.check(link::TEXT) == Check::NotChecked {
            findings
                .verdict
                .note("text: only a receipt commits to a text, and this record holds none");
        }
        let demands =
            [(link::SIGNER, expected.signer.is_some()), (link::TEXT, expected.text.is_some())];
        for (check, _) in demands.into_iter().filter(|(_, demanded)| *demanded) {
            findings.verdict.require(check);
        }
        if !evidence.did_documents.keys().all(|did| expected.knows(did)) {
            let advice = "verify the at:// URI, or pin each with --did-document";
            findings.verdict.note(format!("the file's own DID documents prove nothing; {advice}"));
        }
        if !expected.online && findings.signatures.iter().any(|attestation| attestation.remote) {
            findings.verdict.note("a file cannot show that a proof has not been withdrawn since");
        }
        findings
    }

    fn add_attestation(&mut self, name: &str, attestation: &Attestation, expected: &Expected<'_>) {
        let is_unknown = |did: &Did| !did.as_str().starts_with("did:key:") && !expected.knows(did);
        let mut claim = match (&attestation.proof, &attestation.key) {
            (Some(proof), _) if attestation.attached => format!("remote: {proof}"),
            (Some(proof), _) => format!("remote, not listed in the record: {proof}"),
            (None, Some(key)) if attestation.signer.as_ref().is_some_and(is_unknown) => {
                format!("inline: {key}, by the file's own word")
            }
            (None, Some(key)) => format!("inline: {key}"),
            (None, None) => "a malformed entry".to_owned(),
        };
        claim.extend(attestation.failure.as_ref().map(|failure| format!(" ({})", failure.reason)));
        self.claim(name, claim);
        self.verdict.record(name.to_owned(), outcome(attestation.failure.as_ref()));
        if attestation.encoding == Some(Encoding::JsonLiteral) {
            self.verdict.note(format!(
                "{name} holds only with $bytes and $link hashed as plain maps, as some signers do"
            ));
        }
    }

    /// A proof record has no signature of its own: only a repository proof shows who wrote it.
    fn add_attestors(&mut self, demanded: &[AtUri], expected: &Expected<'_>) {
        self.claim("attestors", "each proof is in a commit signed by its attestor".to_owned());
        let remote = || self.signatures.iter().filter(|attestation| attestation.remote);
        let is_shown = |one: &Attestation| {
            one.revision.is_some() && one.signer.as_ref().is_some_and(|did| expected.knows(did))
        };
        let falls_short = |one: &Attestation| {
            let is_among =
                |proofs: &[AtUri]| one.proof.as_ref().is_some_and(|uri| proofs.contains(uri));
            (is_among(demanded) && one.revision.is_none())
                || (is_among(expected.endorsements) && !is_shown(one))
        };
        if remote().next().is_some() && remote().all(is_shown) {
            self.verdict.record("attestors", Ok(()));
        } else if remote().any(|one| one.failure.is_none() && falls_short(one)) {
            self.verdict.require("attestors");
        }
    }

    fn add_signed(&mut self, signed: Option<Signed>, expected: &Expected<'_>) -> Result<()> {
        let (json, key, signature, time, text) = match signed {
            Some(Signed::Score(json)) => {
                let score = Score::from_value(json.clone())?;
                self.claim(
                    link::SIGNATURE,
                    format!("the key that it names signed the score of round {}", score.round_id()),
                );
                let time = expected.now.map(|now| score.check_time(now));
                (json, score.orchestrator_key(), score.check_signature(), time, None)
            }
            Some(Signed::Receipt(json)) => {
                let receipt = Receipt::from_value(json.clone())?;
                self.claim(
                    link::SIGNATURE,
                    "the key that it names signed the receipt inside".to_owned(),
                );
                let time = expected.now.map(|now| receipt.check_time(now));
                let text = expected.text.map(|text| Verifier::check_pasted_text(&receipt, text));
                (json, receipt.node_key(), receipt.check_signature(), time, text)
            }
            _ => {
                self.verdict.note(
                    "it holds no VIN score or receipt, so only its attestations were checked",
                );
                return Ok(());
            }
        };
        self.signed =
            self.verdict.record_signature(signature, key, expected.signer).then_some(json);
        self.claim(link::TEXT, "the receipt commits to this text".to_owned());
        for (check, result) in [(link::TEXT, text), (link::TIME, time)] {
            result.and_then(|result| self.verdict.record(check, result));
        }
        Ok(())
    }

    fn claim(&mut self, check: &str, words: String) {
        self.claims.push((check.to_owned(), words));
    }

    /// Prints the verdict. If only servers that could not be asked stand against the record, it is exit code 2.
    pub(super) fn print(&self, json: bool) -> Result<ExitCode> {
        let claims: Vec<_> =
            self.claims.iter().map(|(check, words)| (check.as_str(), words.as_str())).collect();
        if json {
            output::json(self)
        } else {
            output::line(&verdict::render(&self.verdict, &claims))
        }?;
        let failures =
            self.signatures.iter().filter_map(|attestation| attestation.failure.as_ref());
        let unasked = failures.filter(|failure| failure.reason == "unavailable").count();
        let failed = self.verdict.checks().filter(|(_, check)| *check == Check::Fail).count();
        Ok(if failed > 0 && failed == unasked {
            ExitCode::from(2)
        } else {
            verdict::exit_code(self.verdict.is_valid())
        })
    }
}

fn outcome(failure: Option<&vin_atproto::Failure>) -> Result<(), Failure> {
    failure.map_or(Ok(()), |failure| Err(Failure::new(failure.reason, &failure.detail)))
}
