//! The references that `--reference` names.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures::future::join_all;
use vin_reference::{Reference, ReferenceError, Spec, Weights};

use crate::model_check::Referenced;

/// For one call of a command that has no round to hold up.
pub(crate) const PATIENCE: Duration = Duration::from_secs(120);
/// How long a server has to say what it is.
const GREETING_TIME: Duration = Duration::from_secs(5);

/// A reference that answers.
pub(crate) struct OpenReference {
    pub(crate) referenced: Referenced,
    pub(crate) reference: Reference,
}

/// Finds the mistakes that waiting will not mend, and hashes each file of weights once.
pub(crate) async fn prepare(specs: &mut [Spec], patience: Duration) -> Result<()> {
    let mut models = Vec::new();
    for spec in specs {
        if let Some(weights) = &mut spec.weights {
            *weights = Weights::Digest(weights.digest().await.context("--reference")?);
        }
        let model = match open(spec, patience).await {
            Ok(opened) => Some(opened.referenced.model),
            Err(error @ ReferenceError::Unsuitable(_)) => return Err(error).context("--reference"),
            Err(_) => spec.model.clone(),
        };
        if let Some(model) = model {
            ensure!(!models.contains(&model), "--reference is given twice for {model:?}; keep one");
            models.push(model);
        }
    }
    Ok(())
}

/// Those that answer now. The others cost a round nothing but a warning.
pub(crate) async fn available(specs: &[Spec], patience: Duration) -> Vec<OpenReference> {
    let opened = join_all(specs.iter().map(|spec| open(spec, patience))).await;
    let warn = |(opened, spec): (Result<OpenReference, _>, &Spec)| {
        let reference = spec.server.as_ref().map_or("local", url::Url::as_str);
        opened
            .inspect_err(|error| tracing::warn!(reference, "its model goes unchecked: {error}"))
            .ok()
    };
    opened.into_iter().zip(specs).filter_map(warn).collect()
}

/// `patience` is for each later call.
pub(crate) async fn open(spec: &Spec, patience: Duration) -> Result<OpenReference, ReferenceError> {
    let opening = Reference::open(spec, patience);
    let late = |_| ReferenceError::Unavailable("timed out".to_owned());
    let reference = match spec.server {
        Some(_) => tokio::time::timeout(GREETING_TIME, opening).await.map_err(late)?,
        None => opening.await,
    }?;
    let referenced = Referenced { model: reference.model().await?, margin: spec.margin };
    Ok(OpenReference { referenced, reference })
}
