//! A file that has a built-in policy's id, and lowers its limits or turns it off.
//!
//! Bundles name a policy by its hash, so the policy itself stays as it is. A cap only narrows what
//! one node takes under it.

use serde::Deserialize;
use toml::{Table, Value};
use vin_support::text::suggestion;

use crate::policy::{from_toml, without_trailing_blanks};
use crate::{Limits, Policy, PolicyError};

#[derive(Clone, Copy, Debug)]
pub(crate) enum Cap {
    Off,
    Limits(Limits),
}

#[derive(Deserialize)]
struct File {
    enabled: Option<bool>,
    #[serde(default)]
    limits: Lowered,
    /// What a copy of the built-in file has besides.
    #[serde(flatten)]
    rest: Table,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct Lowered {
    max_prompt_chars: Option<usize>,
    max_chars: Option<usize>,
    max_tokens: Option<u32>,
}

impl Cap {
    /// `original` is the text of `policy`. `name` is what messages call the file.
    pub(crate) fn parse(
        name: &str,
        text: &str,
        policy: &Policy,
        original: &str,
    ) -> Result<Self, PolicyError> {
        let id = policy.id();
        let file: File = from_toml(name, &without_trailing_blanks(text))?;
        let original: Table = toml::from_str(original).unwrap_or_default();
        if let Some((key, _)) = file.rest.iter().find(|(key, it)| original.get(*key) != Some(it)) {
            let hint = match original.contains_key(key) {
                true => String::new(),
                false => suggestion(key, original.keys().map(String::as_str).chain(["enabled"])),
            };
            return Err(PolicyError(format!(
                "{name}: another policy has the id {id}, and only its [limits] and `enabled` can \
                 be set, not `{key}`; for a new policy give this one its own id{hint}"
            )));
        }
        let limits = file.limits.apply_to(policy.limits());
        let limits = limits.map_err(|cause| PolicyError(format!("{name}: {cause}")))?;
        Ok(if file.enabled == Some(false) { Self::Off } else { Self::Limits(limits) })
    }
}

/// The `id` that a file states, if it can be read.
pub(crate) fn id_in(text: &str) -> Option<String> {
    toml::from_str::<Table>(text).ok()?.get("id").and_then(Value::as_str).map(str::to_owned)
}

impl Lowered {
    fn apply_to(&self, most: Limits) -> Result<Limits, LimitOutOfRange> {
        Ok(Limits {
            max_prompt_chars: lower(
                "max_prompt_chars",
                self.max_prompt_chars,
                most.max_prompt_chars,
            )?,
            max_chars: lower("max_chars", self.max_chars, most.max_chars)?,
            max_tokens: lower("max_tokens", self.max_tokens, most.max_tokens)?,
        })
    }
}

#[derive(Debug, thiserror::Error)]
#[error("limits.{key} must be from 1 to {most}; a built-in policy's limits can only be lowered")]
struct LimitOutOfRange {
    key: &'static str,
    most: String,
}

fn lower<T>(key: &'static str, asked: Option<T>, most: T) -> Result<T, LimitOutOfRange>
where
    T: Copy + Default + PartialOrd + std::fmt::Display,
{
    match asked {
        Some(asked) if asked <= T::default() || asked > most => {
            Err(LimitOutOfRange { key, most: most.to_string() })
        }
        asked => Ok(asked.unwrap_or(most)),
    }
}
