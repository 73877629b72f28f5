//! The flags that describe one backend, and those that hold for all.

use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;
use vin_reference::Weights;

use super::rows::{self, Row};
use crate::backend::{CocoreOptions, Kind, Spec};
use crate::settings::{base_url, period};

#[derive(Debug, clap::Args)]
#[group(skip)]
pub(crate) struct Options {
    /// What runs the prompts [default: local]
    #[arg(long)]
    backend: Option<Kind>,
    /// The server's base URL. It gets VIN_BACKEND_API_KEY
    #[arg(long, value_name = "BASE/v1", value_parser = base_url)]
    backend_url: Option<String>,
    /// A model to serve; the first is the default. For `local`: flan-t5-small, flan-t5-base or a folder
    #[arg(long, value_name = "ID", value_delimiter = ',')]
    model: Vec<String>,
    /// The file that the server has loaded, or its digest. The node signs it, and fixes and signs the
    /// sampler, so that sampled answers can be checked too
    #[arg(long, value_name = "FILE|SHA256")]
    weights: Option<PathBuf>,
    /// The most tokens in one answer; a request for more is lowered to it [default: what the server
    /// allows; 2048 for local and cocore]
    #[arg(long, value_name = "N")]
    pub(super) max_tokens: Option<NonZeroU32>,
    /// The limit for a request that names none, on a model with an output price. It sets the quote
    #[arg(long, value_name = "N", default_value = "1024")]
    pub(super) default_max_tokens: NonZeroU32,
    /// The model's context. /v1/models states it, and a prompt that cannot fit is refused at once
    #[arg(long, value_name = "TOKENS")]
    pub(super) context: Option<NonZeroU32>,
    /// The deadline of one generation, its time in the queue included [default: 1h; 120s on a paid
    /// node; 300s for cocore]
    #[arg(long, value_name = "SECS", value_parser = period)]
    backend_timeout: Option<Duration>,
    /// How long a backend may send nothing during a live stream, or a caller read nothing
    #[arg(long, value_name = "TIME", default_value = "5m", value_parser = period)]
    pub(crate) max_silence: Duration,
    /// How many generations a backend is given at once; others wait, if they can finish in time
    /// [default: learnt from how it answers]
    #[arg(long, value_name = "N")]
    pub(super) concurrency: Option<NonZeroU32>,
    /// How many generations may run or wait at once on each backend [default: 2048; 64 for local;
    /// 2 for each model of cocore]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    max_generations: Option<u32>,
    #[command(flatten, next_help_heading = "co/core")]
    pub(super) cocore: CocoreOptions,
}

impl Options {
    /// The flags' row comes first. If the file has rows, it is there only where a flag names it.
    pub(crate) fn rows(&self, config: Option<&Path>) -> anyhow::Result<Vec<Row>> {
        let mut rows = config.map(rows::read).transpose()?.unwrap_or_default();
        let is_named =
            self.backend.is_some() || self.backend_url.is_some() || !self.model.is_empty();
        anyhow::ensure!(
            self.weights.is_none() || is_named || rows.is_empty(),
            "--weights is for the model of --backend; write `weights` in the [[models]] table that has them"
        );
        if is_named || rows.is_empty() {
            let spec = Spec {
                kind: self.backend.unwrap_or(Kind::Local),
                url: self.backend_url.clone(),
                models: self.model.clone(),
                weights: self
                    .weights
                    .as_deref()
                    .map(Weights::at)
                    .transpose()
                    .context("--weights")?,
                key_variable: Some("VIN_BACKEND_API_KEY".to_owned()),
                setting_names: ["--model", "--backend-url"],
            };
            rows.insert(0, Row::of(spec));
        }
        Ok(rows)
    }

    pub(super) fn timeout(&self, kind: Kind, is_paid: bool) -> Duration {
        self.backend_timeout.unwrap_or(Duration::from_secs(match kind {
            // A healthy co/core provider may be silent for 120 s before its first word.
            Kind::Cocore => 300,
            // A buyer's authorization must outlast it, and buyers sign for minutes.
            _ if is_paid => 120,
            _ => 3600,
        }))
    }

    pub(super) fn max_generations(&self, kind: Kind, models: usize, concurrency: usize) -> usize {
        let default = match kind {
            Kind::Local => 64,
            // A provider's machine runs one job for each model, and queues one.
            Kind::Cocore => 2 * models,
            Kind::Openai => 2048,
        };
        self.max_generations.map_or(default.max(concurrency), |most| most as usize)
    }
}
