//! From an answer to its verified records, and what the node may sign of them.
//!
//! An engine that counts its tokens and stops at the end of its context still reads as `stop`.

use serde_json::{Map, Value, json};
use vin_chat::Finish;
use vin_cocore::{Answer, ChatRequest, Check, Evidence, Fetcher, Outcome, Verifier, Work};
use vin_core::{Digest, Usage};

use super::options::Options;
use super::order::{MAX_EVIDENCE_BYTES, Order};
use crate::backend::contract::Ending;
use crate::backend::error::BackendError;
use crate::backend::task::Task;

/// The code of the finding that a provider signed token counts which it had only estimated.
const TOKENS_ESTIMATED: &str = "tokens-estimated";

const NAME: &str = "cocore";

pub(super) struct RecordChecker {
    fetcher: Fetcher,
    verifier: Verifier,
    allow_estimated_tokens: bool,
}

/// Work whose records have passed every check.
struct Accepted {
    work: Work,
    is_estimated: bool,
    is_countersigned: bool,
}

impl RecordChecker {
    pub(super) fn new(options: &Options) -> anyhow::Result<Self> {
        Ok(Self {
            fetcher: Fetcher::new(options.records.network()?),
            verifier: options.verifier(),
            allow_estimated_tokens: options.cocore_allow_estimated_tokens,
        })
    }

    pub(super) async fn verify(
        &self,
        answer: Answer,
        task: &Task,
        order: &Order,
    ) -> Result<Ending, BackendError> {
        let fetched = self.fetcher.fetch(&answer.receipt_uri, &self.verifier).await;
        let mut evidence = fetched.map_err(|error| {
            BackendError::failed(format!("the co/core records are out of reach: {error}"))
        })?;
        evidence.input = Some(order.request.input().to_owned());
        evidence.output = Some(answer.text);
        evidence.reasoning = answer.reasoning;
        let accepted = self.accept(&evidence, task, &order.request)?;

        evidence.input.take_if(|_| !order.carries_input);
        // An earlier release that finds the brokerage's key here refuses, after paying, what it cannot match to it.
        evidence
            .did_documents
            .retain(|did, _| accepted.is_countersigned || *did == accepted.work.provider);
        let carried = carriable(&evidence)?;
        let receipt = &evidence.records.receipt;
        let binding = json!({
            "receipt_uri": receipt.uri,
            "receipt_cid": receipt.cid,
            "evidence_hash": Digest::of_json(&carried),
        });
        // A provider may have run under a lower limit than it was asked to.
        let applied = receipt.value.pointer("/params/maxTokens").and_then(Value::as_u64);
        let applied = applied.and_then(|limit| u32::try_from(limit).ok()).unwrap_or(u32::MAX);
        let finish = accepted.finish(order.request.max_tokens().min(applied));
        Ok(Ending {
            details: Map::from_iter([(NAME.to_owned(), binding)]),
            proof: Map::from_iter([(NAME.to_owned(), carried)]),
            ..Ending::new(finish, accepted.usage(), task.params.clone())
        })
    }

    fn accept(
        &self,
        evidence: &Evidence,
        task: &Task,
        request: &ChatRequest,
    ) -> Result<Accepted, BackendError> {
        let now = vin_support::now();
        let report = self.verifier.allow_documents_of(evidence).verify(evidence, now);
        if let Some(error) = report.error() {
            tracing::warn!(receipt = %evidence.records.receipt.uri, "refused co/core records: {}", error.message);
            return Err(BackendError::failed(format!(
                "the co/core provider's records fail the check {} ({})",
                error.check.name(),
                error.code
            )));
        }
        let is_estimated = report.findings.iter().any(|finding| finding.code == TOKENS_ESTIMATED);
        if is_estimated && !self.allow_estimated_tokens {
            return Err(BackendError::failed(
                "the co/core provider's engine seems to have failed part-way (tokens-estimated)",
            ));
        }
        if let Some(member) = request.differing_member(&evidence.records) {
            let cause = format!("co/core's records show another {member} than it was sent");
            return Err(BackendError::failed(cause));
        }
        let same_limit =
            evidence.records.job.value.get("maxTokensOut") == Some(&request.max_tokens().into());
        let is_countersigned = report.outcome(Check::Countersignature) == Outcome::Pass;
        let work = report.work.filter(|work| work.model == task.model && same_limit);
        work.map(|work| Accepted { work, is_estimated, is_countersigned }).ok_or_else(|| {
            let cause = "co/core ran another model, or another max_tokens, than it was asked to";
            BackendError::failed(cause)
        })
    }
}

impl Accepted {
    /// A pro bono receipt counts nothing.
    fn usage(&self) -> Option<Usage> {
        let read = self.work.tokens_in.try_into().ok()?;
        let written = self.work.tokens_out.try_into().ok()?;
        (read > 0 || written > 0).then(|| Usage::new(read, written))
    }

    /// co/core says `stop` at the limit, and after an engine has failed part-way. Only an engine's own
    /// count rules out both: a short text rules out only the first.
    fn finish(&self, max_tokens: u32) -> Finish {
        match self.usage().filter(|usage| usage.completion_tokens > 0 && !self.is_estimated) {
            None => Finish::Unknown,
            Some(usage) if usage.completion_tokens >= max_tokens => Finish::Length,
            Some(_) => Finish::Stop,
        }
    }
}

/// The evidence as JSON, unless a stranger has put something in it that would make the bundle unreadable.
fn carriable(evidence: &Evidence) -> Result<Value, BackendError> {
    // As deep as a chat completion holds it: x_vin.proof_bundle.cocore.
    let nested = serde_json::to_vec(&[[[evidence]]]).map_err(BackendError::failed)?;
    if nested.len() > MAX_EVIDENCE_BYTES || vin_core::json::parse(&nested).is_err() {
        let cause = "the co/core records are too large or too odd for a bundle to carry";
        return Err(BackendError::failed(cause));
    }
    Ok(json!(evidence))
}
