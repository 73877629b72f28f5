//! The links from a co/core provider's signed records to the bundle.

use serde_json::{Value, json};
use vin_chat::Conversation;
use vin_chat::upstream::{text_for, whole_message};
use vin_cocore::{ChatRequest, CheckName, Evidence, Outcome, Report, Severity};
use vin_core::link::{PROVIDER, PROVIDER_ANSWER, PROVIDER_IDENTITY, PROVIDER_PROMPT};
use vin_core::{Bundle, Digest, Failure, Provenance, Verdict, clean_text, reason};
use vin_policies::Job;

pub(crate) const CHECKS: &[&str] = &[PROVIDER, PROVIDER_PROMPT, PROVIDER_ANSWER, PROVIDER_IDENTITY];

/// The backend's name, and its key in `proof_bundle` and in the provenance's details.
const COCORE: &str = "cocore";

/// `provenance` is given only if it is verified, and `job` only if its prompt is the one that the provenance names.
pub(crate) fn check(
    bundle: &Bundle,
    provenance: Option<&Provenance>,
    job: Option<&Job>,
    is_verbatim: bool,
    verifier: &vin_cocore::Verifier,
    verdict: &mut Verdict,
) {
    let promised = provenance
        .is_some_and(|stated| stated.backend == COCORE || stated.details.contains_key(COCORE));
    if !promised && bundle.proof(COCORE).is_none() {
        return;
    }
    let (carried, mut evidence) = match read(bundle) {
        Ok(read) => read,
        Err(failure) => return fail(verdict, PROVIDER, failure),
    };
    // Only a conversation's input is ever left out, so that holds even under a policy that is not known here.
    let is_conversation = is_verbatim || job.is_none() && evidence.input.is_none();
    let sent = sent(bundle, job, is_conversation);
    if evidence.input.is_none() {
        evidence.input = sent.as_ref().map(|sent| sent.input().to_owned());
    }
    // The records are history: they are judged as of when the work ended, which must be before the receipt was signed.
    let at = evidence.completed_at().unwrap_or(u64::MAX).min(bundle.receipt.iat());
    let report = verifier.verify(&evidence, at);
    let mut links = vec![
        (PROVIDER_PROMPT, prompt(sent.as_ref(), job, &evidence)),
        (PROVIDER_ANSWER, answer(bundle, job, is_verbatim, &evidence)),
    ];
    links.push((
        PROVIDER_IDENTITY,
        Ok(report.outcome(CheckName::ProviderIdentity) == Outcome::Pass),
    ));
    let binding = binding(provenance, carried, &evidence, &report);

    // The binding breaks whatever was changed, so it comes last and a more telling failure is the reason.
    for finding in report.findings.iter().filter(|finding| finding.severity == Severity::Error) {
        let detail = format!("co/core records ({}): {}", finding.code, finding.message);
        match finding.check {
            CheckName::Input => {
                fail(verdict, PROVIDER_PROMPT, Failure::new(reason::PROMPT_MISMATCH, detail))
            }
            CheckName::Output => {
                fail(verdict, PROVIDER_ANSWER, Failure::new(reason::OUTPUT_HASH_MISMATCH, detail))
            }
            CheckName::ProviderIdentity => fail(verdict, PROVIDER_IDENTITY, invalid(detail)),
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

/// What the node must have sent for this request and receipt. Under a template that is not known, that is only the salt.
fn sent(bundle: &Bundle, job: Option<&Job>, is_conversation: bool) -> Option<ChatRequest> {
    // Neither the model nor the token limit is part of the input.
    let salt = bundle.receipt.nonce().to_string();
    if !is_conversation {
        let turns = job.iter().flat_map(|job| job.prompt.messages());
        let turns = turns.map(|turn| (turn.role, turn.content.as_str()));
        return ChatRequest::salted(COCORE, &salt, turns, 1).ok();
    }
    let conversation = Conversation::of(bundle.request.inputs());
    let format = conversation.response_format();
    // Earlier releases sold only texts, and dropped members of a turn that are now refused.
    if format.is_none() && conversation.images() == 0 {
        let turns: Vec<_> = conversation.turns().collect();
        let turns = turns.iter().map(|(role, text)| (*role, text.as_str()));
        return ChatRequest::salted(COCORE, &salt, turns, 1).ok();
    }
    let format = format.map(|text| vin_core::json::parse_wide(text.as_bytes())).transpose().ok()?;
    ChatRequest::salted_conversation(COCORE, &salt, conversation.messages(), format.as_ref(), 1)
        .ok()
}

/// Whether the provider was given this request's prompt and schema, salted for this receipt. `false` if the policy is unknown.
fn prompt(
    sent: Option<&ChatRequest>,
    job: Option<&Job>,
    evidence: &Evidence,
) -> Result<bool, Failure> {
    let mismatch = |what: &str| {
        let detail = format!(
            "the co/core provider was given another {what} than this request and receipt make"
        );
        Failure::new(reason::PROMPT_MISMATCH, detail)
    };
    let (sent, input) = sent.zip(evidence.input.as_ref()).ok_or_else(|| mismatch("prompt"))?;
    if job.is_none() {
        return input.starts_with(sent.input()).then_some(false).ok_or_else(|| mismatch("prompt"));
    }
    if input != sent.input() {
        return Err(mismatch("prompt"));
    }
    sent.differing_member(&evidence.records).map_or(Ok(true), |member| Err(mismatch(member)))
}

/// Whether the text is the provider's answer, cleaned as the policy says. `false` if it was cut and
/// the policy's limit is unknown.
fn answer(
    bundle: &Bundle,
    job: Option<&Job>,
    is_verbatim: bool,
    evidence: &Evidence,
) -> Result<bool, Failure> {
    let Bundle { request, output, .. } = bundle;
    let detail = "the text is not the answer that the co/core provider signed";
    let mismatch = || Failure::new(reason::OUTPUT_HASH_MISMATCH, detail);
    let raw = evidence.output.as_deref().ok_or_else(mismatch)?;
    let message = whole_message(raw, evidence.reasoning.as_deref());
    if is_verbatim || request.policy_id() == vin_policies::CHAT {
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
    if report.work.as_ref().is_some_and(|work| work.tokens_in == 0 && work.tokens_out == 0) {
        verdict.note(
            "provider: its receipt counts no tokens, so nothing shows that the answer is whole",
        );
    }
    if report.outcome(CheckName::ProviderIdentity) != Outcome::Pass {
        verdict.note(format!(
            "{PROVIDER_IDENTITY}: whose key signed is the node's word, not proof, as is any DID document in the bundle; \
             `vin cocore verify {}` asks the provider's own repository",
            evidence.records.receipt.uri
        ));
    }
    for finding in
        report.findings.iter().filter(|finding| finding.check != CheckName::ProviderIdentity)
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
