//! The `[[models]]` of the configuration file.

use std::num::NonZeroU32;
use std::path::Path;

use anyhow::{Context, anyhow, bail, ensure};
use serde::Deserialize;
use toml::Spanned;
use vin_core::Tariff;
use vin_reference::Weights;
use vin_support::files::read_text;
use vin_support::text::{line_at, with_suggestion};

use crate::backend::{Kind, Spec};
use crate::payment::{Prices, decimal};
use crate::settings::{base_url, secret};

/// One backend, and what the operator says of its models.
pub(crate) struct Row {
    pub(crate) spec: Spec,
    /// What buyers call its one model. Without it they use the backend's names.
    pub(crate) id: Option<String>,
    pub(crate) prices: Prices,
    /// What those and the flags come to, on a paid node.
    pub(crate) tariff: Option<Tariff>,
    pub(super) context: Option<NonZeroU32>,
    pub(super) max_tokens: Option<NonZeroU32>,
    pub(super) default_max_tokens: Option<NonZeroU32>,
    pub(super) concurrency: Option<NonZeroU32>,
    pub(super) tools: Option<bool>,
    pub(super) images: Option<bool>,
}

impl Row {
    pub(super) fn of(spec: Spec) -> Self {
        Self {
            spec,
            id: None,
            prices: Prices::default(),
            tariff: None,
            context: None,
            max_tokens: None,
            default_max_tokens: None,
            concurrency: None,
            tools: None,
            images: None,
        }
    }
}

#[derive(Deserialize)]
struct File {
    #[serde(default)]
    models: Vec<Spanned<ModelTable>>,
}

/// Like the file's other keys, these may be written with underscores.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
#[serde(expecting = "a [[models]] table; for a list of names the key is `model`")]
struct ModelTable {
    id: String,
    backend: Kind,
    #[serde(alias = "backend_url")]
    backend_url: Option<String>,
    #[serde(alias = "upstream_model")]
    upstream_model: Option<String>,
    #[serde(alias = "api_key_env")]
    api_key_env: Option<String>,
    weights: Option<String>,
    context: Option<NonZeroU32>,
    #[serde(alias = "max_tokens")]
    max_tokens: Option<NonZeroU32>,
    #[serde(alias = "default_max_tokens")]
    default_max_tokens: Option<NonZeroU32>,
    #[serde(default, deserialize_with = "decimal")]
    price: Option<String>,
    #[serde(default, deserialize_with = "decimal", alias = "input_price")]
    input_price: Option<String>,
    #[serde(default, deserialize_with = "decimal", alias = "output_price")]
    output_price: Option<String>,
    concurrency: Option<NonZeroU32>,
    tools: Option<bool>,
    images: Option<bool>,
}

pub(super) fn read(path: &Path) -> anyhow::Result<Vec<Row>> {
    let text = read_text(path)?;
    let place = |offset| format!("{} line {}", path.display(), line_at(text.as_bytes(), offset));
    let file: File = toml::from_str(&text).map_err(|error| {
        let place = place(error.span().map_or(0, |span| span.start));
        anyhow!("{place}: {}", explain(error.message()))
    })?;
    let mut rows: Vec<Row> = Vec::new();
    for table in file.models {
        let place = place(table.span().start);
        let row = table.into_inner().check(path).with_context(|| place.clone())?;
        if let Some(id) = row.id.as_ref().filter(|_| rows.iter().any(|other| other.id == row.id)) {
            bail!("{place}: another model has the id {id:?}; give this one its own");
        }
        rows.push(row);
    }
    Ok(rows)
}

/// A message of the TOML parser, with advice. Its errors have no kinds, so this goes by their words.
fn explain(message: &str) -> String {
    let explained = with_suggestion(message);
    if message.ends_with("expected a sequence") {
        return "write [[models]], with two brackets, above each model".to_owned();
    }
    if !message.starts_with("unknown field") {
        return explained;
    }
    format!("{explained}\nthe node's own settings go above the first [[models]]")
}

impl ModelTable {
    fn check(self, config: &Path) -> anyhow::Result<Row> {
        let Self {
            id, backend: kind, context, max_tokens, default_max_tokens, tools, images, ..
        } = self;
        ensure!(!id.is_empty() && id.trim() == id, "id must be a name, without spaces around it");
        let url = self.backend_url.as_deref().map(base_url).transpose();
        let url = url.map_err(|advice| anyhow!("backend-url: {advice}"))?;
        match (kind, &url) {
            (Kind::Openai, None) => bail!("the backend openai needs a backend-url"),
            (Kind::Local, Some(_)) => bail!("the backend local takes no backend-url"),
            _ => {}
        }
        if let Some(variable) = &self.api_key_env {
            // It is not quoted, since it may be the key itself.
            let is_name = |c: char| c.is_ascii_uppercase() || c.is_ascii_digit() || c == '_';
            ensure!(
                !variable.is_empty() && variable.chars().all(is_name),
                "api-key-env is the name of a variable in capitals, such as OPENROUTER_KEY, and not the key"
            );
            ensure!(secret(variable)?.is_some(), "api-key-env names {variable}, which is not set");
        }
        let mut model = self.upstream_model.unwrap_or_else(|| id.clone());
        let folder = vin_support::cli::beside(config, &model);
        if kind == Kind::Local && folder.is_dir() {
            model = folder.to_string_lossy().into_owned();
        }
        let weights = self
            .weights
            .map(|text| Weights::at(&vin_support::cli::beside(config, &text)))
            .transpose();
        let spec = Spec {
            weights: weights.context("weights")?,
            kind,
            url,
            models: vec![model],
            key_variable: self.api_key_env,
            setting_names: ["upstream-model", "backend-url"],
        };
        let prices = Prices {
            price: self.price,
            input_price: self.input_price,
            output_price: self.output_price,
        };
        let id = Some(id);
        Ok(Row {
            spec,
            id,
            prices,
            tariff: None,
            context,
            max_tokens,
            default_max_tokens,
            concurrency: self.concurrency,
            tools,
            images,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn explained(text: &str) -> String {
        explain(toml::from_str::<File>(text).err().unwrap().message())
    }

    #[test]
    fn the_parsers_words_for_two_common_mistakes_get_their_advice() {
        assert!(explained("[models]\nid = 'a'").contains("with two brackets"));
        assert!(explained("[[models]]\nlisten = 'a'").contains("above the first [[models]]"));
    }
}
