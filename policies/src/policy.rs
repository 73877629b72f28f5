//! One policy file, `vin.policy.v0`.

use std::collections::BTreeMap;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use vin_core::Digest;
use vin_support::text::{line_at, with_suggestion};

use crate::built_in::CHAT;
use crate::inputs::{self, Input};
use crate::lint::{self, TemplateError};
use crate::template::Template;

/// A policy that could not be loaded. The text names the file, the line where there is one, and the cause.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct PolicyError(pub(crate) String);

/// The rules for one kind of request.
#[derive(Debug)]
pub struct Policy {
    pub(crate) file: File,
    /// None for the policy that passes a conversation on unchanged.
    pub(crate) template: Option<Template>,
    hash: Digest,
    /// The file's, or lower ones that an operator has set.
    pub(crate) limits: Limits,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct File {
    #[serde(rename = "schema")]
    _schema: Schema,
    id: String,
    action_type: ActionType,
    #[serde(default)]
    description: String,
    template: Option<toml::Spanned<String>>,
    #[serde(default)]
    verbatim: bool,
    #[serde(default)]
    manifest: bool,
    #[serde(default)]
    allow_stripping: bool,
    #[serde(default)]
    pub(crate) inputs: BTreeMap<String, Input>,
    #[serde(default)]
    pub(crate) limits: Limits,
    #[serde(default)]
    sampling: Sampling,
}

#[derive(Debug, Deserialize)]
enum Schema {
    #[serde(rename = "vin.policy.v0")]
    V0,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "snake_case")]
enum ActionType {
    ComposePost,
    ChallengeResponse,
    Generic,
}

/// What a policy allows at most.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
#[non_exhaustive]
pub struct Limits {
    /// Characters in the whole prompt.
    pub max_prompt_chars: usize,
    /// Characters in the output, and the default of `constraints.max_chars`.
    pub max_chars: usize,
    /// Tokens in the output, and the default of `llm.params.max_tokens`.
    pub max_tokens: u32,
}

impl Default for Limits {
    fn default() -> Self {
        Self { max_prompt_chars: 16_000, max_chars: 8_000, max_tokens: 1_024 }
    }
}

/// The sampling to use where the request names none and the backend can apply it.
#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Sampling {
    /// From 0, greedy, to 2.
    pub temperature: Option<f64>,
    /// Above 0, up to 1.
    pub top_p: Option<f64>,
}

impl Policy {
    /// Reads a policy from its text. `name` is what messages call the file.
    pub(crate) fn parse(name: &str, text: &str) -> Result<Self, PolicyError> {
        let text = without_trailing_blanks(text);
        let file: File = from_toml(name, &text)?;
        let hash = Digest::of_json(&from_toml::<Value>(name, &text)?);
        let compile = |source: &toml::Spanned<String>| {
            compile_and_lint(source.get_ref(), &file.inputs)
                .map_err(|cause| error_at(name, &text, source.span().start, &cause.to_string()))
        };
        let template = file.template.as_ref().map(compile).transpose()?;
        file.check().map_err(|cause| PolicyError(format!("{name}: {cause}")))?;
        Ok(Self { limits: file.limits, file, template, hash })
    }

    /// The `policy_id` that requests name.
    pub fn id(&self) -> &str {
        &self.file.id
    }

    /// The `action_type` that its requests must have.
    pub fn action_type(&self) -> &'static str {
        match self.file.action_type {
            ActionType::ComposePost => "compose_post",
            ActionType::ChallengeResponse => "challenge_response",
            ActionType::Generic => "generic",
        }
    }

    /// What it is for.
    pub fn description(&self) -> &str {
        &self.file.description
    }

    /// The hash of the file's values as canonical JSON. Comments, order and layout do not count.
    pub fn hash(&self) -> Digest {
        self.hash
    }

    /// Whether it passes a conversation and its answer on byte for byte. Its limits then refuse
    /// what is too long, and cut nothing.
    pub fn is_verbatim(&self) -> bool {
        self.file.verbatim
    }

    /// Whether its outputs carry an invisible manifest.
    pub fn has_manifest(&self) -> bool {
        self.file.manifest
    }

    /// Whether a copy that has lost its manifest still verifies.
    pub fn allows_stripping(&self) -> bool {
        self.file.allow_stripping
    }

    /// Its limits.
    pub fn limits(&self) -> Limits {
        self.limits
    }

    /// The limit on an output's tokens, if an operator has lowered it.
    pub fn token_cap(&self) -> Option<u32> {
        Some(self.limits.max_tokens).filter(|cap| *cap < self.file.limits.max_tokens)
    }

    /// Its default sampling.
    pub fn sampling(&self) -> Sampling {
        self.file.sampling
    }

    /// The shape of its inputs, as JSON Schema.
    pub fn input_schema(&self) -> Value {
        inputs::json_schema(&self.file.inputs)
    }
}

fn compile_and_lint(
    source: &str,
    declared: &BTreeMap<String, Input>,
) -> Result<Template, TemplateError> {
    let template = Template::compile(source)?;
    lint::check(&template, declared)?;
    Ok(template)
}

/// A failure names the file and the line.
pub(crate) fn from_toml<T: DeserializeOwned>(name: &str, text: &str) -> Result<T, PolicyError> {
    toml::from_str(text).map_err(|error| {
        let offset = error.span().map_or(0, |span| span.start);
        error_at(name, text, offset, &with_suggestion(error.message()))
    })
}

fn error_at(name: &str, text: &str, offset: usize, cause: &str) -> PolicyError {
    PolicyError(format!("{name} line {}: {cause}", line_at(text.as_bytes(), offset)))
}

/// An editor's line ends and trailing blanks must change neither the prompt nor the hash.
pub(crate) fn without_trailing_blanks(text: &str) -> String {
    text.split('\n').map(str::trim_end).collect::<Vec<_>>().join("\n")
}

impl File {
    fn check(&self) -> Result<(), &'static str> {
        let Limits { max_prompt_chars, max_chars, max_tokens } = self.limits;
        let id_char = |c: char| c.is_ascii_alphanumeric() || "_-.".contains(c);
        let rules = [
            (!self.verbatim || self.id == CHAT, "only the built-in chat policy is verbatim"),
            (self.verbatim || self.template.is_some(), "missing field `template`"),
            (
                (1..=64).contains(&self.id.len()) && self.id.chars().all(id_char),
                "id must be 1 to 64 letters, digits, _, - or .",
            ),
            (
                max_prompt_chars > 0 && max_chars > 0 && max_tokens > 0,
                "every limit must be above 0",
            ),
            (
                self.sampling.temperature.is_none_or(|t| (0.0..=2.0).contains(&t)),
                "sampling.temperature must be from 0 to 2",
            ),
            (
                self.sampling.top_p.is_none_or(|p| p > 0.0 && p <= 1.0),
                "sampling.top_p must be above 0 and at most 1",
            ),
            (
                self.inputs.values().filter(|input| input.is_conversation()).count() <= 1,
                "only one input can have type \"messages\"",
            ),
        ];
        rules.into_iter().try_for_each(|(holds, rule)| holds.then_some(()).ok_or(rule))
    }
}
