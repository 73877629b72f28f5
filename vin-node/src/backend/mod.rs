//! What runs a prompt.

mod cocore;
#[cfg(feature = "local")]
mod local;
mod openai;
mod task;

use std::time::Duration;

use async_trait::async_trait;
use serde_json::{Map, Value};
use vin_core::Usage;

pub(crate) use task::{Task, is_neutral, is_sampling};

use crate::options::{base_url, period};

#[async_trait]
pub(crate) trait Backend: Send + Sync {
    /// What the provenance calls it.
    fn name(&self) -> &'static str;

    /// The models that a request may name. The first is the default.
    fn models(&self) -> &[String];

    /// The sampling parameters that it applies. A request with any other is refused.
    fn honours(&self) -> &'static [&'static str];

    /// Refuses, before any payment, a task that it cannot do, and adds the parameters that it will choose itself.
    fn admit(&self, _task: &mut Task) -> Result<(), String> {
        Ok(())
    }

    /// Runs a task; dropping the future cancels it. An error is logged and sent to the caller, so it holds no prompt,
    /// output or secret.
    async fn complete(&self, task: &Task) -> Result<Completion, String>;

    /// Whether it is likely to work now, found out without spending anything. A pass may say what it could not confirm.
    async fn check(&self) -> Result<Option<String>, String>;
}

#[derive(Default)]
pub(crate) struct Completion {
    /// The model's text, as it came.
    pub(crate) text: String,
    /// The model that really ran.
    pub(crate) model: String,
    pub(crate) usage: Option<Usage>,
    /// Whether the model was stopped before it had finished.
    pub(crate) truncated: bool,
    /// For the signed provenance.
    pub(crate) details: Map<String, Value>,
    /// Members of `proof_bundle`.
    pub(crate) proof: Map<String, Value>,
}

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
enum Kind {
    /// flan-t5, in this process
    Local,
    /// Any OpenAI-compatible server
    Openai,
    /// co/core providers, whose signed records go into the bundle
    Cocore,
}

#[derive(Debug, clap::Args)]
#[group(skip)]
pub(crate) struct Options {
    /// What runs the prompts
    #[arg(long, default_value = "local")]
    backend: Kind,
    /// The server's base URL. It gets VIN_BACKEND_API_KEY
    #[arg(long, value_name = "BASE/v1", value_parser = base_url)]
    backend_url: Option<String>,
    /// A model to serve; the first is the default. For `local`: flan-t5-small, flan-t5-base or a folder
    #[arg(long, value_name = "ID", value_delimiter = ',')]
    model: Vec<String>,
    /// The deadline of one generation, its time in the queue included [default: 120s; 300s for cocore]
    #[arg(long, value_name = "SECS", value_parser = period)]
    backend_timeout: Option<Duration>,
    /// How many generations may run or wait at once [default: 64 for local, else 2048]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    max_generations: Option<u32>,
    #[command(flatten, next_help_heading = "co/core")]
    cocore: cocore::Options,
}

impl Options {
    pub(crate) async fn start(&self) -> anyhow::Result<Box<dyn Backend>> {
        match self.backend {
            Kind::Local if self.backend_url.is_some() => {
                anyhow::bail!(
                    "--backend-url is given, but the backend is `local`; add --backend openai"
                )
            }
            #[cfg(feature = "local")]
            Kind::Local => Ok(Box::new(local::Local::start(&self.model).await?)),
            #[cfg(not(feature = "local"))]
            Kind::Local => anyhow::bail!(
                "this build has no embedded model; give --backend openai or --backend cocore"
            ),
            Kind::Openai => Ok(Box::new(openai::OpenAi::start(self).await?)),
            Kind::Cocore => cocore::start(self).await,
        }
    }

    pub(crate) fn is_local(&self) -> bool {
        self.backend == Kind::Local
    }

    pub(crate) fn timeout(&self) -> Duration {
        // A healthy co/core provider may be silent for 120 s before its first word.
        self.backend_timeout.unwrap_or(Duration::from_secs(if self.backend == Kind::Cocore {
            300
        } else {
            120
        }))
    }

    pub(crate) fn max_generations(&self) -> usize {
        self.max_generations.unwrap_or(if self.is_local() { 64 } else { 2048 }) as usize
    }
}
