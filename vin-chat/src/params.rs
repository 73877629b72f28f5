//! The parameters that change what a model writes, under Chat Completions' names, and their rules.

use serde_json::{Value, json};

use crate::error::RequestError;

use Rule::{Flag, Number, Whole};

const MAX_WHOLE: f64 = 9_007_199_254_740_991.0;
const MAX_STOPS: usize = 16;
const MAX_STOP_BYTES: usize = 256;

#[derive(Clone, Copy)]
enum Rule {
    Number(f64, f64),
    Whole(f64, f64),
    Share,
    Flag,
    Text,
    List,
    Object,
    Stop,
    ToolChoice,
}

/// What steers the choice of each token, under any policy.
const SAMPLING: &[(&str, Rule)] = &[
    ("temperature", Number(0.0, 2.0)),
    ("top_p", Rule::Share),
    ("seed", Whole(0.0, MAX_WHOLE)),
    ("max_tokens", Whole(1.0, MAX_WHOLE)),
    ("stop", Rule::Stop),
    ("frequency_penalty", Number(-2.0, 2.0)),
    ("presence_penalty", Number(-2.0, 2.0)),
    ("top_k", Whole(-1.0, 1e9)),
    ("min_p", Number(0.0, 1.0)),
    ("top_a", Number(0.0, 1.0)),
    ("typical_p", Number(0.0, 1.0)),
    ("top_n_sigma", Number(-1.0, 100.0)),
    ("repetition_penalty", Number(0.0, 10.0)),
    ("repeat_penalty", Number(0.0, 10.0)),
    ("repeat_last_n", Whole(-1.0, 1e9)),
    ("length_penalty", Number(-10.0, 10.0)),
    ("logit_bias", Rule::Object),
    ("min_tokens", Whole(0.0, 1e9)),
    ("stop_token_ids", Rule::List),
    ("mirostat", Whole(0.0, 2.0)),
    ("mirostat_tau", Number(0.0, 100.0)),
    ("mirostat_eta", Number(0.0, 10.0)),
    ("dynatemp_range", Number(0.0, 10.0)),
    ("dynatemp_exponent", Number(0.0, 10.0)),
    ("xtc_probability", Number(0.0, 1.0)),
    ("xtc_threshold", Number(0.0, 1.0)),
    ("dry_multiplier", Number(0.0, 100.0)),
    ("dry_base", Number(0.0, 100.0)),
    ("dry_allowed_length", Whole(0.0, 1e9)),
    ("dry_penalty_last_n", Whole(-1.0, 1e9)),
    ("dry_sequence_breakers", Rule::List),
    ("samplers", Rule::List),
    ("reasoning_effort", Rule::Text),
];

/// What has a meaning only where the whole message is delivered.
const CHAT: &[(&str, Rule)] = &[
    ("tool_choice", Rule::ToolChoice),
    ("parallel_tool_calls", Flag),
    ("logprobs", Flag),
    ("top_logprobs", Whole(0.0, 20.0)),
    ("reasoning", Rule::Object),
    ("verbosity", Rule::Text),
    ("grammar", Rule::Text),
    ("ignore_eos", Flag),
    ("include_stop_str_in_output", Flag),
    ("chat_template_kwargs", Rule::Object),
    ("continue_final_message", Flag),
    ("add_generation_prompt", Flag),
    (ECHO, Flag),
];

/// What says nothing to the model. A receipt commits to it as metadata.
const HINTS: &[&str] = &[
    "user",
    "metadata",
    "store",
    "service_tier",
    "prompt_cache_key",
    "prompt_cache_retention",
    "safety_identifier",
    "cache_control",
    "cache_prompt",
];

/// With `false`, a prefill that the backend repeats is taken off the answer.
pub const ECHO: &str = "echo";

/// The names that steer sampling.
pub fn sampling() -> impl Iterator<Item = &'static str> {
    SAMPLING.iter().map(|(name, _)| *name)
}

/// Every name that changes what a model writes.
pub fn all() -> impl Iterator<Item = &'static str> {
    SAMPLING.iter().chain(CHAT).map(|(name, _)| *name)
}

pub(crate) fn is_hint(name: &str) -> bool {
    HINTS.contains(&name)
}

/// Whether a value asks for what a backend without that parameter does anyway.
pub fn is_neutral(name: &str, value: &Value) -> bool {
    value.is_null()
        || match name {
            "n" | "repetition_penalty" | "repeat_penalty" => value.as_f64() == Some(1.0),
            "frequency_penalty" | "presence_penalty" | "top_logprobs" | "min_p" => {
                value.as_f64() == Some(0.0)
            }
            "stop" | "tools" => value.as_array().is_some_and(Vec::is_empty),
            "logit_bias" => *value == json!({}),
            "tool_choice" | "reasoning_effort" => value == "none",
            "response_format" => *value == json!({"type": "text"}),
            "modalities" => *value == json!(["text"]),
            "logprobs" | "background" | ECHO => value == false,
            _ => false,
        }
}

/// The value to send as `name`. An error calls the parameter `written`, as the client did.
pub fn check(written: &str, name: &str, value: &Value) -> Result<Value, RequestError> {
    let found = SAMPLING.iter().chain(CHAT).find(|(known, _)| *known == name);
    let (_, rule) = found.ok_or_else(|| RequestError::unsupported(written))?;
    rule.apply(value).ok_or_else(|| RequestError::new(written, format!("must be {rule}")))
}

impl Rule {
    fn apply(self, value: &Value) -> Option<Value> {
        let within = |low, high| value.as_f64().filter(|number| (low..=high).contains(number));
        let is_stop = |stop: &Value| {
            stop.as_str().is_some_and(|text| (1..=MAX_STOP_BYTES).contains(&text.len()))
        };
        let holds = match self {
            // 7 and 7.0 share a commitment, and servers take only the first.
            Whole(low, high) => {
                let whole = within(low, high).filter(|number| number.fract() == 0.0);
                return whole.map(|number| (number as i64).into());
            }
            Number(low, high) => within(low, high).is_some(),
            Self::Share => within(f64::MIN_POSITIVE, 1.0).is_some(),
            Flag => value.is_boolean(),
            Self::Text => value.is_string(),
            Self::List => value.is_array(),
            Self::Object => value.is_object(),
            Self::Stop => match value {
                Value::Array(stops) => stops.len() <= MAX_STOPS && stops.iter().all(is_stop),
                one => is_stop(one),
            },
            Self::ToolChoice => {
                matches!(value.as_str(), Some("none" | "auto" | "required"))
                    || value.pointer("/function/name").is_some_and(Value::is_string)
            }
        };
        holds.then(|| value.clone())
    }
}

impl std::fmt::Display for Rule {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Number(low, high) => write!(f, "a number from {low} to {high}"),
            Whole(low, MAX_WHOLE) => write!(f, "a whole number from {low} to 2^53 - 1"),
            Whole(low, high) => write!(f, "a whole number from {low} to {high}"),
            Self::Share => f.write_str("a number above 0, at most 1"),
            Flag => f.write_str("true or false"),
            Self::Text => f.write_str("a string"),
            Self::List => f.write_str("a list"),
            Self::Object => f.write_str("an object"),
            Self::Stop => {
                write!(f, "a string of 1 to {MAX_STOP_BYTES} bytes, or a list of up to {MAX_STOPS}")
            }
            Self::ToolChoice => f.write_str("none, auto, required or one function"),
        }
    }
}
