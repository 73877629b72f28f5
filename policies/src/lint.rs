//! Mistakes in a template that would otherwise be sold as prompts with a hole in them.

use std::collections::BTreeMap;

use serde_json::Value;
use vin_support::text::suggestion;

use crate::constraints::Constraints;
use crate::inputs::Input;
use crate::template::{Template, VARIABLES};

pub(crate) fn check(template: &Template, declared: &BTreeMap<String, Input>) -> Result<(), String> {
    let (paths, names) = (template.variables(), || declared.keys().map(String::as_str));
    let mut used = Vec::new();
    for path in &paths {
        let mut parts = path.split('.');
        match (parts.next().unwrap_or_default(), parts.next()) {
            ("inputs" | "text", Some(name))
                if !declared.is_empty() && !declared.contains_key(name) =>
            {
                return Err(format!(
                    "the template uses {path}, which is not under [inputs]{}",
                    suggestion(name, names())
                ));
            }
            ("inputs" | "text", Some(name)) => used.push(name),
            ("inputs" | "text" | "inputs_json", None) => used.extend(names()),
            (variable, _) if VARIABLES.contains(&variable) => {}
            (name, _) if declared.contains_key(name) => {
                return Err(format!("the template uses {name}; write inputs.{name}"));
            }
            (name, _) => {
                return Err(format!(
                    "the template uses the unknown variable {name}{}",
                    suggestion(name, VARIABLES)
                ));
            }
        }
    }
    let is_unused = |(name, input): &(&String, &Input)| {
        input.required && !input.is_conversation() && !used.contains(&name.as_str())
    };
    if let Some((name, _)) = declared.iter().find(is_unused) {
        return Err(format!(
            "inputs.{name} is required, but the template never uses it; write {{{{ inputs.{name} }}}}"
        ));
    }

    // A filter's name is looked up only when it is reached, so each input is tried alone, and then all of them.
    let all: Value = declared.iter().map(|(name, input)| (name.as_str(), input.sample())).collect();
    let alone =
        declared.iter().map(|(name, input)| Value::from_iter([(name.as_str(), input.sample())]));
    let constraints = Constraints { max_chars: 1, language: Some("en"), style_tags: vec!["plain"] };
    let mut errors =
        alone.chain([all]).filter_map(|inputs| template.render(&inputs, None, &constraints).err());
    errors.find(Template::is_misspelling).map_or(Ok(()), |error| Err(error.to_string()))
}
