//! A server's reply as deltas, whether it comes whole or as server-sent events.

use std::num::NonZeroUsize;

use serde::de::IgnoredAny;
use sse_core::{SseDecoder, SseEvent};
use vin_core::Nonce;

use super::content::{Content, Ending};
use super::error::UpstreamError;
use crate::message::Delta;

/// The most that a whole reply, or one event of a stream, may hold.
pub const MAX_REPLY_BYTES: usize = 16 << 20;

/// Reads one reply. The deltas fold to the same message wherever its bytes or its text were split.
pub struct Reader {
    form: Form,
    content: Content,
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
        Self { form: Form::Unknown, content: Content::new(nonce, prefill) }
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
                // Older llama.cpp reports a failure in a field of its own, which the decoder skips.
                let mut lines = bytes.split(|byte| *byte == b'\n');
                let failure = lines.find_map(|line| line.strip_prefix(b"error: "));
                let failure = failure.filter(|json| {
                    json.starts_with(b"{") && serde_json::from_slice::<IgnoredAny>(json).is_ok()
                });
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
                if let Some(failure) = failure {
                    return Err(UpstreamError::read(None, failure));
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
