//! Mistakes in a template that would otherwise be sold as prompts with a hole in them.

use std::collections::BTreeMap;

use serde_json::Value;
use vin_support::text::suggestion;

use crate::constraints::Constraints;
use crate::inputs::Input;
use crate::template::{Template, VARIABLES};

/// Why a template cannot be used. Each `hint` is empty, or suggests a similar name.
#[derive(Debug, thiserror::Error)]
pub(crate) enum TemplateError {
    /// It does not compile, or it names a filter, test or function that does not exist.
    #[error(transparent)]
    Engine(#[from] minijinja::Error),
    #[error("the template uses {path}, which is not under [inputs]{hint}")]
    UndeclaredInput { path: String, hint: String },
    #[error("the template uses {0}; write inputs.{0}")]
    UnqualifiedInput(String),
    #[error("the template uses the unknown variable {name}{hint}")]
    UnknownVariable { name: String, hint: String },
    #[error("inputs.{0} is required, but the template never uses it; write {{{{ inputs.{0} }}}}")]
    UnusedInput(String),
}

pub(crate) fn check(
    template: &Template,
    declared: &BTreeMap<String, Input>,
) -> Result<(), TemplateError> {
    let (paths, names) = (template.variables(), || declared.keys().map(String::as_str));
    let mut used = Vec::new();
    for path in &paths {
        let mut parts = path.split('.');
        match (parts.next().unwrap_or_default(), parts.next()) {
            ("inputs" | "text", Some(name))
                if !declared.is_empty() && !declared.contains_key(name) =>
            {
                let hint = suggestion(name, names());
                return Err(TemplateError::UndeclaredInput { path: path.clone(), hint });
            }
            ("inputs" | "text", Some(name)) => used.push(name),
            ("inputs" | "text" | "inputs_json", None) => used.extend(names()),
            (variable, _) if VARIABLES.contains(&variable) => {}
            (name, _) if declared.contains_key(name) => {
                return Err(TemplateError::UnqualifiedInput(name.to_owned()));
            }
            (name, _) => {
                let hint = suggestion(name, VARIABLES);
                return Err(TemplateError::UnknownVariable { name: name.to_owned(), hint });
            }
        }
    }
    let is_unused = |(name, input): &(&String, &Input)| {
        input.required && !input.is_conversation() && !used.contains(&name.as_str())
    };
    if let Some((name, _)) = declared.iter().find(is_unused) {
        return Err(TemplateError::UnusedInput(name.clone()));
    }

    // A filter's name is looked up only when it is reached, so each input is tried alone, and then all of them.
    let all: Value = declared.iter().map(|(name, input)| (name.as_str(), input.sample())).collect();
    let alone =
        declared.iter().map(|(name, input)| Value::from_iter([(name.as_str(), input.sample())]));
    let constraints = Constraints { max_chars: 1, language: Some("en"), style_tags: vec!["plain"] };
    let mut errors =
        alone.chain([all]).filter_map(|inputs| template.render(&inputs, None, &constraints).err());
    errors.find(Template::is_misspelling).map_or(Ok(()), |error| Err(error.into()))
}
