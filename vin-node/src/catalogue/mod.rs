//! The models on offer, each on its backend.

mod options;
mod rows;
mod source;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use anyhow::ensure;
use serde_json::Value;
use vin_core::Tariff;
use vin_support::text::excerpt;

pub(crate) use self::options::Options;
pub(crate) use self::rows::Row;
pub(crate) use self::source::Source;
use crate::backend::Kind;
use crate::error::ApiError;

/// It has at least one model, and the first is the default.
pub(crate) struct Catalogue {
    sources: Vec<Arc<Source>>,
}

pub(crate) struct Model<'a> {
    /// What buyers call it.
    pub(crate) id: &'a str,
    /// What its backend calls it.
    pub(crate) upstream: &'a str,
    pub(crate) source: &'a Arc<Source>,
}

impl Catalogue {
    pub(crate) async fn start(options: &Options, rows: Vec<Row>) -> anyhow::Result<Self> {
        let mut catalogue = Self { sources: Vec::new() };
        for row in rows {
            let source = Source::start(options, row).await?;
            for id in &source.ids {
                let is_free = catalogue.models().all(|model| model.id != id);
                ensure!(is_free, "--model and [[models]] both have the id {id:?}; keep one");
            }
            if let Some(warning) = source.backend.warning() {
                tracing::warn!(models = %source, "{warning}");
            }
            catalogue.sources.push(Arc::new(source));
        }
        Ok(catalogue)
    }

    pub(crate) fn models(&self) -> impl Iterator<Item = Model<'_>> {
        self.sources.iter().flat_map(|source| {
            let names = source.ids.iter().zip(source.backend.models());
            names.map(move |(id, upstream)| Model { id, upstream, source })
        })
    }

    pub(crate) fn ids(&self) -> Vec<&str> {
        self.models().map(|model| model.id).collect()
    }

    /// Empty on a free node.
    pub(crate) fn tariffs(&self) -> Vec<(&str, Tariff)> {
        self.models().filter_map(|model| Some((model.id, model.source.tariff?))).collect()
    }

    /// What the default model quotes for the shortest prompt, on a paid node.
    pub(crate) fn least_quote(&self) -> Option<u128> {
        let source = self.sources.first()?;
        let max_tokens = source.default_max_tokens.unwrap_or_default().into();
        Some(source.tariff?.estimate(&Value::Null, max_tokens).ceiling)
    }

    /// The model that a request names, or else the default.
    pub(crate) fn find(&self, named: Option<&Value>) -> Result<Model<'_>, ApiError> {
        self.models().find(|model| named.is_none_or(|named| named == model.id)).ok_or_else(|| {
            let named = excerpt(&named.map(Value::to_string).unwrap_or_default(), 80);
            let served = self.ids().join(", ");
            ApiError::invalid(format!("the model {named} is not served here; use one of {served}"))
                .about("model")
        })
    }

    /// Whether every backend is likely to work now.
    pub(crate) async fn check(&self) -> Result<(), String> {
        let checks = self.sources.iter().map(|source| source.check());
        futures::future::try_join_all(checks).await.map(drop)
    }

    /// Whether a generation has shown that an earlier pass of [`Self::check`] no longer holds.
    pub(crate) fn is_known_to_fail(&self) -> bool {
        self.sources.iter().any(|source| source.backend.is_known_to_fail())
    }

    pub(crate) fn is_all_local(&self) -> bool {
        self.sources.iter().all(|source| source.kind == Kind::Local)
    }

    pub(crate) fn longest_timeout(&self) -> Duration {
        self.sources.iter().map(|source| source.timeout).max().unwrap_or_default()
    }

    /// How many generations run or wait.
    pub(crate) fn queue_depth(&self) -> usize {
        self.sources.iter().map(|source| source.queue_depth()).sum()
    }
}

impl fmt::Display for Catalogue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.sources.iter().map(ToString::to_string).collect::<Vec<_>>().join(", "))
    }
}
