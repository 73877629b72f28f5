//! Computing a round's score again from its folder alone.

mod replay;
mod rescore;

use std::fs::File;
use std::io::{BufReader, ErrorKind};
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use serde::Deserialize;
use serde_json::Value;
use vin_cli_support::input::read_value;
use vin_core::json::canonical;
use vin_core::posw::Score;
use vin_core::{Check, Digest, Failure, NodeKey, Verdict, link, reason};
use vin_support::files::read_text;
use vin_support::text::excerpt;

use self::replay::Reader;
pub(crate) use self::rescore::rescore;
use crate::challenge::Grader;
use crate::folder::{EVIDENCE, Folder, REPORT, RESULTS, ROUND, SCORE};
use crate::judge::Judge;
use crate::node_result::NodeResult;
use crate::plan::Plan;
use crate::rules::FORMAT;
use crate::summary::Summary;

/// Each link, and what it says when it passes.
pub(crate) const LINKS: [(&str, &str); 11] = [
    (link::SIGNATURE, "the score is as its signer made it"),
    (link::SIGNER, "the signer is the orchestrator that you expect"),
    ("round", "the tasks, the node list and the rules are those that the score signs"),
    ("seed", "the evidence reveals the seed that the round commits to"),
    ("challenges", "every request is the one that the seed gives, and no node or task is missing"),
    ("evidence", "the evidence is what the score signs"),
    ("results", "verifying each receipt and grading each answer again gives nodes.json"),
    ("figures", "every figure of the score follows from those results"),
    ("report", "report.html is unchanged since the score was signed"),
    (link::MODEL, "your own reference gives the same verdicts on which model ran"),
    ("testimony", "times, missing answers, keys seen at /health, prices, payees and payments sent"),
];

/// The links that depend on which receipts count.
const REST_ON_RECEIPTS: [&str; 3] = ["challenges", "results", "figures"];

/// Members of a score that the evidence does not give.
const NOT_DERIVED: [&str; 5] =
    ["schema", "valid_until", "report_hash", "orchestrator_pubkey", "sig"];

/// An audit of one round's folder. It uses no network and no clock.
#[derive(Clone, Debug)]
#[must_use]
pub struct Audit {
    folder: Folder,
    signer: Option<NodeKey>,
    trust: Option<String>,
    require_attestation: bool,
    keeps_answers: bool,
}

/// What an audit found.
pub(crate) struct Audited {
    pub(crate) verdict: Verdict,
    /// The very score that it is about.
    pub(crate) score: Value,
    /// Empty unless it holds.
    pub(crate) results: Vec<NodeResult>,
}

/// A folder that could not be read, so that there is no verdict.
#[derive(Debug, thiserror::Error)]
#[error("{0:#}")]
pub struct AuditError(anyhow::Error);

impl Audit {
    /// An audit under the rules that the round itself states.
    pub fn of(folder: impl Into<PathBuf>) -> Self {
        Self {
            folder: Folder(folder.into()),
            signer: None,
            trust: None,
            require_attestation: false,
            keeps_answers: false,
        }
    }

    /// Anyone can sign a score, so give the orchestrator's key that you expect.
    pub fn signed_by(self, orchestrator: NodeKey) -> Self {
        Self { signer: Some(orchestrator), ..self }
    }

    /// The figures must also hold under the trust file with this text, in place of the round's.
    pub fn trusting(self, trust: impl Into<String>) -> Self {
        Self { trust: Some(trust.into()), ..self }
    }

    /// The figures must also hold when only attested receipts count.
    pub fn requiring_attestation(self) -> Self {
        Self { require_attestation: true, ..self }
    }

    /// Verifies every receipt, grades every answer and computes every figure again, on all cores.
    pub fn run(&self) -> Result<Verdict, AuditError> {
        self.in_full().map(|audited| audited.verdict).map_err(AuditError)
    }

    /// Whether the results keep the answers that [`rescore()`] needs.
    pub(crate) fn keeping_answers(self, keeps_answers: bool) -> Self {
        Self { keeps_answers, ..self }
    }

    pub(crate) fn in_full(&self) -> Result<Audited> {
        let audited = self.once()?;
        let has_own_rules = self.trust.is_some() || self.require_attestation;
        let has_failed = |name: &&str| audited.verdict.check(name) == Check::Fail;
        if !(has_own_rules && REST_ON_RECEIPTS.iter().any(has_failed)) {
            return Ok(audited);
        }
        // Other rules change which receipts count, and so which tasks were due. Only the round's
        // own rules can tell that from a round that was changed.
        let mut as_stated =
            Self { trust: None, require_attestation: false, ..self.clone() }.once()?;
        if as_stated.verdict.is_valid() {
            let detail = "the round holds under its own attestation rules, \
                          but other receipts count under yours";
            as_stated
                .verdict
                .record::<()>("results", Err(Failure::new("results_mismatch", detail)));
            as_stated.results.clear();
        }
        Ok(as_stated)
    }

    fn once(&self) -> Result<Audited> {
        let [score, round] = [SCORE, ROUND].map(|name| read_value(&self.folder.file(name)));
        let (score, round, results) = (score?, round?, read_text(&self.folder.file(RESULTS))?);
        if let Some(format) =
            round.get("format").and_then(Value::as_u64).filter(|format| *format > FORMAT)
        {
            bail!("this round has format {format}, which needs a newer release");
        }
        if round.get("format").is_some_and(|format| format == FORMAT)
            && let Some(grader @ Value::String(name)) = round.get("grader")
            && Grader::deserialize(grader).is_err()
        {
            bail!("this round has the grader {:?}, which needs a newer release", excerpt(name, 40));
        }
        let path = self.folder.file(EVIDENCE);
        let evidence = File::open(&path).with_context(|| path.display().to_string())?;
        let mut verdict = Verdict::new(&LINKS.map(|(name, _)| name));
        let results = self.check(&score, round, &results, evidence, &mut verdict);
        let has_margins = results.iter().flatten().any(|it| it.model_check() != Check::NotChecked);
        if has_margins && !self.keeps_answers {
            verdict.note(
                "model: without --reference, the verdicts on which model ran are testimony too",
            );
        }
        if results.is_some() {
            verdict
                .note("testimony is the orchestrator's word: latency figures are computed again from what it recorded");
        }
        Ok(Audited { verdict, score, results: results.unwrap_or_default() })
    }

    /// Stops at the first link that fails, since the later ones rest on it.
    fn check(
        &self,
        score: &Value,
        round: Value,
        results: &str,
        evidence: File,
        verdict: &mut Verdict,
    ) -> Option<Vec<NodeResult>> {
        let signed = Score::from_value(score.clone());
        let signed =
            signed.map_err(|error| Failure::new(reason::SCHEMA_INVALID, error.to_string()));
        let signed = verdict.record(link::SIGNATURE, signed)?;
        verdict
            .record_signature(signed.check_signature(), signed.orchestrator_key(), self.signer)
            .then_some(())?;

        let (plan, verifier) = link(verdict, "round", ROUND, || {
            let plan = Plan::read(round)?;
            signs(score, "round_hash", plan.hash)?;
            let mut attestation = plan.rules.attestation.clone();
            attestation.required |= self.require_attestation;
            attestation.trust = self.trust.clone().or(attestation.trust);
            Ok((plan, attestation.verifier()?))
        })?;
        let mut reader = Reader::new(BufReader::with_capacity(1 << 18, evidence));
        let seed = link(verdict, "seed", EVIDENCE, || {
            let seed = reader.seed()?;
            ensure!(
                seed.commitment() == plan.rules.seed_commitment,
                "its seed is not the one the round commits to"
            );
            Ok(seed)
        })?;
        let judge = Judge { plan, seed, verifier, keeps_claims: self.keeps_answers };
        let groups = link(verdict, "challenges", EVIDENCE, || reader.replay(&judge))?;
        link(verdict, "evidence", EVIDENCE, || {
            signs(score, "evidence_hash", reader.fingerprint.hash())
        })?;
        let summary = link(verdict, "results", RESULTS, || {
            let summary = Summary::of(&judge.plan, groups, &reader.fingerprint)?;
            compare_results(results, &summary).map(|()| summary)
        })?;
        link(verdict, "figures", SCORE, || {
            let members = score
                .as_object()
                .into_iter()
                .flatten()
                .filter(|(key, _)| !NOT_DERIVED.contains(&key.as_str()));
            let stated = members.map(|(key, value)| (key.clone(), value.clone())).collect();
            compare("", &stated, &serde_json::to_value(&summary.figures)?)
        })?;
        match std::fs::read(self.folder.file(REPORT)) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                verdict.note(format!("report: the round has no {REPORT}"));
                Some(())
            }
            page => {
                link(verdict, "report", REPORT, || signs(score, "report_hash", Digest::of(page?)))
            }
        }?;
        Some(summary.results)
    }
}

fn link<T>(
    verdict: &mut Verdict,
    name: &'static str,
    file: &str,
    check: impl FnOnce() -> Result<T>,
) -> Option<T> {
    verdict.record(
        name,
        check().map_err(|error| {
            Failure::new(format!("{name}_mismatch"), format!("{file}: {error:#}"))
        }),
    )
}

fn signs(score: &Value, member: &str, hash: Digest) -> Result<()> {
    ensure!(
        score.get(member) == Some(&hash.into()),
        "it was changed: its hash is not the score's {member}"
    );
    Ok(())
}

fn compare_results(text: &str, summary: &Summary) -> Result<()> {
    if text == summary.results_file()? {
        return Ok(());
    }
    let Value::Array(stated) = vin_core::json::parse(text.as_bytes())? else {
        bail!("it is not an array")
    };
    let (found, listed) = (stated.len(), summary.results.len());
    ensure!(found == listed, "it has {found} results, and the round lists {listed} URLs");
    stated.iter().zip(&summary.results).try_for_each(|(stated, derived)| {
        compare("", stated, &serde_json::to_value(derived)?)
            .with_context(|| format!("the result of {}", derived.url))
    })
}

/// Names the first member that differs.
fn compare(name: &str, stated: &Value, derived: &Value) -> Result<()> {
    if let (Value::Object(one), Value::Object(other)) = (stated, derived) {
        for key in other.keys().chain(one.keys()) {
            let [stated, derived] =
                [one, other].map(|members| members.get(key).unwrap_or(&Value::Null));
            compare(format!("{name}.{key}").trim_start_matches('.'), stated, derived)?;
        }
    }
    let shown = |value: &Value| excerpt(&value.to_string(), 160);
    let same = canonical(stated) == canonical(derived);
    ensure!(same, "{name} is {}, but the evidence gives {}", shown(stated), shown(derived));
    Ok(())
}
