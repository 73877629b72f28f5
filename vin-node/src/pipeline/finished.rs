//! From a model's whole message to what the receipt and the provenance will say of it.

use serde::de::IgnoredAny;
use serde_json::{Value, json};
use vin_chat::upstream::text_for;
use vin_chat::{Finish, LOGPROBS, Logprob, Message};
use vin_core::{Digest, Estimate, Output, Provenance, ReceiptDraft, clean_text};

use super::plan::Plan;
use super::tokens;
use crate::backend::{Ending, Task};
use crate::error::ApiError;
use crate::issuer::{Draft, DraftSchema};

/// All that a backend wrote.
#[derive(Default)]
pub(super) struct Completion {
    pub(super) model: String,
    pub(super) message: Message,
    pub(super) logprobs: Vec<Logprob>,
}

/// An answer that may be sold.
pub(super) struct Finished {
    pub(super) finish: Finish,
    draft: Draft,
    /// Those that the buyer may have been given. None on a free node.
    quotes: Vec<Estimate>,
}

impl Finished {
    pub(super) fn new(plan: &Plan, written: Completion, ending: Ending) -> Result<Self, ApiError> {
        let task = &plan.task;
        let (output, finish) = match task.is_verbatim {
            true => unchanged(task, written.message, &ending),
            false => cleaned(task, &written.message, ending.finish),
        }
        .map_err(ApiError::generation_failed)?;

        let backend = plan.source.kind.name();
        let mut provenance =
            Provenance::new(backend, &written.model, plan.policy_hash, task.job.prompt.hash());
        provenance.params = ending.params;
        provenance.usage = ending.usage;
        provenance.truncated = finish.is_cut();
        provenance.finish_reason = Some(finish.as_str().to_owned());
        provenance.prompt_truncated =
            ending.usage.is_some_and(|usage| tokens::was_cut(&task.job.prompt, usage));
        if provenance.prompt_truncated {
            tracing::warn!(
                "the backend counted too few tokens for this prompt; raise its context, and give --context"
            );
        }
        provenance.details = ending.details;
        let mut proof = ending.proof;
        if task.is_verbatim && !written.logprobs.is_empty() {
            let logprobs = json!(written.logprobs);
            provenance.logprobs_hash = Some(Digest::of_json(&logprobs));
            proof.insert(LOGPROBS.to_owned(), logprobs);
        }
        let draft = Draft {
            schema: DraftSchema::V1,
            receipt: ReceiptDraft::new(&task.request, &output, task.nonce),
            text: Some(output.text).filter(|text| *text != output.clean_text),
            clean_text: output.clean_text,
            manifest: plan.has_manifest,
            nonce: task.nonce,
            provenance,
            sold_as: Some(plan.model_id.clone()),
            proof,
        };
        let quotes = plan.estimate.iter().chain(&plan.alike).copied().collect();
        Ok(Self { finish, draft, quotes })
    }

    /// The draft with its charge, and that charge in units.
    pub(super) fn into_bill(self, is_metered: bool) -> (Draft, u128) {
        let Self { mut draft, quotes, .. } = self;
        let text = draft.text.as_ref().unwrap_or(&draft.clean_text);
        let usage = draft.provenance.usage;
        let charges = quotes.iter().map(|quote| quote.charge(usage, text, is_metered));
        draft.provenance.charge = charges.min_by_key(|charge| charge.amount);
        let amount = draft.provenance.charge.map_or(0, |charge| charge.amount);
        (draft, amount)
    }

    pub(super) fn into_draft(self) -> Draft {
        self.draft
    }
}

/// Why what a backend wrote is not sold.
#[derive(Debug, thiserror::Error)]
pub(super) enum AnswerError {
    #[error("the backend broke off its answer (content_filter)")]
    Filtered,
    #[error("the answer has more than {max_chars} characters")]
    TooLong { max_chars: usize },
    #[error("the model reached max_tokens before its answer began")]
    NotBegun,
    #[error("the model's answer is empty")]
    Empty,
    #[error("nothing of the answer fits max_chars")]
    NothingFits,
}

/// Whatever the backend finished is an answer, even if it is empty.
fn unchanged(
    task: &Task,
    message: Message,
    ending: &Ending,
) -> Result<(Output, Finish), AnswerError> {
    // Some servers say `tool_calls` although the limit fell inside a call.
    let limit = task.params.get("max_tokens").and_then(Value::as_u64);
    let is_at_limit = ending
        .usage
        .zip(limit)
        .is_some_and(|(usage, limit)| u64::from(usage.completion_tokens) >= limit);
    let is_broken = |arguments: &str| serde_json::from_str::<IgnoredAny>(arguments).is_err();
    let is_cut =
        is_at_limit && message.tool_calls.last().is_some_and(|call| is_broken(&call.arguments));
    let finish = if is_cut && !ending.finish.is_cut() { Finish::Length } else { ending.finish };

    let output = message.into_output();
    if output.text.chars().count() > task.job.max_chars {
        return Err(AnswerError::TooLong { max_chars: task.job.max_chars });
    }
    Ok((output, finish))
}

/// A policy with a template delivers a text, without any reasoning, and never an empty one.
fn cleaned(
    task: &Task,
    message: &Message,
    finish: Finish,
) -> Result<(Output, Finish), AnswerError> {
    if finish == Finish::ContentFilter {
        return Err(AnswerError::Filtered);
    }
    let text = &text_for(task.request.action_type(), &message.content);
    let output = Output::plain(clean_text(text, task.job.max_chars));
    if output.clean_text.is_empty() {
        return Err(match text.trim().is_empty() {
            true if finish.is_cut() => AnswerError::NotBegun,
            true => AnswerError::Empty,
            false => AnswerError::NothingFits,
        });
    }
    let is_cut =
        output.clean_text != text.trim() && output.clean_text != clean_text(text, usize::MAX);
    Ok((output, if is_cut { Finish::Length } else { finish }))
}
