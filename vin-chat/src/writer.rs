//! A reply's bytes, whole or as server-sent events.

use serde_json::Value;
use vin_core::{ActionRequest, Bundle};

use crate::answer::{Answer, Head};
use crate::call::Delivery;
use crate::dialect::Dialect;
use crate::error::ErrorReply;
use crate::message::Delta;
use crate::stream::EventStream;

/// A comment, which clients skip and proxies count as traffic.
pub const KEEP_ALIVE: &[u8] = b": keep-alive\n\n";

/// Appends the reply to a call whose answer is already signed. `bundle` appends its JSON.
pub fn whole_reply(
    dialect: Dialect,
    request: &ActionRequest,
    delivery: Delivery,
    answer: &Answer,
    bundle: impl FnOnce(&mut Vec<u8>),
    out: &mut Vec<u8>,
) {
    if !delivery.is_streamed {
        let reply = dialect.whole(request, answer);
        return write_with_bundle(&reply, bundle, out);
    }
    let mut writer = Writer::new(dialect, request, delivery, answer.head.clone());
    for delta in answer.message.deltas(&answer.logprobs) {
        writer.delta(&delta, out);
    }
    writer.end(answer, bundle, out);
}

/// Writes one stream. Each call appends whole events, perhaps none.
pub struct Writer {
    dialect: Dialect,
    stream: Box<dyn EventStream>,
    unwritten: Vec<Value>,
}

impl Writer {
    /// The opening events go out with the first that follow them.
    pub fn new(dialect: Dialect, request: &ActionRequest, delivery: Delivery, head: Head) -> Self {
        let mut stream = dialect.stream(request, delivery, head);
        let mut unwritten = Vec::new();
        stream.start(&mut unwritten);
        Self { dialect, stream, unwritten }
    }

    /// The next piece of the message.
    pub fn delta(&mut self, delta: &Delta, out: &mut Vec<u8>) {
        self.stream.delta(delta, &mut self.unwritten);
        self.flush(out);
    }

    /// The finish, the token counts and the bundle.
    pub fn end(mut self, answer: &Answer, bundle: impl FnOnce(&mut Vec<u8>), out: &mut Vec<u8>) {
        self.stream.end(answer, &mut self.unwritten);
        let last = self.unwritten.pop().unwrap_or_default();
        self.flush(out);
        write_event(&last, |out| write_with_bundle(&last, bundle, out), out);
        if self.dialect == Dialect::Chat {
            out.extend_from_slice(b"data: [DONE]\n\n");
        }
    }

    /// Ends a stream that failed: no finish, and no bundle.
    pub fn fail(mut self, error: ErrorReply<'_>, out: &mut Vec<u8>) {
        self.unwritten.push(self.stream.error(error));
        self.flush(out);
    }

    fn flush(&mut self, out: &mut Vec<u8>) {
        self.unwritten
            .drain(..)
            .for_each(|event| write_event(&event, |out| write_json(out, &event), out));
    }
}

fn write_event(event: &Value, data: impl FnOnce(&mut Vec<u8>), out: &mut Vec<u8>) {
    if let Some(name) = event.get("type").and_then(Value::as_str) {
        out.extend_from_slice(b"event: ");
        out.extend_from_slice(name.as_bytes());
        out.push(b'\n');
    }
    out.extend_from_slice(b"data: ");
    data(out);
    out.extend_from_slice(b"\n\n");
}

/// A bundle holds the whole request, so it is written in place and never copied into the reply.
fn write_with_bundle(reply: &Value, bundle: impl FnOnce(&mut Vec<u8>), out: &mut Vec<u8>) {
    write_json(out, reply);
    let _closing_brace = out.pop();
    for part in [",\"", Bundle::CHAT_FIELD, "\":"] {
        out.extend_from_slice(part.as_bytes());
    }
    bundle(out);
    out.push(b'}');
}

/// Appends a value as compact JSON, with its keys in their order.
pub fn write_json(out: &mut Vec<u8>, value: &Value) {
    // Writing a Value to a Vec cannot fail.
    drop(serde_json::to_writer(out, value));
}
