//! Prompt templates. Inputs are data to a template, never its source.
//!
//! A verifier renders the prompt again from a request whose keys may have been reordered and whose numbers may have
//! been respelled, so a template sees only what the commitments fix: sorted keys and canonical numbers.

use std::collections::{BTreeMap, BTreeSet};

use minijinja::{AutoEscape, Environment, Error, ErrorKind, Value, context};
use serde_json::Value as Json;
use vin_core::json::canonical;

use crate::constraints::Constraints;

const NAME: &str = "template";
pub(crate) const VARIABLES: [&str; 7] =
    ["inputs", "text", "inputs_json", "message", "language", "style", "max_chars"];

#[derive(Debug)]
pub(crate) struct Template(Environment<'static>);

impl Template {
    pub(crate) fn compile(source: &str) -> Result<Self, Error> {
        let mut environment = Environment::new();
        environment.set_auto_escape_callback(|_| AutoEscape::None);
        environment.add_template_owned(NAME, source.to_owned())?;
        Ok(Self(environment))
    }

    /// The variables that it reads, with their attributes: `inputs.topic`.
    pub(crate) fn variables(&self) -> BTreeSet<String> {
        let read = self
            .0
            .get_template(NAME)
            .map(|template| template.undeclared_variables(true))
            .unwrap_or_default();
        read.into_iter()
            .filter(|path| self.0.globals().all(|(function, _)| function != path))
            .collect()
    }

    /// Whether an error is the template's fault whatever the inputs.
    pub(crate) fn is_misspelling(error: &Error) -> bool {
        matches!(
            error.kind(),
            ErrorKind::UnknownFilter | ErrorKind::UnknownTest | ErrorKind::UnknownFunction
        )
    }

    pub(crate) fn render(
        &self,
        inputs: &Json,
        message: Option<String>,
        limits: &Constraints<'_>,
    ) -> Result<String, Error> {
        let members =
            inputs.as_object().into_iter().flatten().filter(|(_, value)| !value.is_null());
        let text: BTreeMap<String, Value> =
            members.map(|(key, value)| (key.clone(), as_text(value).into())).collect();
        let variables = context! {
            inputs => convert(inputs),
            text => Value::from(text),
            inputs_json => as_text(inputs),
            message => message,
            language => limits.language_name(),
            style => limits.style_tags.join(", "),
            max_chars => limits.max_chars,
        };
        let rendered = self.0.get_template(NAME).and_then(|template| template.render(variables));
        Ok(rendered?.trim().to_owned())
    }
}

fn as_text(value: &Json) -> String {
    value
        .as_str()
        .map_or_else(|| String::from_utf8_lossy(&canonical(value)).into_owned(), str::to_owned)
}

fn convert(value: &Json) -> Value {
    match value {
        Json::Null => Value::from(()),
        Json::Bool(flag) => Value::from(*flag),
        Json::String(text) => Value::from(text.as_str()),
        Json::Number(number) => {
            as_text(value).parse::<i64>().map_or_else(|_| number.as_f64().into(), Value::from)
        }
        Json::Array(items) => Value::from(items.iter().map(convert).collect::<Vec<_>>()),
        Json::Object(members) => Value::from(
            members
                .iter()
                .map(|(key, value)| (key.clone(), convert(value)))
                .collect::<BTreeMap<_, _>>(),
        ),
    }
}
