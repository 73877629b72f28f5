//! A response, whole or as events.
//!
//! Saved replies are verified by writing them again, so what is written here must not change.

use serde_json::{Map, Value, json};
use vin_core::{ActionRequest, Usage};

use crate::answer::{Answer, Head, total_tokens};
use crate::blocks::{Block, Blocks, Change, Kind};
use crate::conversation::Conversation;
use crate::error::ErrorReply;
use crate::message::{Delta, Finish, MAX_TEXT_BYTES};
use crate::stream::EventStream;

pub(crate) fn response(request: &ActionRequest, answer: &Answer) -> Value {
    let blocks = Blocks::of(&answer.message, &answer.logprobs);
    FixedMembers::new(answer.head.clone(), request).finished(&blocks, answer)
}

pub(crate) struct Events {
    fixed: FixedMembers,
    blocks: Blocks,
    sequence: Sequence,
}

impl Events {
    pub(crate) fn new(head: Head, request: &ActionRequest) -> Self {
        Self {
            fixed: FixedMembers::new(head, request),
            blocks: Blocks::default(),
            sequence: Sequence(0),
        }
    }
}

impl EventStream for Events {
    fn start(&mut self, events: &mut Vec<Value>) {
        let response = self.fixed.response("in_progress", Vec::new(), None, None);
        for name in ["response.created", "response.in_progress"] {
            events.push(self.sequence.event(name, json!({"response": response})));
        }
    }

    fn delta(&mut self, delta: &Delta, events: &mut Vec<Value>) {
        self.blocks.push(delta, &mut |block, change| {
            let told = self.fixed.tell(block, change, false);
            events.extend(told.into_iter().map(|(name, body)| self.sequence.event(&name, body)));
        });
    }

    fn end(&mut self, answer: &Answer, events: &mut Vec<Value>) {
        let is_cut = may_be_cut(answer.finish);
        self.blocks.end(&mut |block, change| {
            let told = self.fixed.tell(block, change, is_cut);
            events.extend(told.into_iter().map(|(name, body)| self.sequence.event(&name, body)));
        });
        // Some clients throw an answer away at `response.incomplete`, so that needs a cut that is known.
        let name =
            if answer.finish.is_cut() { "response.incomplete" } else { "response.completed" };
        events.push(
            self.sequence.event(
                name,
                json!({"response": self.fixed.finished(self.blocks.closed(), answer)}),
            ),
        );
    }

    fn error(&mut self, error: ErrorReply<'_>) -> Value {
        // The API's reference has these members flat, and the clients read them under `error`.
        let ErrorReply { code, message, param, .. } = error;
        let body =
            json!({"code": code, "message": message, "param": param, "error": error.for_openai()});
        self.sequence.event("error", body)
    }
}

struct Sequence(u64);

impl Sequence {
    fn event(&mut self, name: &str, body: Value) -> Value {
        let head = json!({"type": name, "sequence_number": self.0});
        self.0 += 1;
        merged(head, body)
    }
}

/// What a response states from its first event on.
struct FixedMembers {
    head: Head,
    /// The members of the request that typed clients demand of a response.
    settings: Value,
}

impl FixedMembers {
    fn new(head: Head, request: &ActionRequest) -> Self {
        let flat = |mut nested: Value| match nested.get_mut("function").map(Value::take) {
            Some(function) => merged(json!({"type": "function"}), function),
            None => nested,
        };
        let param = |name: &str| request.llm("params")?.get(name).cloned();
        let tools = Conversation::of(request.inputs())
            .tools()
            .filter(|tools| tools.len() <= MAX_TEXT_BYTES);
        let tools = tools.and_then(|tools| serde_json::from_str::<Vec<Value>>(tools).ok());
        let settings = json!({
            "tools": tools.into_iter().flatten().map(flat).collect::<Value>(),
            "tool_choice": param("tool_choice").map_or("auto".into(), flat),
            "parallel_tool_calls": param("parallel_tool_calls").unwrap_or(true.into()),
            "store": false,
        });
        Self { head, settings }
    }

    fn finished(&self, blocks: &[Block], answer: &Answer) -> Value {
        let is_cut = may_be_cut(answer.finish);
        let item =
            |block: &Block| self.item(block, Some(is_cut && block.index + 1 == blocks.len()));
        let reason = match answer.finish {
            Finish::Length => Some("max_output_tokens"),
            Finish::ContentFilter => Some("content_filter"),
            Finish::Stop | Finish::ToolCalls | Finish::Unknown => None,
        };
        self.response(status(Some(is_cut)), blocks.iter().map(item).collect(), reason, answer.usage)
    }

    fn response(
        &self,
        status: &str,
        output: Vec<Value>,
        incomplete: Option<&str>,
        counts: Option<Usage>,
    ) -> Value {
        let own = json!({
            "id": format!("resp_{}", self.head.nonce),
            "object": "response",
            "created_at": self.head.created,
            "model": self.head.model,
            "status": status,
            "error": null,
            "incomplete_details": incomplete.map(|reason| json!({"reason": reason})),
            "output": output,
            "usage": counts.map(usage),
        });
        merged(own, self.settings.clone())
    }

    /// `is_cut` is `None` while the item is being written.
    fn item(&self, block: &Block, is_cut: Option<bool>) -> Value {
        let parts: Vec<Value> = is_cut.map(|_| part(block)).into_iter().collect();
        let own = match &block.kind {
            Kind::Reasoning => json!({"type": "reasoning", "summary": [], "content": parts}),
            Kind::Text | Kind::Refusal => {
                json!({"type": "message", "role": "assistant", "content": parts})
            }
            Kind::Call { id, name } => {
                json!({"type": "function_call", "call_id": id, "name": name, "arguments": block.text})
            }
        };
        merged(json!({"id": self.item_id(block), "status": status(is_cut)}), own)
    }

    fn item_id(&self, block: &Block) -> String {
        let prefix = match block.kind {
            Kind::Reasoning => "rs",
            Kind::Text | Kind::Refusal => "msg",
            Kind::Call { .. } => "fc",
        };
        format!("{prefix}_{}_{}", self.head.nonce, block.index)
    }

    /// The name and the body of each event that tells of a change.
    fn tell(&self, block: &Block, change: Change<'_>, is_cut: bool) -> Vec<(String, Value)> {
        let has_part = !matches!(block.kind, Kind::Call { .. });
        let (topic, member) = match block.kind {
            Kind::Reasoning => ("reasoning_text", "text"),
            Kind::Text => ("output_text", "text"),
            Kind::Refusal => ("refusal", "refusal"),
            Kind::Call { .. } => ("function_call_arguments", "arguments"),
        };
        let of_item = |step: &str, is_cut| {
            let body = json!({"output_index": block.index, "item": self.item(block, is_cut)});
            Some((format!("response.output_item.{step}"), body))
        };
        let within = |name: String, body: Value| {
            let place = json!({"item_id": self.item_id(block), "output_index": block.index});
            let place = if has_part { merged(place, json!({"content_index": 0})) } else { place };
            (name, merged(place, body))
        };
        let of_part = |step: &str| {
            has_part.then(|| {
                within(format!("response.content_part.{step}"), json!({"part": part(block)}))
            })
        };
        let of_text = |step: &str, body: Value, logprobs| {
            let more = match &block.kind {
                Kind::Text => json!({"logprobs": logprobs}),
                Kind::Call { name, .. } if step == "done" => json!({"name": name}),
                _ => Value::Null,
            };
            Some(within(format!("response.{topic}.{step}"), merged(body, more)))
        };
        let told = match change {
            Change::Opened => [of_item("added", None), of_part("added"), None],
            Change::Grown(text, logprobs) => {
                [of_text("delta", json!({"delta": text}), logprobs), None, None]
            }
            Change::Closed { is_last } => [
                of_text("done", json!({member: block.text}), &block.logprobs),
                of_part("done"),
                of_item("done", Some(is_cut && is_last)),
            ],
        };
        told.into_iter().flatten().collect()
    }
}

/// The status `completed` says that an answer is whole.
fn may_be_cut(finish: Finish) -> bool {
    finish.is_cut() || finish == Finish::Unknown
}

fn status(is_cut: Option<bool>) -> &'static str {
    match is_cut {
        None => "in_progress",
        Some(true) => "incomplete",
        Some(false) => "completed",
    }
}

fn part(Block { kind, text, logprobs, .. }: &Block) -> Value {
    match kind {
        Kind::Reasoning => json!({"type": "reasoning_text", "text": text}),
        Kind::Text => {
            json!({"type": "output_text", "text": text, "annotations": [], "logprobs": logprobs})
        }
        Kind::Refusal => json!({"type": "refusal", "refusal": text}),
        Kind::Call { .. } => Value::Null,
    }
}

/// Clients demand both details, so one that the backend did not give is 0.
fn usage(usage: Usage) -> Value {
    json!({
        "input_tokens": usage.prompt_tokens,
        "input_tokens_details": {"cached_tokens": usage.cached_tokens.unwrap_or(0)},
        "output_tokens": usage.completion_tokens,
        "output_tokens_details": {"reasoning_tokens": usage.reasoning_tokens.unwrap_or(0)},
        "total_tokens": total_tokens(&usage),
    })
}

fn merged(first: Value, second: Value) -> Value {
    let members = |object| if let Value::Object(members) = object { members } else { Map::new() };
    let mut all = members(first);
    all.extend(members(second));
    all.into()
}
