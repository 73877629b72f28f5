//! How a server chooses each token: fixing that on a node, and reading it back from a provenance.

use std::ops::RangeInclusive;

use serde_json::{Map, Value, json};
use vin_chat::params::is_neutral;
use vin_core::Nonce;

/// The member of a provenance's details that names the server whose sampler ran.
pub(crate) const SAMPLER: &str = "sampler";
const LLAMA_CPP: &str = "llama.cpp";
/// The order of llama.cpp's steps, without those that are switched off.
const STEPS: [&str; 5] = ["penalties", "top_k", "top_p", "min_p", "temperature"];
/// For llama.cpp this seed means "any".
const NO_SEED: u32 = u32::MAX;
/// The limits were measured within these. A narrower sampler is nearly greedy, and a cheaper copy
/// could hide in the room that sampling is given.
const TEMPERATURE: RangeInclusive<f64> = 0.0..=1.0;
const TOP_K: RangeInclusive<usize> = 20..=100;
const TOP_P: RangeInclusive<f64> = 0.8..=1.0;
const MIN_P: RangeInclusive<f64> = 0.0..=0.1;

/// What decides whether and where an answer ends, or goes into the prompt, or is only reported.
const BESIDE_THE_CHOICE: [&str; 11] = [
    "max_tokens",
    "max_completion_tokens",
    "stop",
    "include_stop_str_in_output",
    "logprobs",
    "top_logprobs",
    "reasoning_effort",
    "chat_template_kwargs",
    "parallel_tool_calls",
    "repeat_last_n",
    "echo",
];

/// A server's sampler with nothing left to its own settings.
#[derive(Clone, Debug)]
pub struct Fixed {
    name: Option<&'static str>,
    params: Map<String, Value>,
}

impl Fixed {
    /// From the server's `/props`. llama.cpp keeps its operator's temperature and cut-offs.
    pub fn of_server(props: &Value) -> Self {
        let mut params = object(json!({
            "temperature": 0.8, "top_p": 0.95, "top_k": 40, "min_p": 0.05,
            "frequency_penalty": 0, "presence_penalty": 0,
        }));
        let Some(own) = props.pointer("/default_generation_settings/params") else {
            params.insert("repetition_penalty".to_owned(), 1.into());
            return Self { name: None, params };
        };
        for name in ["temperature", "top_p", "top_k", "min_p"] {
            // It holds them as f32, and so reports 0.8 as 0.800000011920929.
            let value = own.get(name).and_then(Value::as_f64).map(|it| (it as f32).to_string());
            let value = value.and_then(|it| it.parse::<Value>().ok());
            params.extend(value.map(|value| (name.to_owned(), value)));
        }
        params.extend(object(json!({
            "repeat_penalty": 1, "mirostat": 0, "dynatemp_range": 0, "samplers": STEPS,
        })));
        Self { name: Some(LLAMA_CPP), params }
    }

    /// The member of a provenance's details that names the server, if its draws can be replayed.
    pub fn detail(&self) -> Option<(String, Value)> {
        self.name.map(|name| (SAMPLER.to_owned(), name.into()))
    }

    /// Adds whatever `params` leaves open. The seed comes from the `nonce`.
    pub fn complete(&self, params: &mut Map<String, Value>, nonce: Nonce) {
        // Naming the steps would switch off one that the caller has asked for.
        let has_other_step = params.iter().any(|(name, value)| !is_replayable(name, value));
        for (name, value) in &self.params {
            if !(name == "samplers" && has_other_step) {
                params.entry(name).or_insert_with(|| value.clone());
            }
        }
        let seed = nonce.as_bytes().first_chunk().map_or(0, |bytes| u32::from_le_bytes(*bytes));
        params.entry("seed").or_insert((seed % NO_SEED).into());
    }
}

/// A way of choosing that a reference can follow.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Sampler {
    Greedy {
        /// Unless so, the server may have applied a repeat penalty of its own.
        is_fixed: bool,
    },
    Seeded(Seeded),
}

/// llama.cpp's cut-offs, in their order, and its draw.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Seeded {
    pub(crate) top_k: usize,
    pub(crate) top_p: f64,
    pub(crate) min_p: f64,
    pub(crate) temperature: f64,
    pub(crate) seed: u32,
}

/// Why an answer's sampler cannot be followed.
#[derive(Debug, PartialEq, thiserror::Error)]
pub(crate) enum Unfollowable {
    #[error("it was written with {0}, which the reference cannot replay")]
    Param(String),
    #[error(
        "it was sampled, or names no temperature; ask for temperature 0, or buy from a node that \
         runs llama.cpp with --weights"
    )]
    Unfixed,
    #[error(
        "a sampled answer is replayed only up to temperature 1, with top_k from 20 to 100, top_p \
         of 0.8 or more and min_p up to 0.1"
    )]
    Unmeasured,
}

impl Sampler {
    /// From the signed parameters, and the signed value of [`SAMPLER`].
    pub(crate) fn read(
        params: &Map<String, Value>,
        name: Option<&str>,
    ) -> Result<Self, Unfollowable> {
        if let Some((name, _)) = params.iter().find(|(name, value)| !is_replayable(name, value)) {
            return Err(Unfollowable::Param(vin_support::text::excerpt(name, 40)));
        }
        let number = |name: &str| params.get(name)?.as_f64();
        let is_fixed = name == Some(LLAMA_CPP) && params.contains_key("samplers");
        if number("temperature") == Some(0.0) || is_fixed && number("top_k") == Some(1.0) {
            return Ok(Self::Greedy { is_fixed });
        }
        let fixed = |name| number(name).filter(|_| is_fixed).ok_or(Unfollowable::Unfixed);
        let seeded = Seeded {
            top_k: fixed("top_k")? as usize,
            top_p: fixed("top_p")?,
            min_p: fixed("min_p")?,
            temperature: fixed("temperature")?,
            // llama.cpp keeps the low 32 bits.
            seed: fixed("seed")? as u64 as u32,
        };
        let is_measured = TEMPERATURE.contains(&seeded.temperature)
            && TOP_K.contains(&seeded.top_k)
            && TOP_P.contains(&seeded.top_p)
            && MIN_P.contains(&seeded.min_p);
        match seeded.seed {
            NO_SEED => Err(Unfollowable::Param(format!("the seed {NO_SEED}"))),
            _ if is_measured => Ok(Self::Seeded(seeded)),
            _ => Err(Unfollowable::Unmeasured),
        }
    }
}

fn is_replayable(name: &str, value: &Value) -> bool {
    match name {
        "temperature" | "top_k" | "top_p" | "min_p" | "seed" => true,
        "samplers" => *value == json!(STEPS),
        "mirostat" | "dynatemp_range" | "xtc_probability" | "dry_multiplier" | "min_tokens" => {
            value.as_f64() == Some(0.0)
        }
        "tool_choice" => value == "auto" || value == "none",
        _ => BESIDE_THE_CHOICE.contains(&name) || is_neutral(name, value),
    }
}

fn object(json: Value) -> Map<String, Value> {
    if let Value::Object(members) = json { members } else { Map::new() }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NONCE: Nonce = Nonce::from_bytes(7_u128.to_le_bytes());

    fn llama() -> Fixed {
        let own = json!({"temperature": 0.699999988079071, "top_k": 20, "repeat_penalty": 1.1});
        Fixed::of_server(&json!({"default_generation_settings": {"params": own}}))
    }

    fn read_back(fixed: &Fixed, asked: Value) -> Result<Sampler, Unfollowable> {
        let mut params = object(asked);
        fixed.complete(&mut params, NONCE);
        Sampler::read(&params, fixed.name)
    }

    #[test]
    fn what_a_node_fixes_a_reference_can_follow() {
        let seeded = Seeded { top_k: 20, top_p: 0.9, min_p: 0.05, temperature: 0.7, seed: 7 };
        assert_eq!(read_back(&llama(), json!({"top_p": 0.9})), Ok(Sampler::Seeded(seeded)));
        let greedy = read_back(&llama(), json!({"temperature": 0, "max_tokens": 9}));
        assert_eq!(greedy, Ok(Sampler::Greedy { is_fixed: true }));
    }

    #[test]
    fn another_servers_draws_are_not_followed() {
        let other = Fixed::of_server(&Value::Null);
        assert_eq!(read_back(&other, json!({})), Err(Unfollowable::Unfixed));
        let greedy = read_back(&other, json!({"temperature": 0}));
        assert_eq!(greedy, Ok(Sampler::Greedy { is_fixed: false }));
        assert_eq!(Sampler::read(&Map::new(), None), Err(Unfollowable::Unfixed));
    }

    #[test]
    fn whatever_else_steers_the_choice_is_not_followed() {
        for asked in [
            json!({"temperature": 0, "frequency_penalty": 0.5}),
            json!({"temperature": 0, "logit_bias": {"5": 1}}),
            json!({"temperature": 0, "tool_choice": "required"}),
            json!({"samplers": ["temperature", "top_k"]}),
            json!({"seed": 4_294_967_295_u32}),
            json!({"temperature": 1.5}),
            json!({"top_p": 0.1}),
            json!({"min_p": 0.9}),
            json!({"top_k": 2}),
            json!({"top_k": 0}),
            json!({"top_k": -1}),
        ] {
            assert!(read_back(&llama(), asked.clone()).is_err(), "{asked}");
        }
    }

    #[test]
    fn a_step_that_the_caller_asks_for_stays_switched_on() {
        let mut params = object(json!({"dry_multiplier": 0.8}));
        llama().complete(&mut params, NONCE);
        assert!(!params.contains_key("samplers"));
    }
}
