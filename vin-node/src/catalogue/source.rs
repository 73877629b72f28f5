//! One running backend, with its models' names and limits.

use std::fmt;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use anyhow::ensure;
use vin_core::Tariff;

use super::health::Health;
use super::options::Options;
use super::rows::Row;
use crate::backend::{self, Abilities, Backend, Failure, Kind, Spec};
use crate::queue::{self, Queue};

pub(crate) struct Source {
    pub(crate) kind: Kind,
    pub(crate) backend: Arc<dyn Backend>,
    /// The backend's, as far as the operator allows them.
    pub(crate) abilities: Abilities,
    /// The operator's cap on an answer, under any policy.
    pub(crate) max_tokens: Option<u32>,
    /// On a paid node.
    pub(crate) tariff: Option<Tariff>,
    /// The limit for a request that names none, where each token written has a price.
    pub(crate) default_max_tokens: Option<u32>,
    pub(crate) timeout: Duration,
    pub(crate) max_silence: Duration,
    pub(crate) queue: Queue,
    queue_settings: queue::Settings,
    /// What buyers call each of the backend's models.
    pub(super) ids: Vec<String>,
    /// Of each of them.
    health: Vec<Arc<Health>>,
    pub(super) spec: Spec,
}

pub(crate) struct Model<'a> {
    /// What buyers call it.
    pub(crate) id: &'a str,
    /// What its backend calls it.
    pub(crate) upstream: &'a str,
    pub(crate) health: &'a Arc<Health>,
    pub(crate) source: &'a Arc<Source>,
}

impl Model<'_> {
    /// Whether generations have failed in a way that an earlier check cannot have seen.
    pub(crate) fn is_in_doubt(&self) -> bool {
        let Self { health, source, .. } = self;
        source.backend.is_known_to_fail() || health.failure().is_some() || health.needs_trial()
    }
}

impl Source {
    /// It takes over the queue and the health of `earlier`, which must be the same backend.
    pub(super) async fn start(
        options: &Options,
        row: Row,
        earlier: Option<&Self>,
    ) -> anyhow::Result<Self> {
        let kind = row.spec.kind;
        let named = |error: anyhow::Error| match &row.id {
            Some(id) => error.context(format!("the model {id:?}")),
            None => error,
        };
        let timeout = options.timeout(kind, row.tariff.is_some());
        let backend = match earlier {
            // Its weights would be in memory twice.
            Some(earlier) if kind == Kind::Local && row.spec.weights.is_none() => {
                earlier.backend.clone()
            }
            _ => backend::start(&row.spec, &options.cocore, timeout).await.map_err(named)?,
        };
        let max_tokens = row.max_tokens.or(options.max_tokens).map(NonZeroU32::get);
        let context = row.context.or(options.context).map(NonZeroU32::get);
        let own = backend.abilities();
        let allowed = |name: &str, wanted: Option<bool>, is_able: bool| {
            ensure!(is_able || wanted != Some(true), "the backend {} takes no {name}", kind.name());
            Ok(wanted.unwrap_or(is_able))
        };
        let abilities = Abilities {
            tools: allowed("tools", row.tools, own.tools).map_err(named)?,
            images: allowed("images", row.images, own.images).map_err(named)?,
            context: own.context.into_iter().chain(context).min(),
            max_tokens: max_tokens.or(own.max_tokens),
            ..own
        };
        let default = row.default_max_tokens.unwrap_or(options.default_max_tokens).get();
        let default = abilities.max_tokens.map_or(default, |cap| cap.min(default));
        let models = backend.models().len();
        let concurrency = row.concurrency.or(options.concurrency).map(|it| it.get() as usize);
        let max_generations = options.max_generations(kind, models, concurrency.unwrap_or(0));
        let queue_settings = queue::Settings { concurrency, max_generations, timeout };
        let new_health = || (0..models).map(|_| Health::new(kind.is_billed()).into()).collect();
        Ok(Self {
            ids: row.id.map_or_else(|| backend.models().to_vec(), |id| vec![id]),
            timeout,
            tariff: row.tariff,
            default_max_tokens: row.tariff.filter(|it| it.output_price != 0).map(|_| default),
            max_silence: options.max_silence,
            queue: earlier.map_or_else(|| Queue::new(queue_settings), |it| it.queue.clone()),
            queue_settings,
            health: earlier.map_or_else(new_health, |it| it.health.clone()),
            spec: row.spec,
            kind,
            backend,
            abilities,
            max_tokens,
        })
    }

    pub(crate) fn models(self: &Arc<Self>) -> impl Iterator<Item = Model<'_>> {
        let each = self.ids.iter().zip(self.backend.models()).zip(&self.health);
        each.map(|((id, upstream), health)| Model { id, upstream, health, source: self })
    }

    /// As [`Backend::check`], with the models named in a failure.
    pub(crate) async fn check(&self) -> Result<Option<String>, Failure> {
        let checked = self.backend.check().await;
        checked.map_err(|failure| failure.cause.with(format!("{self}: {failure}")))
    }

    /// Tells the queue and the health that were taken over that the settings may have changed.
    pub(crate) fn take_over(&self) {
        self.queue.configure(self.queue_settings);
        self.health.iter().for_each(|health| health.allow_trial());
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({})", self.ids.join(", "), self.kind.name())
    }
}
