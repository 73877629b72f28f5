//! A server's reply as deltas, whether it comes whole or as server-sent events.

use std::borrow::Cow;
use std::num::NonZeroUsize;

use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::Value;
use sse_core::{SseDecoder, SseEvent};
use vin_core::{Nonce, Usage};
use vin_support::text::excerpt;

use super::calls::{Calls, Fragment};
use super::error::UpstreamError;
use super::inline::{Echo, Think, emit};
use super::request::Spelling;
use crate::fields::{items_at, text_at};
use crate::message::{Delta, Finish, Logprob};

/// The most that a whole reply, or one event of a stream, may hold.
pub const MAX_REPLY_BYTES: usize = 16 << 20;

/// Reads one reply. The deltas fold to the same message wherever its bytes or its text were split.
pub struct Reader {
    form: Form,
    content: Content,
}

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

/// Servers answer whole when asked to stream, and mislabel both forms, so the first byte decides.
enum Form {
    Unknown,
    Whole(Vec<u8>),
    Events(Box<SseDecoder>),
    Done,
}

impl Reader {
    /// `nonce` names the calls that come without an id. `prefill` is taken off if it is repeated.
    pub fn new(nonce: Nonce, prefill: Option<String>) -> Self {
        let content = Content {
            echo: prefill.map(Echo::of).unwrap_or_default(),
            think: Think::default(),
            calls: Calls::new(nonce.to_string()),
            model: None,
            finish: None,
            usage: None,
            spelling: None,
        };
        Self { form: Form::Unknown, content }
    }

    /// Takes the next bytes, and appends the deltas that they complete, even if it then fails.
    pub fn feed(&mut self, mut bytes: &[u8], out: &mut Vec<Delta>) -> Result<(), UpstreamError> {
        if let Form::Unknown = self.form {
            bytes = bytes.trim_ascii_start();
            let limit = NonZeroUsize::MIN.saturating_add(MAX_REPLY_BYTES);
            self.form = match bytes.first() {
                None => Form::Unknown,
                Some(b'{' | b'[') => Form::Whole(Vec::new()),
                Some(_) => Form::Events(Box::new(SseDecoder::with_limit(limit))),
            };
        }
        match &mut self.form {
            Form::Unknown | Form::Done => {}
            Form::Whole(body) if body.len() + bytes.len() > MAX_REPLY_BYTES => {
                return Err(UpstreamError::TooLarge);
            }
            Form::Whole(body) => body.extend_from_slice(bytes),
            Form::Events(decoder) => {
                while let Some(event) = decoder.next(&mut bytes) {
                    let SseEvent::Message(event) = event.map_err(|_| UpstreamError::TooLarge)?
                    else {
                        continue;
                    };
                    match (&*event.event, event.data.trim()) {
                        ("error", data) => return Err(UpstreamError::read(None, data.as_bytes())),
                        ("ping", _) | (_, "") => {}
                        (_, "[DONE]") => {
                            self.form = Form::Done;
                            break;
                        }
                        (_, data) => self.content.read(data, false, out)?,
                    }
                }
            }
        }
        Ok(())
    }

    /// Whether the server has said that nothing follows.
    pub fn is_done(&self) -> bool {
        matches!(self.form, Form::Done)
    }

    /// The first model that the server has named.
    pub fn model(&self) -> Option<&str> {
        self.content.model.as_deref()
    }

    /// Takes the end of the body, and appends the last deltas.
    pub fn end(&mut self, out: &mut Vec<Delta>) -> Result<Ending, UpstreamError> {
        // The last event may lack its blank line, and may be an error.
        self.feed(b"\n\n", out)?;
        if let Form::Whole(body) = std::mem::replace(&mut self.form, Form::Done) {
            let body = std::str::from_utf8(&body).map_err(|_| UpstreamError::Malformed)?;
            self.content.read(body, true, out)?;
        }
        self.content.end(out)
    }
}

#[derive(Deserialize)]
struct Chunk<'a> {
    #[serde(borrow)]
    model: Option<Cow<'a, str>>,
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

struct Content {
    echo: Echo,
    think: Think,
    calls: Calls,
    model: Option<String>,
    finish: Option<Finish>,
    usage: Option<Usage>,
    spelling: Option<Spelling>,
}

impl Content {
    fn read(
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
        let piece = match is_whole {
            true => choice.message.ok_or(UpstreamError::Malformed)?,
            false => choice.delta.or(choice.message).unwrap_or_default(),
        };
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

    fn end(&mut self, out: &mut Vec<Delta>) -> Result<Ending, UpstreamError> {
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

fn usage(given: &Value) -> Option<Usage> {
    let count = |value: &Value, key: &str| u32::try_from(value.get(key)?.as_u64()?).ok();
    let detail = |group: &str, key: &str| count(given.get(group)?, key);
    let mut usage = Usage::new(count(given, "prompt_tokens")?, count(given, "completion_tokens")?);
    usage.cached_tokens = detail("prompt_tokens_details", "cached_tokens");
    usage.reasoning_tokens = detail("completion_tokens_details", "reasoning_tokens");
    Some(usage)
}
