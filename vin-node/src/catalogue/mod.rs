//! The models on offer, each on its backend.

mod health;
mod options;
mod rows;
mod source;

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::ensure;
use serde_json::Value;
use vin_core::Tariff;
use vin_support::text::excerpt;

pub(crate) use self::health::Health;
pub(crate) use self::options::Options;
pub(crate) use self::rows::Row;
pub(crate) use self::source::{Model, Source};
use crate::backend::Kind;
use crate::error::ApiError;

/// How long after a change of prices a payment may still answer an earlier quote.
const QUOTE_LIFE: Duration = Duration::from_secs(600);

/// It has at least one model, and the first is the default.
pub(crate) struct Catalogue {
    sources: Vec<Arc<Source>>,
    former: Vec<FormerTariff>,
}

/// A tariff that a reload has replaced.
#[derive(Clone)]
struct FormerTariff {
    model: String,
    tariff: Tariff,
    until: Instant,
}

impl Catalogue {
    /// What is known of each backend that `earlier` has too carries over.
    pub(crate) async fn start(
        options: &Options,
        rows: Vec<Row>,
        earlier: Option<&Self>,
    ) -> anyhow::Result<Self> {
        let mut catalogue = Self { sources: Vec::new(), former: Vec::new() };
        let mut unclaimed: Vec<_> = earlier.into_iter().flat_map(Self::sources).collect();
        for row in rows {
            let same = unclaimed.iter().position(|source| source.spec.is_same_backend(&row.spec));
            let same = same.map(|place| unclaimed.remove(place).as_ref());
            let source = Source::start(options, row, same).await?;
            for id in &source.ids {
                let is_free = catalogue.models().all(|model| model.id != id);
                ensure!(is_free, "--model and [[models]] both have the id {id:?}; keep one");
            }
            if let Some(warning) = source.backend.warning() {
                tracing::warn!(models = %source, "{warning}");
            }
            catalogue.sources.push(Arc::new(source));
        }
        if let Some(earlier) = earlier {
            catalogue.remember_tariffs(earlier);
        }
        Ok(catalogue)
    }

    fn remember_tariffs(&mut self, earlier: &Self) {
        let now = Instant::now();
        let mut former = earlier.former.clone();
        former.retain(|it| it.until > now);
        let current = self.tariffs();
        for (model, tariff) in earlier.tariffs().into_iter().filter(|it| !current.contains(it)) {
            former.push(FormerTariff { model: model.to_owned(), tariff, until: now + QUOTE_LIFE });
        }
        self.former = former;
    }

    /// The other tariffs that a model has been quoted by of late.
    pub(crate) fn former_tariffs(&self, id: &str) -> impl Iterator<Item = Tariff> {
        let of_late = self.former.iter().filter(|it| it.until > Instant::now());
        of_late.filter(move |it| it.model == id).map(|it| it.tariff)
    }

    pub(crate) fn sources(&self) -> impl Iterator<Item = &Arc<Source>> {
        self.sources.iter()
    }

    pub(crate) fn models(&self) -> impl Iterator<Item = Model<'_>> {
        self.sources.iter().flat_map(Source::models)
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

    pub(crate) fn is_all_local(&self) -> bool {
        self.sources.iter().all(|source| source.kind == Kind::Local)
    }

    pub(crate) fn longest_timeout(&self) -> Duration {
        self.sources.iter().map(|source| source.timeout).max().unwrap_or_default()
    }
}

impl fmt::Display for Catalogue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.sources.iter().map(ToString::to_string).collect::<Vec<_>>().join(", "))
    }
}
