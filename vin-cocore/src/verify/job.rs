//! The receipt against the job's terms, and against the real prompt and answer.

use jiff::Timestamp;
use serde_json::Value;

use super::records::ReceiptChain;
use super::time::SKEW;
use crate::canonical::commitment;
use crate::chat::request::schema_hash;
use crate::report::Notes;
use crate::{Appraisal, Evidence, TrustLevel, codes};

pub(super) fn terms(
    chain @ ReceiptChain { receipt, job, .. }: &ReceiptChain,
    appraisal: &Appraisal,
    notes: &mut Notes,
) {
    for (hash, side) in
        [(&receipt.input_commitment, "input"), (&receipt.output_commitment, "output")]
    {
        let holds = hash.len() == 64
            && hash.bytes().all(|digit| matches!(digit, b'0'..=b'9' | b'a'..=b'f'));
        notes.expect(
            holds,
            &format!("{side}-commitment-shape"),
            format!("{side}Commitment is not 64 hex digits"),
        );
    }
    let same_input = receipt.input_commitment == job.input_commitment;
    notes.expect(
        same_input,
        "commitment-mismatch",
        "the receipt and the job commit to different prompts",
    );
    let message =
        format!("the receipt is for model {}, and the job for {}", receipt.model, job.model);
    notes.expect(receipt.model == job.model, "model-mismatch", message);
    let message = format!(
        "the job is {}'s, and the receipt is made out to {}",
        job.owner(),
        receipt.requester
    );
    notes.expect(*job.owner() == receipt.requester, "job-owner-mismatch", message);

    let accepted =
        job.accepted_providers.is_empty() || job.accepted_providers.contains(receipt.owner());
    notes.expect(
        accepted,
        "provider-not-accepted",
        format!("the job does not accept {}", receipt.owner()),
    );
    let (level, least) = (appraisal.trust_level, &job.accepted_trust_level);
    match least.parse::<TrustLevel>() {
        Ok(known) => notes.expect(
            level >= known,
            "trust-level-not-met",
            format!("the job asks for {least}; the provider is {level}"),
        ),
        Err(_) => notes.skip_and_warn(
            "trust-level-unknown",
            format!("the job asks for the unknown trust level {least:?}"),
        ),
    }

    price(chain, notes);
    schemas(chain, notes);
    notes.done();
}

fn price(ReceiptChain { receipt, job, .. }: &ReceiptChain, notes: &mut Notes) {
    let (price, ceiling, tokens) = (&receipt.price, &job.price_ceiling, &receipt.tokens);
    let message = format!("the price is {price}, and the job's ceiling is {ceiling}");
    notes.expect(price.currency == ceiling.currency, codes::CURRENCY_MISMATCH, &message);
    notes.expect(price.amount <= ceiling.amount, "price-over-ceiling", &message);
    let message = format!(
        "the receipt counts {} tokens out, and the job allows {}",
        tokens.out, job.max_tokens_out
    );
    notes.expect(tokens.out <= job.max_tokens_out, "tokens-over-job-ceiling", message);
    if receipt.pro_bono {
        notes.expect(
            price.amount == 0,
            "pro-bono-nonzero-price",
            format!("a pro bono receipt charges {price}"),
        );
        let unmetered = tokens.input == 0 && tokens.out == 0;
        notes.expect(unmetered, "pro-bono-nonzero-tokens", "a pro bono receipt counts tokens");
    }
}

fn schemas(ReceiptChain { receipt, job, .. }: &ReceiptChain, notes: &mut Notes) {
    let pairs = [
        ("tool-schema", &job.tools, &receipt.params.tool_schema_hash),
        ("output-schema", &job.output_schema, &receipt.params.output_schema_hash),
    ];
    for (name, schema, signed) in pairs {
        let expected = schema.as_ref().and_then(schema_hash);
        // An empty list offers no tool, and an agent may or may not hash it.
        if signed.is_none() && schema.as_ref().and_then(Value::as_array).is_some_and(Vec::is_empty)
        {
            continue;
        }
        if schema.is_some() && expected.is_none() {
            notes.skip_and_warn(
                &format!("{name}-unhashable"),
                format!("the job's {name} has no canonical form to compare"),
            );
        } else if expected != *signed {
            let message = match signed {
                Some(_) => format!("the receipt's {name} hash is not the job's"),
                None => format!("the receipt does not commit to the job's {name}"),
            };
            notes.fail(&format!("{name}-hash-mismatch"), message);
        }
    }
}

pub(super) fn times(
    ReceiptChain { receipt, job, .. }: &ReceiptChain,
    at: Timestamp,
    notes: &mut Notes,
) {
    let (started, completed) = (receipt.started_at, receipt.completed_at);
    let ended = |rest: String| format!("the work ended at {completed}, {rest}");
    notes.expect(
        completed <= job.expires_at,
        "job-expired",
        ended(format!("and the job at {}", job.expires_at)),
    );
    notes.expect(
        started <= completed,
        "started-after-completed",
        ended(format!("and started at {started}")),
    );
    notes.expect(
        completed.duration_since(at) <= SKEW,
        "completed-in-future",
        ended(format!("and it is only {at}")),
    );
    // Otherwise a provider could date its work back to when a lapsed certificate still held.
    let message =
        format!("the work started at {started}, and the job was made at {}", job.created_at);
    notes.expect(job.created_at.duration_since(started) <= SKEW, "started-before-job", message);
}

/// Editors and `echo` end a file with a newline, which nobody sees.
fn expect_commitment(text: &str, signed: &str, code: &str, message: &str, notes: &mut Notes) {
    if commitment(text) != signed {
        let but_for_newline = ["\n", "\r\n"]
            .iter()
            .filter_map(|end| text.strip_suffix(end))
            .any(|cut| commitment(cut) == signed);
        let hint = if but_for_newline { "; it would without its final newline" } else { "" };
        notes.fail(code, format!("{message}{hint}"));
    }
}

pub(super) fn input(
    ReceiptChain { receipt, .. }: &ReceiptChain,
    evidence: &Evidence,
    notes: &mut Notes,
) {
    let Some(input) = &evidence.input else { return notes.skip("no prompt was given") };
    let message = "the prompt does not hash to the receipt's inputCommitment";
    expect_commitment(
        input,
        &receipt.input_commitment,
        "input-commitment-mismatch",
        message,
        notes,
    );
    notes.done();
}

pub(super) fn output(
    ReceiptChain { receipt, .. }: &ReceiptChain,
    evidence: &Evidence,
    notes: &mut Notes,
) {
    if let Some(reasoning) = &evidence.reasoning {
        let expected = (!reasoning.is_empty()).then(|| commitment(reasoning));
        let message = "the reasoning does not hash to the receipt's reasoningCommitment";
        notes.expect(
            expected == receipt.reasoning_commitment,
            "reasoning-commitment-mismatch",
            message,
        );
    }
    let Some(output) = &evidence.output else { return notes.skip("no answer was given") };
    let message = "the answer does not hash to the receipt's outputCommitment";
    expect_commitment(
        output,
        &receipt.output_commitment,
        "output-commitment-mismatch",
        message,
        notes,
    );
    let message = "the signed answer is the provider's error notice";
    notes.expect(!crate::chat::reply::is_provider_notice(output), "provider-error-signed", message);

    let estimated = |text: &str, tokens: u64| text.len().div_ceil(4) as u64 == tokens;
    if estimated(output, receipt.tokens.out)
        && evidence.input.as_ref().is_some_and(|input| estimated(input, receipt.tokens.input))
    {
        notes.warn(
            "tokens-estimated",
            "the token counts are estimates: the engine counts none, or failed part-way",
        );
    }
    notes.done();
}
