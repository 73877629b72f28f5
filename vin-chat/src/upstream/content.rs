//! What a completion, or each of its chunks, adds to the message.
//!
//! Reasoning is read from `reasoning_content`, `reasoning`, `reasoning_details`, Mistral's content
//! parts, or a leading `<think>` block.

use std::borrow::Cow;

use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::Value;
use serde_json::value::RawValue;
use vin_core::{Nonce, Usage};
use vin_support::text::excerpt;

use super::calls::{Calls, Fragment};
use super::error::UpstreamError;
use super::inline::{PrefillStripper, Think, emit};
use super::request::Spelling;
use crate::fields::{items_at, text_at};
use crate::message::{Delta, Finish, Logprob};

/// What is known once a reply is complete.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ending {
    /// Why the model stopped.
    pub finish: Finish,
    /// Token counts, if the server gave them.
    pub usage: Option<Usage>,
    /// How the server spelled reasoning, if it showed any.
    pub spelling: Option<Spelling>,
}

#[derive(Deserialize)]
struct Chunk<'a> {
    #[serde(borrow)]
    model: Option<Cow<'a, str>>,
    #[serde(borrow)]
    system_fingerprint: Option<&'a RawValue>,
    choices: Option<Vec<Choice>>,
    usage: Option<Value>,
    error: Option<IgnoredAny>,
    /// With `detail`, where servers on FastAPI put an error.
    message: Option<IgnoredAny>,
    detail: Option<IgnoredAny>,
}

#[derive(Deserialize)]
struct Choice {
    index: Option<u32>,
    delta: Option<Piece>,
    message: Option<Piece>,
    finish_reason: Option<String>,
    logprobs: Option<Logprobs>,
    error: Option<IgnoredAny>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Piece {
    /// A string, or on Mistral's servers a list of parts.
    content: Value,
    reasoning_content: Value,
    reasoning: Value,
    reasoning_details: Option<Vec<Value>>,
    refusal: Option<String>,
    tool_calls: Option<Vec<Fragment>>,
}

#[derive(Deserialize)]
struct Logprobs {
    content: Option<Vec<Logprob>>,
}

pub(super) struct Content {
    echo: PrefillStripper,
    think: Think,
    calls: Calls,
    has_begun: bool,
    pub(super) model: Option<String>,
    finish: Option<Finish>,
    usage: Option<Usage>,
    spelling: Option<Spelling>,
}

impl Content {
    pub(super) fn new(nonce: Nonce, prefill: Option<String>) -> Self {
        Self {
            echo: prefill.map(PrefillStripper::of).unwrap_or_default(),
            think: Think::default(),
            calls: Calls::new(nonce.to_string()),
            has_begun: false,
            model: None,
            finish: None,
            usage: None,
            spelling: None,
        }
    }

    pub(super) fn read(
        &mut self,
        json: &str,
        is_whole: bool,
        out: &mut Vec<Delta>,
    ) -> Result<(), UpstreamError> {
        let reported = || UpstreamError::read(None, json.as_bytes());
        let chunk: Chunk<'_> = serde_json::from_str(json).map_err(|_| {
            // Gemini puts its error in a list.
            if json.starts_with('[') { reported() } else { UpstreamError::Malformed }
        })?;
        let is_bare_error = chunk.choices.is_none() && chunk.message.or(chunk.detail).is_some();
        if chunk.error.is_some() || is_bare_error {
            return Err(reported());
        }
        if self.model.is_none() {
            self.model = chunk.model.map(|id| excerpt(&id, 256)).filter(|id| !id.is_empty());
        }
        self.usage = chunk.usage.as_ref().and_then(usage).or(self.usage);
        let Some(choice) = chunk.choices.into_iter().flatten().next() else {
            return if is_whole { Err(UpstreamError::Malformed) } else { Ok(()) };
        };
        if choice.error.is_some() {
            return Err(reported());
        }
        // One answer was asked for, and the pieces of a second would be mixed into it.
        if !is_whole && choice.index.is_some_and(|index| index > 0) {
            return Err(UpstreamError::Malformed);
        }
        let piece = match (choice.delta.filter(|_| !is_whole), choice.message) {
            (Some(delta), _) => delta,
            (None, Some(message)) if !self.has_begun => message,
            (None, None) if is_whole => return Err(UpstreamError::Malformed),
            // Some streams end with the sum of their deltas.
            (None, Some(_)) if choice.finish_reason.is_none() => {
                return Err(UpstreamError::Malformed);
            }
            (None, _) => Piece::default(),
        };
        if !self.has_begun && !chunk.system_fingerprint.is_some_and(is_llama_cpp) {
            self.echo.doubt();
        }
        self.has_begun = true;
        let before = out.len();
        self.take(piece, is_whole, out)?;
        if self.finish.is_some() && out.len() > before {
            // The finish that it gave was not that of the whole answer.
            self.finish = None;
        }
        if let Some(logprobs) = choice.logprobs.and_then(|logprobs| logprobs.content) {
            match out.get_mut(before..).and_then(<[Delta]>::last_mut) {
                Some(Delta::Text { logprobs: own, .. }) => *own = logprobs,
                _ => emit(Delta::Text { text: String::new(), logprobs }, out),
            }
        }
        if let Some(name) = choice.finish_reason.filter(|name| !name.is_empty()) {
            let finish = Finish::from_name(&name).ok_or(UpstreamError::Unfinished)?;
            // Some servers follow the real reason with a `stop`.
            self.finish = self.finish.filter(|earlier| earlier.is_cut()).or(Some(finish));
        }
        Ok(())
    }

    fn take(
        &mut self,
        piece: Piece,
        is_whole: bool,
        out: &mut Vec<Delta>,
    ) -> Result<(), UpstreamError> {
        let spelled = [
            (Spelling::ReasoningContent, &piece.reasoning_content),
            (Spelling::Reasoning, &piece.reasoning),
        ];
        // A server that is changing the name sends the same text under both.
        let mut spelled =
            spelled.into_iter().filter_map(|(name, text)| Some((name, text.as_str()?)));
        if let Some((spelling, text)) = spelled.rfind(|(_, text)| !text.is_empty()) {
            self.spelling = Some(spelling);
            self.reason(text, out);
        }
        for detail in piece.reasoning_details.into_iter().flatten() {
            // The signed form is canonical JSON, which would change such a number.
            vin_core::json::check_integers(&detail).map_err(|_| UpstreamError::Malformed)?;
            out.push(Delta::ReasoningDetail(detail));
        }
        match piece.content {
            Value::Null => {}
            Value::String(text) => self.say(text, out),
            Value::Array(parts) => parts.iter().try_for_each(|part| self.take_part(part, out))?,
            _ => return Err(UpstreamError::Malformed),
        }
        emit(Delta::Refusal(piece.refusal.unwrap_or_default()), out);
        let mut fragments = piece.tool_calls.into_iter().flatten();
        fragments.try_for_each(|fragment| self.calls.push(fragment, is_whole, out))
    }

    fn take_part(&mut self, part: &Value, out: &mut Vec<Delta>) -> Result<(), UpstreamError> {
        match text_at(part, "type") {
            "text" => self.say(text_at(part, "text").to_owned(), out),
            "thinking" => {
                let inner = items_at(part, "thinking").iter().map(|inner| text_at(inner, "text"));
                self.reason(&inner.chain([text_at(part, "thinking")]).collect::<String>(), out);
            }
            "refusal" => emit(Delta::Refusal(text_at(part, "refusal").to_owned()), out),
            _ => return Err(UpstreamError::Malformed),
        }
        Ok(())
    }

    fn say(&mut self, text: String, out: &mut Vec<Delta>) {
        self.think.push(self.echo.push(text), out);
    }

    fn reason(&mut self, text: &str, out: &mut Vec<Delta>) {
        self.think.rule_out(out);
        emit(Delta::Reasoning(text.to_owned()), out);
    }

    pub(super) fn end(&mut self, out: &mut Vec<Delta>) -> Result<Ending, UpstreamError> {
        let finish = match (self.finish, self.calls.is_empty()) {
            // In the second case the server could not parse the call that the model made.
            (None, _) | (Some(Finish::ToolCalls), true) => return Err(UpstreamError::Unfinished),
            (Some(Finish::Stop), false) => Finish::ToolCalls,
            (Some(finish), _) => finish,
        };
        self.think.push(self.echo.end(), out);
        self.think.end(out);
        self.calls.end(out)?;
        Ok(Ending { finish, usage: self.usage, spelling: self.spelling })
    }
}

/// Its fingerprint is its build, such as `b6800-1a2b3c4`.
fn is_llama_cpp(fingerprint: &RawValue) -> bool {
    let build = fingerprint.get().strip_prefix("\"b").and_then(|rest| rest.split_once('-'));
    build.is_some_and(|(number, _)| number.parse::<u32>().is_ok())
}

fn usage(given: &Value) -> Option<Usage> {
    let count = |value: &Value, key: &str| u32::try_from(value.get(key)?.as_u64()?).ok();
    let detail = |group: &str, key: &str| count(given.get(group)?, key);
    let mut usage = Usage::new(count(given, "prompt_tokens")?, count(given, "completion_tokens")?);
    usage.cached_tokens = detail("prompt_tokens_details", "cached_tokens");
    usage.reasoning_tokens = detail("completion_tokens_details", "reasoning_tokens");
    Some(usage)
}
