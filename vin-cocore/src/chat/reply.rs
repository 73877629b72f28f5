//! Reading a reply, streamed or whole. A 200 proves nothing: only a finished answer with a receipt gets through.

use serde::Deserialize;
use serde_json::Value;
use vin_atproto::AtUri;
use vin_support::text::excerpt;

use super::ChatError;

/// Whether a text is a refusal or an engine error that a provider's agent sent as the answer.
pub(crate) fn is_provider_notice(text: &str) -> bool {
    text.trim_start().starts_with("[cocore provider]")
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
struct Gathered {
    text: String,
    reasoning: String,
    called_a_tool: bool,
    finished: bool,
    receipt_uri: Option<String>,
}

pub(crate) fn read(status: u16, streamed: bool, body: &[u8]) -> Result<Answer, ChatError> {
    if status != 200 {
        let error = serde_json::from_slice::<Frame>(body).ok().and_then(|frame| frame.error);
        return Err(error.map_or(ChatError::Status(status), |error| refusal(&error, false)));
    }
    let mut gathered = Gathered::default();
    if !streamed {
        gathered.add(body)?;
        return gathered.into_answer();
    }
    let mut data = Vec::new();
    for line in body.split(|byte| *byte == b'\n').map(<[u8]>::trim_ascii_end) {
        if let Some(more) = line.strip_prefix(b"data:") {
            data.extend_from_slice(more.trim_ascii_start());
        }
        if data == b"[DONE]" {
            return gathered.into_answer();
        }
        if line.is_empty() && !data.is_empty() {
            gathered.add(&std::mem::take(&mut data))?;
        }
    }
    Err(ChatError::CutShort)
}

impl Gathered {
    fn add(&mut self, frame: &[u8]) -> Result<(), ChatError> {
        // serde's message could quote the answer, which must stay out of logs and away from an agent that has not paid.
        let frame: Frame = serde_json::from_slice(frame).map_err(|_| ChatError::Malformed)?;
        if let Some(error) = frame.error {
            let after_output =
                self.called_a_tool || !self.text.is_empty() || !self.reasoning.is_empty();
            return Err(refusal(&error, after_output));
        }
        if let Some(Choice { message, finish_reason }) = frame.choices.into_iter().next() {
            self.text.extend(message.content);
            self.reasoning.extend(message.reasoning_content);
            // The calls themselves count: streams have ended in `stop` after making them.
            self.called_a_tool |= message.tool_calls.is_some_and(|calls| !calls.is_empty());
            self.called_a_tool |= finish_reason.as_deref() == Some("tool_calls");
            self.finished |= finish_reason.is_some();
        }
        if let Some(uri) =
            frame.x_cocore.as_ref().and_then(|extra| extra.get("receiptUri")?.as_str())
        {
            self.receipt_uri = Some(uri.to_owned());
        }
        Ok(())
    }

    fn into_answer(self) -> Result<Answer, ChatError> {
        if !self.finished {
            return Err(ChatError::CutShort);
        }
        if is_provider_notice(&self.text) {
            return Err(ChatError::ProviderFailed);
        }
        if self.called_a_tool {
            return Err(ChatError::ToolCall);
        }
        let receipt_uri =
            self.receipt_uri.and_then(|uri| uri.parse().ok()).ok_or(ChatError::NoReceipt)?;
        Ok(Answer {
            text: self.text,
            reasoning: Some(self.reasoning).filter(|text| !text.is_empty()),
            receipt_uri,
        })
    }
}

fn refusal(error: &Value, after_output: bool) -> ChatError {
    let text = |name| error.get(name).and_then(Value::as_str);
    ChatError::Refused {
        code: excerpt(text("code").or(text("type")).unwrap_or("unknown"), 60),
        message: excerpt(text("message").unwrap_or_default(), 200),
        after_output,
    }
}
