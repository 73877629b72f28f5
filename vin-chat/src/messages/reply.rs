//! A message, whole or as events.
//!
//! Saved replies are verified by writing them again, so what is written here must not change.

use serde_json::{Value, json};
use vin_core::Usage;
use vin_core::json::parse_wide;

use crate::answer::{Answer, Head};
use crate::blocks::{Block, Blocks, Change, Kind};
use crate::error::ErrorReply;
use crate::fields::text_at;
use crate::message::{Delta, Finish};
use crate::stream::EventStream;

pub(crate) fn message(answer: &Answer) -> Value {
    let blocks = Blocks::of(&answer.message, &[]).iter().map(block).collect();
    frame(&answer.head, blocks, stop_reason(answer), answer.usage)
}

pub(crate) struct Events {
    head: Head,
    blocks: Blocks,
}

impl Events {
    pub(crate) fn new(head: Head) -> Self {
        Self { head, blocks: Blocks::default() }
    }
}

impl EventStream for Events {
    fn start(&mut self, events: &mut Vec<Value>) {
        // Backends count the prompt last, so `message_delta` carries both counts.
        let message = frame(&self.head, Vec::new(), None, None);
        events.push(json!({"type": "message_start", "message": message}));
    }

    fn delta(&mut self, delta: &Delta, events: &mut Vec<Value>) {
        self.blocks.push(delta, &mut |block, change| events.push(tell(block, change)));
    }

    fn end(&mut self, answer: &Answer, events: &mut Vec<Value>) {
        self.blocks.end(&mut |block, change| events.push(tell(block, change)));
        let delta = json!({"stop_reason": stop_reason(answer), "stop_sequence": null});
        events.push(json!({"type": "message_delta", "delta": delta, "usage": usage(answer.usage)}));
        events.push(json!({"type": "message_stop"}));
    }

    fn error(&mut self, error: ErrorReply<'_>) -> Value {
        json!({"type": "error", "error": error.for_anthropic()})
    }
}

/// The deltas that a saved stream shows. A refusal is its last text, if the message has one.
pub(crate) fn streamed_deltas(events: &[Value], has_refusal: bool) -> Vec<Delta> {
    let mut calls = 0_usize;
    let read = |event: &Value| {
        let body = event.get("content_block").or_else(|| event.get("delta"))?;
        let text = |key| text_at(body, key).to_owned();
        Some(match text_at(body, "type") {
            "text_delta" => Delta::text(text("text")),
            "thinking_delta" => Delta::Reasoning(text("thinking")),
            "input_json_delta" => {
                Delta::Arguments { index: calls.checked_sub(1)?, text: text("partial_json") }
            }
            "tool_use" => {
                calls += 1;
                Delta::Call { id: text("id"), name: text("name") }
            }
            _ => return None,
        })
    };
    let mut deltas: Vec<Delta> = events.iter().filter_map(read).collect();
    if let Some(last) = deltas.last_mut().filter(|_| has_refusal)
        && let Delta::Text { text, .. } = last
    {
        *last = Delta::Refusal(std::mem::take(text));
    }
    deltas
}

fn frame(
    head: &Head,
    content: Vec<Value>,
    stop_reason: Option<&str>,
    counts: Option<Usage>,
) -> Value {
    json!({
        "id": format!("msg_{}", head.nonce),
        "type": "message",
        "role": "assistant",
        "model": head.model,
        "content": content,
        "stop_reason": stop_reason,
        "stop_sequence": null,
        "usage": usage(counts),
    })
}

fn tell(changed: &Block, change: Change<'_>) -> Value {
    let index = changed.index;
    match change {
        Change::Opened => {
            json!({"type": "content_block_start", "index": index, "content_block": block(changed)})
        }
        Change::Grown(text, _) => {
            let delta = match changed.kind {
                Kind::Reasoning => json!({"type": "thinking_delta", "thinking": text}),
                Kind::Text | Kind::Refusal => json!({"type": "text_delta", "text": text}),
                Kind::Call { .. } => json!({"type": "input_json_delta", "partial_json": text}),
            };
            json!({"type": "content_block_delta", "index": index, "delta": delta})
        }
        Change::Closed { .. } => json!({"type": "content_block_stop", "index": index}),
    }
}

fn block(Block { kind, text, .. }: &Block) -> Value {
    match kind {
        Kind::Reasoning => json!({"type": "thinking", "thinking": text, "signature": ""}),
        Kind::Text | Kind::Refusal => json!({"type": "text", "text": text}),
        Kind::Call { id, name } => {
            json!({"type": "tool_use", "id": id, "name": name, "input": input(text)})
        }
    }
}

/// The API demands an object. Broken arguments are wrapped, since a tool might run on an empty one.
fn input(arguments: &str) -> Value {
    if arguments.trim().is_empty() {
        return json!({});
    }
    let parsed = parse_wide(arguments.as_bytes()).ok().filter(Value::is_object);
    // A reply holds them some levels down, and must still be read there.
    let is_shallow = |_: &Value| parse_wide(format!("[[[[{arguments}]]]]").as_bytes()).is_ok();
    parsed.filter(is_shallow).unwrap_or_else(|| json!({"INVALID_JSON": arguments}))
}

/// The API has no word for a finish that is unknown, and its clients take null.
fn stop_reason(answer: &Answer) -> Option<&'static str> {
    match answer.finish {
        Finish::Stop if answer.message.refusal.is_empty() => Some("end_turn"),
        Finish::Stop | Finish::ContentFilter => Some("refusal"),
        Finish::Length => Some("max_tokens"),
        Finish::ToolCalls => Some("tool_use"),
        Finish::Unknown => None,
    }
}

/// The API demands counts, so those that are not known are 0.
fn usage(usage: Option<Usage>) -> Value {
    let usage = usage.unwrap_or(Usage::new(0, 0));
    json!({"input_tokens": usage.prompt_tokens, "output_tokens": usage.completion_tokens})
}
