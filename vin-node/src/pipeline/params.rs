//! The parameters to send. A receipt must not commit to one that changes the text and was not used.

use serde_json::{Map, Value};
use vin_chat::{RequestError, params};
use vin_core::ActionRequest;
use vin_policies::Policy;

use crate::catalogue::Source;
use crate::error::ApiError;

const LIMIT: &str = "max_tokens";

/// Other APIs' names, and what belongs elsewhere. Any further key of `llm.params` is metadata.
const NEVER_SENT: [&str; 11] = [
    "n",
    "best_of",
    "num_beams",
    "do_sample",
    "max_completion_tokens",
    "max_new_tokens",
    "max_output_tokens",
    "stop_sequences",
    "response_format",
    "tools",
    "tool_choice",
];

pub(super) struct ChosenParams {
    pub(super) params: Map<String, Value>,
    pub(super) is_capped_by_node: bool,
}

/// Refuses a model or a parameter that is written beside its place.
pub(super) fn check_places(request: &ActionRequest) -> Result<(), ApiError> {
    let llm = request.as_json().get("llm").and_then(Value::as_object);
    let is_param =
        |key: &str| NEVER_SENT.contains(&key) || params::sampling().any(|name| name == key);
    let place = |key: &String| match key.as_str() {
        "model" => Some(format!("llm.{key} would be ignored; write llm.model_id")),
        _ => is_param(key).then(|| format!("llm.{key} would be ignored; write llm.params.{key}")),
    };
    llm.into_iter()
        .flat_map(Map::keys)
        .find_map(place)
        .map_or(Ok(()), |why| Err(ApiError::invalid(why)))
}

pub(super) fn choose(
    request: &ActionRequest,
    policy: &Policy,
    source: &Source,
) -> Result<ChosenParams, RequestError> {
    let taken = &source.abilities.params;
    let sampling = policy.sampling();
    let defaults = [("temperature", sampling.temperature), ("top_p", sampling.top_p)].into_iter();
    let defaults = defaults.filter(|(name, _)| taken.contains(name));
    let mut chosen: Map<_, _> =
        defaults.filter_map(|(name, value)| Some((name.to_owned(), value?.into()))).collect();

    let given = request.llm("params").map(|given| {
        given.as_object().ok_or_else(|| RequestError::new("llm.params", "must be an object"))
    });
    for (name, value) in given.transpose()?.into_iter().flatten() {
        let is_known = match policy.is_verbatim() {
            true => params::all().any(|known| known == name),
            false => params::sampling().any(|known| known == name),
        };
        // Servers refuse an empty `stop`.
        let is_nothing = value.is_null() || name == "stop" && params::is_neutral(name, value);
        if is_known && taken.contains(&name.as_str()) && !is_nothing {
            chosen.insert(name.clone(), params::check(name, name, value)?);
        } else if (is_known || NEVER_SENT.contains(&name.as_str()))
            && !params::is_neutral(name, value)
        {
            return Err(RequestError::new(
                name,
                format!("would be ignored; {}", advice(name, is_known, taken)),
            ));
        }
    }
    let asked = chosen.get(LIMIT).and_then(Value::as_u64);
    let limit = limit(asked, policy, source)?;
    chosen.extend(limit.map(|limit| (LIMIT.to_owned(), limit.into())));
    Ok(ChosenParams { params: chosen, is_capped_by_node: limit != asked })
}

fn advice(name: &str, is_known: bool, taken: &[&str]) -> String {
    match name {
        _ if is_known => format!("this model applies only {}", taken.join(", ")),
        "tools" | "tool_choice" | "response_format" => {
            format!("use a chat route, or the inputs of policy {}", vin_policies::CHAT)
        }
        _ => "/v1/models lists the parameters that are applied".to_owned(),
    }
}

/// A chat request that names no limit gets only the model's cap, if there is one: any other might
/// not fit beside a prompt that does. Where tokens have a price, the quote needs one.
fn limit(
    asked: Option<u64>,
    policy: &Policy,
    source: &Source,
) -> Result<Option<u64>, RequestError> {
    let of_policy = u64::from(policy.limits().max_tokens);
    let asked = asked.or(source.default_max_tokens.map(|default| of_policy.min(default.into())));
    if policy.is_verbatim() {
        let asked = asked.map(|asked| asked.min(of_policy)).or(policy.token_cap().map(u64::from));
        return Ok(asked.into_iter().chain(source.abilities.max_tokens.map(u64::from)).min());
    }
    if asked.is_some_and(|asked| asked > of_policy) {
        return Err(RequestError::new(
            LIMIT,
            format!("must be a whole number from 1 to {of_policy}"),
        ));
    }
    Ok([asked.unwrap_or(of_policy)].into_iter().chain(source.max_tokens.map(u64::from)).min())
}
