//! Reading the deltas back out of a saved response or its events.

use serde::Deserialize;
use serde_json::Value;

use crate::fields::{items_at, text_at};
use crate::message::{Delta, Logprob};

/// The deltas that a saved stream shows.
pub(crate) fn streamed_deltas(events: &[Value]) -> Vec<Delta> {
    let mut calls = 0_usize;
    let read = |event: &Value| {
        let text = text_at(event, "delta").to_owned();
        Some(match text_at(event, "type").strip_prefix("response.")? {
            "output_text.delta" => Delta::Text { text, logprobs: logprobs_in(event) },
            "reasoning_text.delta" => Delta::Reasoning(text),
            "refusal.delta" => Delta::Refusal(text),
            "function_call_arguments.delta" => {
                Delta::Arguments { index: calls.checked_sub(1)?, text }
            }
            "output_item.added" => {
                let item =
                    event.get("item").filter(|item| text_at(item, "type") == "function_call")?;
                calls += 1;
                Delta::Call {
                    id: text_at(item, "call_id").into(),
                    name: text_at(item, "name").into(),
                }
            }
            _ => return None,
        })
    };
    events.iter().filter_map(read).collect()
}

/// The deltas that give the items of a saved response.
pub(crate) fn listed_deltas(response: &Value) -> Vec<Delta> {
    let mut deltas = Vec::new();
    let mut calls = 0;
    for item in items_at(response, "output") {
        let text = |holder, key| text_at(holder, key).to_owned();
        if text_at(item, "type") == "function_call" {
            deltas.push(Delta::Call { id: text(item, "call_id"), name: text(item, "name") });
            deltas.push(Delta::Arguments { index: calls, text: text(item, "arguments") });
            calls += 1;
        }
        deltas.extend(items_at(item, "content").iter().map(|part| match text_at(part, "type") {
            "reasoning_text" => Delta::Reasoning(text(part, "text")),
            "refusal" => Delta::Refusal(text(part, "refusal")),
            _ => Delta::Text { text: text(part, "text"), logprobs: logprobs_in(part) },
        }));
    }
    deltas
}

fn logprobs_in(holder: &Value) -> Vec<Logprob> {
    holder.get("logprobs").and_then(|all| Vec::deserialize(all).ok()).unwrap_or_default()
}
