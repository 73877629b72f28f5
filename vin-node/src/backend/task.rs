//! A request as a backend sees it. A receipt must not commit to a model or a parameter that was not used.

use serde_json::{Map, Value, json};
use vin_core::{ActionRequest, Nonce};
use vin_policies::{Job, Policy};
use vin_support::text::excerpt;

use super::Backend;
use crate::error::ApiError;

/// Names that change what a model writes. Any other key of `llm.params` is metadata.
const SAMPLING: [&str; 29] = [
    "temperature",
    "top_p",
    "seed",
    "max_tokens",
    "stop",
    "frequency_penalty",
    "presence_penalty",
    "n",
    "top_k",
    "min_p",
    "top_a",
    "typical_p",
    "repetition_penalty",
    "repeat_penalty",
    "length_penalty",
    "logit_bias",
    "best_of",
    "num_beams",
    "do_sample",
    "mirostat",
    "min_tokens",
    "max_completion_tokens",
    "max_new_tokens",
    "max_output_tokens",
    "stop_sequences",
    "response_format",
    "tools",
    "tool_choice",
    "reasoning_effort",
];

pub(crate) struct Task {
    pub(crate) job: Job,
    /// One of the backend's models.
    pub(crate) model: String,
    /// The sampling to apply, checked, under OpenAI's names. It holds only what the backend honours.
    pub(crate) params: Map<String, Value>,
    /// The nonce that the receipt will have.
    pub(crate) nonce: Nonce,
}

impl Task {
    pub(crate) fn new(
        request: &ActionRequest,
        policy: &Policy,
        backend: &dyn Backend,
    ) -> Result<Self, ApiError> {
        let mut keys =
            request.as_json().get("llm").and_then(Value::as_object).into_iter().flat_map(Map::keys);
        if let Some(stray) = keys.find(|key| *key == "model" || is_sampling(key)) {
            let place =
                if stray == "model" { "model_id".to_owned() } else { format!("params.{stray}") };
            return Err(ApiError::invalid(format!(
                "llm.{stray} would be ignored; write llm.{place}"
            )));
        }
        let mut task = Self {
            job: policy.admit(request)?,
            model: model(request, backend.models())?,
            params: params(request, policy, backend)?,
            nonce: Nonce::random().map_err(ApiError::generation_failed)?,
        };
        backend.admit(&mut task).map_err(ApiError::invalid)?;
        Ok(task)
    }
}

pub(crate) fn is_sampling(name: &str) -> bool {
    SAMPLING.contains(&name)
}

/// Whether a value asks for what every backend does anyway.
pub(crate) fn is_neutral(name: &str, value: &Value) -> bool {
    value.is_null()
        || match name {
            "n" => value.as_f64() == Some(1.0),
            "frequency_penalty" | "presence_penalty" => value.as_f64() == Some(0.0),
            "stop" | "tools" => *value == json!([]),
            "tool_choice" => value == "none",
            "response_format" => *value == json!({"type": "text"}),
            "logprobs" | "store" => value == false,
            _ => false,
        }
}

fn model(request: &ActionRequest, served: &[String]) -> Result<String, ApiError> {
    let named = request.llm("model_id");
    served.iter().find(|model| named.is_none_or(|named| named == *model)).cloned().ok_or_else(
        || {
            let named = excerpt(&named.map(Value::to_string).unwrap_or_default(), 80);
            ApiError::invalid(format!(
                "the model {named} is not served here; use one of {}",
                served.join(", ")
            ))
            .about("model")
        },
    )
}

fn params(
    request: &ActionRequest,
    policy: &Policy,
    backend: &dyn Backend,
) -> Result<Map<String, Value>, ApiError> {
    let (sampling, max_tokens) = (policy.sampling(), policy.limits().max_tokens);
    let defaults = [
        ("temperature", json!(sampling.temperature)),
        ("top_p", json!(sampling.top_p)),
        ("max_tokens", json!(max_tokens)),
    ];
    let applies =
        |(name, value): &(&str, Value)| !value.is_null() && backend.honours().contains(name);
    let mut params: Map<_, _> = defaults
        .into_iter()
        .filter(applies)
        .map(|(name, value)| (name.to_owned(), value))
        .collect();

    let given =
        request.llm("params").map(|given| given.as_object().ok_or("llm.params must be an object"));
    for (name, value) in given.transpose().map_err(ApiError::invalid)?.into_iter().flatten() {
        if !is_sampling(name) || is_neutral(name, value) {
            continue;
        }
        let refuse = |why: String| ApiError::invalid(format!("{name} {why}")).about(name);
        if !backend.honours().contains(&name.as_str()) {
            return Err(refuse(format!(
                "would be ignored; this node applies only {}",
                backend.honours().join(", ")
            )));
        }
        params.insert(
            name.clone(),
            checked(name, value, max_tokens).map_err(|rule| refuse(format!("must be {rule}")))?,
        );
    }
    Ok(params)
}

/// The value to apply, or the rule that it breaks.
fn checked(name: &str, value: &Value, max_tokens: u32) -> Result<Value, String> {
    const MAX_SEED: f64 = 9_007_199_254_740_991.0;
    let within =
        |low: f64, high: f64| value.as_f64().filter(|number| (low..=high).contains(number));
    let whole = |low, high| {
        within(low, high).filter(|number| number.fract() == 0.0).map(|number| json!(number as u64))
    };
    let is_stop = |stop: &Value| stop.as_str().is_some_and(|text| (1..=256).contains(&text.len()));
    let (accepted, rule) = match name {
        "temperature" => (within(0.0, 2.0).map(Value::from), "a number from 0 to 2"),
        "top_p" => (within(f64::MIN_POSITIVE, 1.0).map(Value::from), "a number above 0, at most 1"),
        "seed" => (whole(0.0, MAX_SEED), "a whole number from 0 to 2^53 - 1"),
        "max_tokens" => {
            return whole(1.0, max_tokens.into())
                .ok_or_else(|| format!("a whole number from 1 to {max_tokens}"));
        }
        "stop" => {
            let fits = value.as_array().map_or_else(
                || is_stop(value),
                |stops| stops.len() <= 4 && stops.iter().all(is_stop),
            );
            (fits.then(|| value.clone()), "a short string, or a list of up to four")
        }
        _ => (within(-2.0, 2.0).map(Value::from), "a number from -2 to 2"),
    };
    accepted.ok_or_else(|| rule.to_owned())
}
