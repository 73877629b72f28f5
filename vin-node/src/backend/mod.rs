//! What runs a prompt.

mod cocore;
mod contract;
mod error;
#[cfg(feature = "local")]
mod local;
mod openai;
mod record_options;
mod task;

use std::sync::Arc;
use std::time::Duration;

pub(crate) use cocore::Options as CocoreOptions;
pub(crate) use contract::{Abilities, Backend, Ending, Event, Events, Kind, Spec};
pub(crate) use error::{BackendError, Cause, Failure};
pub(crate) use record_options::RecordOptions;
pub(crate) use task::Task;

/// `timeout` is the deadline that each of its tasks will have.
pub(crate) async fn start(
    spec: &Spec,
    cocore: &CocoreOptions,
    timeout: Duration,
) -> anyhow::Result<Arc<dyn Backend>> {
    anyhow::ensure!(
        spec.weights.is_none() || spec.kind == Kind::Openai,
        "weights are given only for the backend openai; `local` signs its own, and co/core's are not known"
    );
    match spec.kind {
        Kind::Local if spec.url.is_some() => {
            anyhow::bail!(
                "--backend-url is given, but the backend is `local`; add --backend openai"
            )
        }
        #[cfg(feature = "local")]
        Kind::Local => Ok(Arc::new(local::Local::start(&spec.models).await?)),
        #[cfg(not(feature = "local"))]
        Kind::Local => {
            anyhow::bail!(
                "this build has no embedded model; give --backend openai or --backend cocore"
            )
        }
        Kind::Openai => Ok(Arc::new(openai::OpenAi::start(spec).await?)),
        Kind::Cocore => Ok(Arc::new(cocore::Bridge::start(spec, cocore, timeout)?)),
    }
}
