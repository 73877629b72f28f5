//! One reference: which claims it can speak to, and measuring them without waiting for ever.

use std::sync::OnceLock;
use std::time::Duration;

use futures::{StreamExt, stream};
use tokio::sync::OnceCell;
use tokio::time::Instant;
use vin_core::Digest;
use vin_support::text::excerpt;

#[cfg(feature = "local")]
use crate::embedded::{self, Embedded};
use crate::measurement::{Finding, Fit, Measurement};
use crate::server::{Endpoint, Server};
use crate::{Claim, Judgement, ReferenceError, Spec, scoring};

const UNKNOWN_WEIGHTS: &str = "the node signed its weights, and the reference's are not known to be \
                               the same; add ,weights=FILE or ,weights=SHA256 to --reference";

/// A server or the embedded engine, known to answer when it was opened.
pub struct Reference {
    spec: Spec,
    engine: Engine,
    /// Found when first needed, since hashing a large file takes a while.
    weights: OnceCell<Option<Digest>>,
    /// Why nothing more is measured.
    outage: OnceLock<String>,
    deadline: Option<Instant>,
}

enum Engine {
    Server(Box<Server>),
    #[cfg(feature = "local")]
    Embedded(Embedded),
}

impl Reference {
    /// Connects, or loads the model that `spec` names. `patience` is for each call of a server.
    ///
    /// Only [`ReferenceError::Unavailable`] is worth another try.
    pub async fn open(spec: &Spec, patience: Duration) -> Result<Self, ReferenceError> {
        let engine = match &spec.server {
            Some(root) => {
                let endpoint = Endpoint::new(root.clone(), patience)?;
                Engine::Server(Box::new(Server::connect(endpoint, spec.model.as_deref()).await?))
            }
            #[cfg(feature = "local")]
            None => {
                let models = Embedded::default();
                if let Some(name) = &spec.model {
                    models.load(name).await?;
                }
                Engine::Embedded(models)
            }
            #[cfg(not(feature = "local"))]
            None => {
                return Err(ReferenceError::Unsuitable("this build has no embedded model".into()));
            }
        };
        let mut weights = None;
        if let Some(given) = &spec.weights {
            weights = Some(Some(given.digest().await?));
        }
        let weights = OnceCell::new_with(weights);
        Ok(Self { spec: spec.clone(), engine, weights, outage: OnceLock::new(), deadline: None })
    }

    /// Leaves unchecked whatever is not measured within this time from now.
    pub fn allow(&mut self, time: Duration) {
        self.deadline = Instant::now().checked_add(time);
    }

    /// What nodes call its model: as it was given, or else as the reference says.
    pub async fn model(&self) -> Result<String, ReferenceError> {
        match &self.engine {
            Engine::Server(server) => Ok(self.spec.model.as_ref().unwrap_or(&server.model).clone()),
            #[cfg(feature = "local")]
            Engine::Embedded(models) => {
                let name = self.spec.model.as_deref().unwrap_or(vin_model::DEFAULT_MODEL);
                Ok(models.load(name).await?.id().to_owned())
            }
        }
    }

    /// The digest of a server's weights, if it was given or the file is on this machine.
    async fn weights(&self) -> Option<Digest> {
        let find = async || match &self.engine {
            Engine::Server(server) => server.weights()?.digest().await.ok(),
            #[cfg(feature = "local")]
            Engine::Embedded(_) => None,
        };
        *self.weights.get_or_init(find).await
    }

    /// Why it has stopped measuring, if it has.
    pub fn outage(&self) -> Option<&str> {
        self.outage.get().map(String::as_str)
    }

    /// One measurement for each claim. `progress` is called after each.
    ///
    /// It does not fail: what the reference cannot do is left unchecked, with the cause.
    pub async fn measure(&self, claims: &[Claim], progress: impl Fn()) -> Vec<Measurement> {
        let measured = stream::iter(claims).map(|claim| self.measure_in_time(claim));
        measured.buffered(self.concurrency()).inspect(|_| progress()).collect().await
    }

    /// The verdict on answers that one node gave under one model's name.
    pub fn judge(&self, measured: &[Measurement]) -> Judgement {
        Judgement::of(measured, self.spec.margin)
    }

    fn concurrency(&self) -> usize {
        match &self.engine {
            Engine::Server(server) => server.concurrency(),
            #[cfg(feature = "local")]
            Engine::Embedded(_) => std::thread::available_parallelism().map_or(1, usize::from),
        }
    }

    async fn measure_in_time(&self, claim: &Claim) -> Measurement {
        if let Some(outage) = self.outage() {
            return Measurement::failed(claim.identity(), outage);
        }
        let measured = self.measure_one(claim);
        let late = || ReferenceError::Unavailable("its time for scoring ran out".to_owned());
        let measured = match self.deadline {
            Some(deadline) => {
                tokio::time::timeout_at(deadline, measured).await.unwrap_or(Err(late()))
            }
            None => measured.await,
        };
        measured.unwrap_or_else(|error| {
            let why = format!("the reference failed: {error}");
            if !matches!(error, ReferenceError::Refused { .. }) {
                self.outage.get_or_init(|| why.clone());
            }
            Measurement::failed(claim.identity(), &why)
        })
    }

    async fn measure_one(&self, claim: &Claim) -> Result<Measurement, ReferenceError> {
        match &self.engine {
            Engine::Server(server) => self.measure_on(server, claim).await,
            #[cfg(feature = "local")]
            Engine::Embedded(models) => self.measure_here(models, claim).await,
        }
    }

    async fn measure_on(
        &self,
        server: &Server,
        claim: &Claim,
    ) -> Result<Measurement, ReferenceError> {
        let signed = claim.weights();
        let ours = if signed.is_some() { self.weights().await } else { None };
        let model = self.spec.model.as_ref().unwrap_or(&server.model);
        match signed.zip(ours) {
            Some((signed, ours)) if signed != ours => {
                let why = format!(
                    "the node signed other weights ({signed}) than the reference has loaded ({ours})"
                );
                return Ok(Measurement::unchecked(claim.identity(), why));
            }
            None if !claim.names().any(|name| name == model) => {
                return Ok(of_another(claim, model));
            }
            _ => {}
        }
        let mut measured = scoring::measure(server, claim).await?;
        if signed.is_some() && ours.is_none() {
            if let Fit::Scored(margins) = &mut measured.fit {
                *margins = margins.excused(UNKNOWN_WEIGHTS);
            }
            if measured.usage.check == vin_core::Check::Fail {
                measured.usage =
                    Finding::unchecked(format!("{}; {UNKNOWN_WEIGHTS}", measured.usage.detail));
            }
        }
        Ok(measured)
    }

    #[cfg(feature = "local")]
    async fn measure_here(
        &self,
        models: &Embedded,
        claim: &Claim,
    ) -> Result<Measurement, ReferenceError> {
        let built_in = || claim.names().find(|name| vin_model::is_built_in(name));
        let Some(name) = self.spec.model.as_deref().or_else(built_in) else {
            let why = format!(
                "{:?} is not a built-in model; give the URL of a server that has it, or FOLDER=local",
                excerpt(claim.model(), 80)
            );
            return Ok(Measurement::unchecked(claim.identity(), why));
        };
        let model = models.load(name).await?;
        let has_its_weights = claim.weights() == Some(Digest::from_bytes(model.weights_sha256()));
        if !has_its_weights && !claim.names().any(|it| it == name || it == model.id()) {
            return Ok(of_another(claim, model.id()));
        }
        let claim = claim.clone();
        let measured = tokio::task::spawn_blocking(move || embedded::measure(&model, &claim)).await;
        measured.map_err(|error| ReferenceError::Unavailable(error.to_string()))
    }
}

fn of_another(claim: &Claim, model: &str) -> Measurement {
    let (claimed, model) = (excerpt(claim.model(), 80), excerpt(model, 80));
    let why = format!(
        "the node names the model {claimed:?}, and the reference is for {model:?}; if they are the \
         same, write --reference {claimed}=URL"
    );
    Measurement::unchecked(claim.identity(), why)
}
