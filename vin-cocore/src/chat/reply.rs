//! Reading a reply, streamed or whole. A 200 proves nothing: only a finished answer with a receipt gets through.

use std::num::NonZeroUsize;

use serde::Deserialize;
use serde_json::Value;
use sse_core::{SseDecoder, SseEvent};
use vin_atproto::AtUri;
use vin_support::text::excerpt;

use super::ChatError;
pub(crate) use super::notice::is_provider_notice;
use super::notice::{ScreenedText, is_engine_busy};

/// A stream spends some 250 bytes on each of up to 32,768 tokens.
pub(super) const MAX_REPLY_BYTES: usize = 16 << 20;

/// More of an answer that is being written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Piece<'a> {
    /// More of [`Answer::text`].
    Text(&'a str),
    /// More of [`Answer::reasoning`].
    Reasoning(&'a str),
}

/// A finished answer. Nothing in it has been verified yet.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Answer {
    /// The provider's text, untrimmed: what `outputCommitment` covers.
    pub text: String,
    /// The model's reasoning, if it showed any: what `reasoningCommitment` covers.
    pub reasoning: Option<String>,
    /// Where the provider published its receipt.
    pub receipt_uri: AtUri,
}

/// A whole reply, or one frame of a stream.
#[derive(Deserialize)]
struct Frame {
    #[serde(default)]
    choices: Vec<Choice>,
    error: Option<Value>,
    x_cocore: Option<Value>,
}

#[derive(Deserialize)]
struct Choice {
    #[serde(alias = "delta", default)]
    message: Message,
    finish_reason: Option<String>,
}

#[derive(Default, Deserialize)]
struct Message {
    content: Option<String>,
    reasoning_content: Option<String>,
    tool_calls: Option<Vec<Value>>,
}

#[derive(Default)]
struct PartialAnswer {
    text: ScreenedText,
    reasoning: ScreenedText,
    called_a_tool: bool,
    finished: bool,
    receipt_uri: Option<String>,
}

/// Reads a reply that has come in full.
pub(crate) fn read(status: u16, streamed: bool, body: &[u8]) -> Result<Answer, ChatError> {
    if status != 200 {
        let error = serde_json::from_slice::<Frame>(body).ok().and_then(|frame| frame.error);
        return Err(match error {
            Some(error) if status == 401 && is_of_lapsed_login(&error) => ChatError::LoginLapsed,
            // Whatever its code, a 401 must be known for a refusal of the key.
            Some(error) if status == 401 && !refusal(&error, false).is_key_refused() => {
                ChatError::Status(status)
            }
            Some(error) => refusal(&error, false),
            None => ChatError::Status(status),
        });
    }
    let ignore = &mut |_: Piece<'_>| {};
    if streamed {
        let mut reader = EventReader::new();
        reader.feed(body, ignore)?;
        return reader.end(ignore);
    }
    let mut gathered = PartialAnswer::default();
    gathered.add(body, ignore)?;
    gathered.into_answer(ignore)
}

/// Reads a stream as its bytes come.
pub(crate) struct EventReader {
    decoder: SseDecoder,
    gathered: PartialAnswer,
    size: usize,
    is_done: bool,
}

impl EventReader {
    pub(crate) fn new() -> Self {
        let decoder = SseDecoder::with_limit(NonZeroUsize::MIN.saturating_add(MAX_REPLY_BYTES));
        Self { decoder, gathered: PartialAnswer::default(), size: 0, is_done: false }
    }

    pub(crate) fn feed(
        &mut self,
        mut bytes: &[u8],
        show: &mut impl FnMut(Piece<'_>),
    ) -> Result<(), ChatError> {
        let too_large = || ChatError::Transport(format!("it is over {MAX_REPLY_BYTES} bytes"));
        self.size += bytes.len();
        if self.size > MAX_REPLY_BYTES {
            return Err(too_large());
        }
        while !self.is_done
            && let Some(event) = self.decoder.next(&mut bytes)
        {
            let SseEvent::Message(event) = event.map_err(|_| too_large())? else { continue };
            match event.data.trim() {
                "" => {}
                "[DONE]" => self.is_done = true,
                frame => self.gathered.add(frame.as_bytes(), show)?,
            }
        }
        Ok(())
    }

    pub(crate) fn end(mut self, show: &mut impl FnMut(Piece<'_>)) -> Result<Answer, ChatError> {
        // `[DONE]` may lack its blank line. Any other event that does was cut short.
        let last = self.decoder.next(&mut b"\n\n".as_slice());
        let is_last_done =
            matches!(last, Some(Ok(SseEvent::Message(event))) if event.data.trim() == "[DONE]");
        if !self.is_done && !is_last_done {
            return Err(ChatError::CutShort);
        }
        self.gathered.into_answer(show)
    }
}

impl PartialAnswer {
    fn add(&mut self, frame: &[u8], show: &mut impl FnMut(Piece<'_>)) -> Result<(), ChatError> {
        // serde's message could quote the answer, which must stay out of logs and away from an agent that has not paid.
        let frame: Frame = serde_json::from_slice(frame).map_err(|_| ChatError::Malformed)?;
        if let Some(error) = frame.error {
            return Err(refusal(&error, self.has_worked() || !self.text.text.is_empty()));
        }
        if let Some(Choice { message, finish_reason }) = frame.choices.into_iter().next() {
            if let Some(more) = self.reasoning.push(&message.reasoning_content.unwrap_or_default())
            {
                show(Piece::Reasoning(more));
            }
            if let Some(more) = self.text.push(&message.content.unwrap_or_default()) {
                show(Piece::Text(more));
            }
            // The calls themselves count: streams have ended in `stop` after making them.
            self.called_a_tool |= message.tool_calls.is_some_and(|calls| !calls.is_empty());
            self.called_a_tool |= finish_reason.as_deref() == Some("tool_calls");
            self.finished |= finish_reason.is_some();
        }
        let uri = frame.x_cocore.as_ref().and_then(|extra| extra.get("receiptUri")?.as_str());
        if let Some(uri) = uri.filter(|uri| !uri.is_empty()) {
            self.receipt_uri = Some(uri.to_owned());
        }
        Ok(())
    }

    /// Whether a model has surely run, whatever the text says.
    fn has_worked(&self) -> bool {
        self.called_a_tool || !self.reasoning.text.is_empty()
    }

    fn into_answer(self, show: &mut impl FnMut(Piece<'_>)) -> Result<Answer, ChatError> {
        if !self.finished {
            return Err(ChatError::CutShort);
        }
        if is_engine_busy(&self.text.text) && self.receipt_uri.is_none() && !self.has_worked() {
            return Err(ChatError::EngineBusy);
        }
        if is_provider_notice(&self.text.text) || is_provider_notice(&self.reasoning.text) {
            return Err(ChatError::ProviderFailed);
        }
        if self.called_a_tool {
            return Err(ChatError::ToolCall);
        }
        let receipt_uri =
            self.receipt_uri.and_then(|uri| uri.parse().ok()).ok_or(ChatError::NoReceipt)?;
        let reasoning = self.reasoning.held().map(Piece::Reasoning);
        reasoning.into_iter().chain(self.text.held().map(Piece::Text)).for_each(show);
        Ok(Answer {
            text: self.text.text,
            reasoning: Some(self.reasoning.text).filter(|text| !text.is_empty()),
            receipt_uri,
        })
    }
}

/// A key that is unknown has a code, and one whose login has ended has none.
fn is_of_lapsed_login(error: &Value) -> bool {
    error.get("type").is_some_and(|kind| kind == "authentication_error")
        && error.get("code").is_none_or(Value::is_null)
}

fn refusal(error: &Value, after_output: bool) -> ChatError {
    let text = |name| error.get(name).and_then(Value::as_str);
    ChatError::Refused {
        code: excerpt(text("code").or(text("type")).unwrap_or("unknown"), 60),
        message: excerpt(text("message").unwrap_or_default(), 200),
        after_output,
    }
}
