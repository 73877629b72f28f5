//! One running backend, with its models' names and limits.

use std::fmt;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use anyhow::ensure;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use vin_core::Tariff;

use super::options::Options;
use super::rows::Row;
use crate::backend::{self, Abilities, Backend, Kind};
use crate::error::ApiError;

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
    /// What buyers call each of the backend's models.
    pub(super) ids: Vec<String>,
    /// One for each generation that may run or wait.
    slots: Arc<Semaphore>,
    max_generations: usize,
}

impl Source {
    pub(crate) async fn start(options: &Options, row: Row) -> anyhow::Result<Self> {
        let kind = row.spec.kind;
        let named = |error: anyhow::Error| match &row.id {
            Some(id) => error.context(format!("the model {id:?}")),
            None => error,
        };
        let timeout = options.timeout(kind, row.tariff.is_some());
        let backend = backend::start(&row.spec, &options.cocore, timeout).await.map_err(named)?;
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
        let max_generations = options.max_generations(kind, backend.models().len());
        Ok(Self {
            ids: row.id.map_or_else(|| backend.models().to_vec(), |id| vec![id]),
            timeout,
            tariff: row.tariff,
            default_max_tokens: row.tariff.filter(|it| it.output_price != 0).map(|_| default),
            max_silence: options.max_silence,
            slots: Arc::new(Semaphore::new(max_generations)),
            kind,
            backend,
            abilities,
            max_tokens,
            max_generations,
        })
    }

    /// As [`Backend::check`], with the models named in a failure.
    pub(crate) async fn check(&self) -> Result<Option<String>, String> {
        self.backend.check().await.map_err(|cause| format!("{self}: {cause}"))
    }

    pub(crate) fn slot(&self) -> Result<OwnedSemaphorePermit, ApiError> {
        let full = "the node's queue is full; nothing was charged; try again";
        self.slots
            .clone()
            .try_acquire_owned()
            .map_err(|_| ApiError::unavailable("overloaded", full))
    }

    pub(super) fn queue_depth(&self) -> usize {
        self.max_generations - self.slots.available_permits()
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({})", self.ids.join(", "), self.kind.name())
    }
}
