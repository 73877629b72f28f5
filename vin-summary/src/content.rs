//! What was asked and what was answered.

use serde::Serialize;
use serde_json::Value;
use vin_chat::Message;
use vin_core::{Bundle, Output, Verdict};

/// A valid bundle's prompt and text, whole and as the peer wrote them.
#[derive(Debug, Serialize)]
pub struct Content {
    /// The prompt; or all the request's inputs as JSON, if they are more than one text.
    pub prompt: String,
    /// The text; or the whole message as JSON, if it has tool calls, reasoning or a refusal.
    pub text: String,
}

impl Content {
    /// Nothing for a bundle that is not valid, whose words may be anyone's.
    pub fn of(verdict: &Verdict, bundle: &Bundle) -> Option<Self> {
        verdict.is_valid().then(|| {
            let inputs = bundle.request.inputs();
            Self {
                prompt: only_prompt(inputs).map_or_else(|| format!("{inputs:#}"), str::to_owned),
                text: text(&bundle.output).to_owned(),
            }
        })
    }
}

/// The text of `{"prompt": …}`, or of a conversation in which a user says one thing.
fn only_prompt(inputs: &Value) -> Option<&str> {
    let members = inputs.as_object().filter(|members| members.len() == 1)?;
    if let Some(prompt) = members.get("prompt") {
        return prompt.as_str();
    }
    let [turn] = members.get("messages")?.as_array()?.as_slice() else { return None };
    turn.get("content").filter(|_| turn.get("role").is_some_and(|role| role == "user"))?.as_str()
}

fn text(output: &Output) -> &str {
    if Message::of_output(output).is_plain() { &output.clean_text } else { &output.text }
}
