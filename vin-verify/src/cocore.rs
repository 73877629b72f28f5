//! The links from a co/core provider's signed records to the bundle.

use serde_json::{Value, json};
use vin_chat::upstream::{text_for, whole_message};
use vin_cocore::{ChatRequest, Evidence, Outcome, Report, Severity};
use vin_core::{Bundle, Digest, Failure, Provenance, Verdict, clean_text, reason};
use vin_policies::Job;

const PROVIDER: &str = "provider";
const PROMPT: &str = "provider_prompt";
const ANSWER: &str = "provider_answer";
const IDENTITY: &str = "provider_identity";
pub(crate) const CHECKS: &[&str] = &[PROVIDER, PROMPT, ANSWER, IDENTITY];

/// The backend's name, and its key in `proof_bundle` and in the provenance's details.
const COCORE: &str = "cocore";

/// `provenance` is given only if it is verified, and `job` only if its prompt is the one that the provenance names.
pub(crate) fn check(
    bundle: &Bundle,
    provenance: Option<&Provenance>,
    job: Option<&Job>,
    verifier: &vin_cocore::Verifier,
    verdict: &mut Verdict,
) {
    let promised = provenance
        .is_some_and(|stated| stated.backend == COCORE || stated.details.contains_key(COCORE));
    if !promised && bundle.proof(COCORE).is_none() {
        return;
    }
    let (carried, evidence) = match read(bundle) {
        Ok(read) => read,
        Err(failure) => return fail(verdict, PROVIDER, failure),
    };
    // The records are history: they are judged as of when the work ended, which must be before the receipt was signed.
    let at = evidence.completed_at().unwrap_or(u64::MAX).min(bundle.receipt.iat());
    let report = verifier.verify(&evidence, at);
    let mut links =
        vec![(PROMPT, prompt(bundle, job, &evidence)), (ANSWER, answer(bundle, job, &evidence))];
    links
        .push((IDENTITY, Ok(report.outcome(vin_cocore::Check::ProviderIdentity) == Outcome::Pass)));
    let binding = binding(provenance, carried, &evidence, &report);

    // The binding breaks whatever was changed, so it comes last and a more telling failure is the reason.
    for finding in report.findings.iter().filter(|finding| finding.severity == Severity::Error) {
        let detail = format!("co/core records ({}): {}", finding.code, finding.message);
        match finding.check {
            vin_cocore::Check::Input => {
                fail(verdict, PROMPT, Failure::new(reason::PROMPT_MISMATCH, detail))
            }
            vin_cocore::Check::Output => {
                fail(verdict, ANSWER, Failure::new(reason::OUTPUT_HASH_MISMATCH, detail))
            }
            vin_cocore::Check::ProviderIdentity => fail(verdict, IDENTITY, invalid(detail)),
            _ => fail(verdict, PROVIDER, invalid(detail)),
        }
    }
    let sound = report.is_valid() && binding.is_ok();
    for (name, result) in links {
        // A match with records that do not hold shows nothing.
        if result.as_ref().map_or(true, |checked| *checked && sound) {
            verdict.record(name, result);
        }
    }
    if sound || binding.is_err() {
        verdict.record(PROVIDER, binding);
    }
    if sound {
        add_notes(&evidence, &report, verdict);
    }
}

fn read(bundle: &Bundle) -> Result<(&Value, Evidence), Failure> {
    let missing = || {
        invalid(
            "the node signed that co/core records come with this text; proof_bundle.cocore is missing",
        )
    };
    let carried = bundle.proof(COCORE).ok_or_else(missing)?;
    let evidence = Evidence::from_json(carried)
        .map_err(|cause| invalid(format!("proof_bundle.cocore: {cause}")))?;
    Ok((carried, evidence))
}

/// Whether the provider was given this request's prompt, salted for this receipt. `false` if the policy is unknown.
fn prompt(bundle: &Bundle, job: Option<&Job>, evidence: &Evidence) -> Result<bool, Failure> {
    let turns = job
        .iter()
        .flat_map(|job| job.prompt.messages())
        .map(|turn| (turn.role, turn.content.as_str()));
    // Neither the model nor the token limit is part of the input.
    let expected = ChatRequest::salted(COCORE, &bundle.receipt.nonce().to_string(), turns, 1);
    let holds =
        expected.ok().zip(evidence.input.as_ref()).is_some_and(|(expected, input)| match job {
            Some(_) => input == expected.input(),
            None => input.starts_with(expected.input()),
        });
    let detail = || {
        "the co/core provider was given another prompt than this request and receipt make"
            .to_owned()
    };
    Failure::unless(holds, reason::PROMPT_MISMATCH, detail).map(|()| job.is_some())
}

/// Whether the text is the provider's answer, cleaned as the policy says. `false` if it was cut and
/// the policy's limit is unknown.
fn answer(bundle: &Bundle, job: Option<&Job>, evidence: &Evidence) -> Result<bool, Failure> {
    let Bundle { request, output, .. } = bundle;
    let detail = "the text is not the answer that the co/core provider signed";
    let mismatch = || Failure::new(reason::OUTPUT_HASH_MISMATCH, detail);
    let raw = evidence.output.as_deref().ok_or_else(mismatch)?;
    let message = whole_message(raw, evidence.reasoning.as_deref());
    if request.policy_id() == vin_policies::CHAT {
        let signed = message.into_output();
        let is_same = signed.text == output.text && signed.clean_text == output.clean_text;
        return is_same.then_some(true).ok_or_else(mismatch);
    }
    // Earlier releases left the reasoning in.
    let texts = [&text_for(request.action_type(), &message.content), raw];
    let cleaned = texts.map(|text| clean_text(text, job.map_or(usize::MAX, |job| job.max_chars)));
    if cleaned.contains(&output.clean_text) {
        return Ok(true);
    }
    let may_be_cut =
        job.is_none() && cleaned.iter().any(|text| text.starts_with(&output.clean_text));
    may_be_cut.then_some(false).ok_or_else(mismatch)
}

/// That the node signed for exactly this evidence, and says of it only what the provider did.
fn binding(
    stated: Option<&Provenance>,
    carried: &Value,
    evidence: &Evidence,
    report: &Report,
) -> Result<(), Failure> {
    let stated = stated
        .ok_or_else(|| invalid("no valid provenance ties the co/core records to this receipt"))?;
    let receipt = &evidence.records.receipt;
    let expected = [
        ("receipt_uri", json!(receipt.uri)),
        ("receipt_cid", json!(receipt.cid)),
        ("evidence_hash", Digest::of_json(carried).into()),
    ];
    let signed = |name| stated.details.get(COCORE)?.get(name);
    if let Some((name, _)) = expected.iter().find(|(name, value)| signed(name) != Some(value)) {
        return Err(invalid(format!(
            "proof_bundle.cocore is not what the node signed for: its {name} differs"
        )));
    }
    if report.work.as_ref().is_some_and(|work| work.model != stated.model) {
        return Err(invalid("the node names another model than the co/core provider signed for"));
    }
    let counts =
        stated.usage.map(|usage| (usage.prompt_tokens.into(), usage.completion_tokens.into()));
    if counts
        .zip(report.work.as_ref())
        .is_some_and(|(counts, work)| counts != (work.tokens_in, work.tokens_out))
    {
        return Err(invalid("the node names other token counts than the co/core provider signed"));
    }
    let limit = stated.params.get("max_tokens");
    if limit.is_some() && limit != evidence.records.job.value.get("maxTokensOut") {
        return Err(invalid("the node names another max_tokens than the co/core job has"));
    }
    Ok(())
}

fn add_notes(evidence: &Evidence, report: &Report, verdict: &mut Verdict) {
    if let Some(work) = &report.work {
        let (level, tier) = (work.appraisal.trust_level, work.appraisal.tier);
        verdict.note(format!(
            "provider: the records name {}; by their evidence it is {level} and {tier}",
            work.provider
        ));
    }
    if report.outcome(vin_cocore::Check::ProviderIdentity) != Outcome::Pass {
        verdict.note(format!(
            "{IDENTITY}: whose key signed is the node's word, not proof, as is any DID document in the bundle; \
             `vin cocore verify {}` asks the provider's own repository",
            evidence.records.receipt.uri
        ));
    }
    for finding in report
        .findings
        .iter()
        .filter(|finding| finding.check != vin_cocore::Check::ProviderIdentity)
    {
        verdict.note(format!("provider ({}): {}", finding.code, finding.message));
    }
}

fn invalid(detail: impl Into<String>) -> Failure {
    Failure::new("provider_invalid", detail)
}

fn fail(verdict: &mut Verdict, name: &'static str, failure: Failure) {
    verdict.record::<()>(name, Err(failure));
}
