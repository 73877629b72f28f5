//! Measuring one claim on a server.

use serde_json::Value;
use vin_chat::{Conversation, params};

use crate::margins::{self, Position, Token};
use crate::measurement::{Fit, Measurement};
use crate::sampler::{SAMPLER, Sampler};
use crate::server::Server;
use crate::usage::{self, Counted};
use crate::{Claim, ReferenceError, draws};

/// Enough candidates to see past those that a repeat penalty lowers, and vLLM's default limit.
const CANDIDATES: usize = 20;
const FORCING: [&str; 4] = ["grammar", "logit_bias", "ignore_eos", "min_tokens"];
const THINK: &str = "<think>";
const REASONS: &str = "the model reasons, and how a server marks that is not signed";

pub(crate) async fn measure(server: &Server, claim: &Claim) -> Result<Measurement, ReferenceError> {
    let identity = claim.identity();
    let inputs = claim.conversation();
    let conversation = Conversation::of(&inputs);
    if conversation.images() > 0 || conversation.prefill().is_some() {
        return Ok(Measurement::unchecked(
            identity,
            "a prompt with an image or a prefill is not scored",
        ));
    }
    if claim.provenance.backend == "cocore" {
        return Ok(Measurement::unchecked(
            identity,
            "a co/core provider reads another prompt, with a nonce",
        ));
    }
    let prompt = server.prompt(conversation, claim.asked_params()).await?;
    let answer = server.continuation(&raw_text(claim, &prompt.ending)).await?;
    let sampler = Sampler::read(&claim.provenance.params, claim.detail(SAMPLER));
    let obstacle = match &sampler {
        _ if !claim.message.tool_calls.is_empty() => Some("a tool call is not scored".to_owned()),
        _ if conversation.response_format().is_some() => {
            Some("an answer that was held to a format is not scored".to_owned())
        }
        Err(why) => Some(why.to_string()),
        Ok(_) => None,
    };
    let sampler = sampler.ok().filter(|_| obstacle.is_none());

    let mut written: Vec<_> = answer.iter().copied().map(Some).collect();
    written.extend(claim.has_ended().then_some(None));
    // Even an answer that is not scored needs its first position, to tell whether the model reasons.
    written.truncate(if sampler.is_some() { claim.most_tokens } else { 1 });
    let candidates = match sampler {
        Some(Sampler::Seeded(seeded)) => seeded.top_k,
        _ => CANDIDATES,
    };
    let mut positions = server.positions(&prompt.tokens, &written, candidates).await?;
    let reasons = !claim.message.reasoning.is_empty()
        || prompt.ending.trim_end().ends_with(THINK)
        || positions.first().is_some_and(opens_a_block);
    positions.first_mut().into_iter().for_each(restore_blank);

    let margins = sampler.map(|sampler| match sampler {
        Sampler::Greedy { is_fixed } => margins::greedy(&prompt.tokens, &positions, is_fixed),
        Sampler::Seeded(seeded) => draws::follow(seeded, &positions),
    });
    let fit = match margins {
        Some(margins) if reasons => Fit::Scored(margins.excused(REASONS)),
        Some(margins) => Fit::Scored(margins),
        None => Fit::Unchecked(obstacle.unwrap_or_default()),
    };
    let written =
        shown_tokens(claim, &answer).filter(|_| !reasons && is_written_freely(claim, conversation));
    let usage = usage::check(claim, Counted { read: prompt.tokens.len(), written });
    Ok(Measurement { usage, fit, identity })
}

/// What the model wrote, with its reasoning between the usual tags.
fn raw_text(claim: &Claim, prompt_ending: &str) -> String {
    let vin_chat::Message { content, reasoning, .. } = &claim.message;
    if reasoning.is_empty() {
        return content.clone();
    }
    let opening = if prompt_ending.trim_end().ends_with(THINK) { "" } else { "<think>\n" };
    match content.is_empty() {
        true => format!("{opening}{reasoning}"),
        false => format!("{opening}{}\n</think>\n\n{}", reasoning.trim_end(), content.trim_start()),
    }
}

/// The most tokens that the model can have written, if the message shows them all.
fn shown_tokens(claim: &Claim, answer: &[Token]) -> Option<usize> {
    // A policy cuts between words, so a text that it has cut is still near its limit.
    let is_near_limit = claim.message.content.chars().count() * 2 >= claim.job.max_chars;
    let was_cut_to_fit = !claim.is_verbatim && claim.provenance.truncated && is_near_limit;
    let is_whole = claim.message.is_plain() && !was_cut_to_fit;
    let stop_bytes = claim.stops().map(str::len).max().unwrap_or_default();
    is_whole.then(|| answer.len() + stop_bytes + usize::from(!claim.provenance.truncated))
}

/// If not, the model may split its words in ways that it otherwise would not, and a server may take
/// off what surrounds a format or a call that was cut.
fn is_written_freely(claim: &Claim, conversation: Conversation<'_>) -> bool {
    let asked = claim.asked_params();
    let is_hot = asked.get("temperature").and_then(Value::as_f64).is_some_and(|it| it > 1.0);
    let steers =
        |name: &&str| asked.get(*name).is_some_and(|value| !params::is_neutral(name, value));
    conversation.response_format().is_none()
        && conversation.tools().is_none()
        && !is_hot
        && !FORCING.iter().any(steers)
}

/// Whether the reference would begin with a tag such as `<think>`, `[THINK]` or `<|channel|>`.
fn opens_a_block(first: &Position) -> bool {
    let best = first.candidates.first().map(|it| it.text.trim_ascii_start());
    first.candidates.first().map(|it| it.token) != first.written
        && best.is_some_and(|text| matches!(text, [] | [b'<' | b'[', ..]))
}

/// A blank before the first word may have been trimmed, so the word matches with or without one.
fn restore_blank(first: &mut Position) {
    let written = first.candidates.iter().find(|it| Some(it.token) == first.written);
    let Some(word) = written.map(|it| it.text.trim_ascii_start()) else { return };
    let likeliest = first.candidates.iter().find(|it| it.text.trim_ascii_start() == word);
    first.written = likeliest.map(|it| it.token);
}
