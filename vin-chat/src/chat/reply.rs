//! A chat completion, whole or in chunks.

use serde_json::{Value, json};
use vin_core::Usage;

use crate::answer::{Answer, Head, total_tokens};
use crate::call::Delivery;
use crate::error::ErrorReply;
use crate::fields::object;
use crate::message::{Delta, Finish, Logprob};
use crate::stream::EventStream;

pub(crate) fn completion(answer: &Answer) -> Value {
    let message = ("message", answer.message.to_json());
    let choices = choices(message, &answer.logprobs, Some(answer.finish));
    Envelope::new(&answer.head).around("chat.completion", choices, answer.usage)
}

pub(crate) struct Chunks {
    envelope: Envelope,
    has_usage_chunk: bool,
    calls: usize,
}

impl Chunks {
    pub(crate) fn new(head: Head, delivery: Delivery) -> Self {
        Self { envelope: Envelope::new(&head), has_usage_chunk: delivery.has_usage_chunk, calls: 0 }
    }

    fn chunk(&self, delta: Value, logprobs: &[Logprob], finish: Option<Finish>) -> Value {
        self.envelope.around(CHUNK, choices(("delta", delta), logprobs, finish), None)
    }
}

const CHUNK: &str = "chat.completion.chunk";

impl EventStream for Chunks {
    fn start(&mut self, events: &mut Vec<Value>) {
        events.push(self.chunk(json!({"role": "assistant", "content": ""}), &[], None));
    }

    fn delta(&mut self, delta: &Delta, events: &mut Vec<Value>) {
        let shown = match delta {
            Delta::Text { text, logprobs } => {
                return events.push(self.chunk(json!({"content": text}), logprobs, None));
            }
            Delta::Reasoning(text) => json!({"reasoning_content": text}),
            Delta::ReasoningDetail(detail) => json!({"reasoning_details": [detail]}),
            Delta::Refusal(text) => json!({"refusal": text}),
            Delta::Call { id, name } => {
                let function = json!({"name": name, "arguments": ""});
                let call = json!({"index": self.calls, "id": id, "type": "function", "function": function});
                self.calls += 1;
                json!({"tool_calls": [call]})
            }
            Delta::Arguments { index, text } => {
                json!({"tool_calls": [{"index": index, "function": {"arguments": text}}]})
            }
        };
        events.push(self.chunk(shown, &[], None));
    }

    fn end(&mut self, answer: &Answer, events: &mut Vec<Value>) {
        events.push(self.chunk(json!({}), &[], Some(answer.finish)));
        if self.has_usage_chunk {
            events.push(self.envelope.around(CHUNK, json!([]), answer.usage));
        }
    }

    fn error(&mut self, error: ErrorReply<'_>) -> Value {
        json!({"error": error.for_openai()})
    }
}

/// What a completion and each of its chunks repeat.
struct Envelope {
    id: String,
    created: u64,
    model: String,
}

impl Envelope {
    fn new(head: &Head) -> Self {
        let id = format!("chatcmpl-{}", head.nonce);
        Self { id, created: head.created, model: head.model.clone() }
    }

    fn around(&self, kind: &str, choices: Value, counts: Option<Usage>) -> Value {
        object([
            ("id", self.id.as_str().into()),
            ("object", kind.into()),
            ("created", self.created.into()),
            ("model", self.model.as_str().into()),
            ("choices", choices),
            ("usage", counts.map(usage).into()),
        ])
    }
}

fn choices(content: (&str, Value), logprobs: &[Logprob], finish: Option<Finish>) -> Value {
    let logprobs = (!logprobs.is_empty()).then(|| ("logprobs", json!({"content": logprobs})));
    let members =
        [("index", 0.into()), content, ("finish_reason", finish.map(Finish::as_str).into())];
    Value::Array(vec![members.into_iter().chain(logprobs).collect()])
}

fn usage(usage: Usage) -> Value {
    let detail = |name: &str, count: Option<u32>| count.map(|count| json!({name: count})).into();
    object([
        ("prompt_tokens", usage.prompt_tokens.into()),
        ("completion_tokens", usage.completion_tokens.into()),
        ("total_tokens", total_tokens(&usage).into()),
        ("prompt_tokens_details", detail("cached_tokens", usage.cached_tokens)),
        ("completion_tokens_details", detail("reasoning_tokens", usage.reasoning_tokens)),
    ])
}
