//! The visible part of a chat completion. A program acts on that part, so a valid bundle must not vouch for more.

use serde_json::Value;
use vin_core::{Bundle, Failure, Verdict, reason};

/// A completion's members beside its bundle.
pub(crate) struct Shown {
    choices: Value,
    model: Value,
    usage: Value,
}

impl Shown {
    pub(crate) fn take(document: &mut Value) -> Self {
        let [choices, model, usage] = ["choices", "model", "usage"]
            .map(|key| document.get_mut(key).map(Value::take).unwrap_or_default());
        Self { choices, model, usage }
    }

    pub(crate) fn check(&self, bundle: &Bundle, verdict: &mut Verdict) {
        if !self.shows_only(bundle) {
            let detail =
                "the completion's message is not just the text that its receipt commits to";
            verdict.record::<()>("output", Err(Failure::new(reason::OUTPUT_HASH_MISMATCH, detail)));
        }
        if bundle.proof("provenance").is_some_and(|stated| !self.agrees_with(stated)) {
            let detail = "the completion's model or usage is not what the provenance states";
            verdict
                .record::<()>("provenance", Err(Failure::new(reason::PROVENANCE_INVALID, detail)));
        }
    }

    fn shows_only(&self, Bundle { output, .. }: &Bundle) -> bool {
        // SDKs save the members that they know, such as `tool_calls`, as null or empty.
        let is_signed = |(key, value): (&String, &Value)| match key.as_str() {
            "content" => *value == output.text || *value == output.clean_text,
            "role" => value == "assistant" || value.is_null(),
            _ => value.is_null() || value.as_array().is_some_and(Vec::is_empty),
        };
        let message_fits =
            |message: &Value| message.as_object().is_some_and(|all| all.iter().all(is_signed));
        let delta_fits = |delta: &Value| {
            let members =
                delta.as_object().map(|all| all.iter().filter(|(_, value)| !value.is_null()));
            members.is_some_and(|mut members| members.all(is_signed))
        };
        let fits = |choice: &Value| {
            choice.get("message").is_none_or(message_fits)
                && choice.get("delta").is_none_or(delta_fits)
        };
        // Anything but a list is refused: JavaScript reads an object's member "0" as `choices[0]` too.
        self.choices.as_array().map_or(self.choices.is_null(), |choices| choices.iter().all(fits))
    }

    fn agrees_with(&self, stated: &Value) -> bool {
        let count = |key: &str| stated.get("usage")?.get(key)?.as_f64();
        let (read, written) = (count("prompt_tokens"), count("completion_tokens"));
        let total = read.zip(written).map(|(read, written)| read + written);
        let counts =
            [("prompt_tokens", read), ("completion_tokens", written), ("total_tokens", total)];
        (self.model.is_null() || Some(&self.model) == stated.get("model"))
            && counts.into_iter().all(|(key, signed)| {
                self.usage.get(key).is_none_or(|shown| shown.as_f64() == signed)
            })
    }
}
