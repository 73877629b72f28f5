//! What every backend does, and what it is started from.

use std::sync::Arc;

use async_trait::async_trait;
use futures::stream::BoxStream;
use serde_json::{Map, Value};
use vin_chat::{Delta, Finish};
use vin_core::Usage;
use vin_reference::Weights;

use super::error::{BackendError, Failure};
use super::task::Task;
use crate::settings::secret;

#[async_trait]
pub(crate) trait Backend: Send + Sync {
    /// Its own names for the models that it serves, in the order of [`Spec::models`].
    fn models(&self) -> &[String];

    fn abilities(&self) -> Abilities;

    /// Refuses, before any payment, a task that it cannot do, and adds the parameters that it will
    /// choose itself.
    fn admit(&self, _task: &mut Task) -> Result<(), BackendError> {
        Ok(())
    }

    /// Runs a task once the stream is polled; dropping the stream cancels it. Unless `is_live`,
    /// nobody waits for the first words, and they may come with the last.
    fn run(self: Arc<Self>, task: Arc<Task>, is_live: bool) -> Events;

    /// How to sign a task that the node itself breaks off. Without that, the task has failed.
    fn broken_off(&self, _task: &Task) -> Option<Ending> {
        None
    }

    /// Whether it is likely to work now, found out without spending anything. A pass may say what
    /// it could not confirm.
    async fn check(&self) -> Result<Option<String>, Failure>;

    /// Whether a task has shown that an earlier pass of [`Backend::check`] no longer holds.
    fn is_known_to_fail(&self) -> bool {
        false
    }

    /// What its operator should know about settings that are allowed, but unlikely to work.
    fn warning(&self) -> Option<&'static str> {
        None
    }
}

/// It ends with [`Event::End`] or an error. One that just stops has broken off.
pub(crate) type Events = BoxStream<'static, Result<Event, BackendError>>;

pub(crate) enum Event {
    /// The model that really runs, if the backend says. It comes before the first delta.
    Model(String),
    /// More of the message. With no deltas it only shows that the backend is at work.
    Written(Vec<Delta>),
    End(Box<Ending>),
}

pub(crate) struct Ending {
    pub(crate) finish: Finish,
    pub(crate) usage: Option<Usage>,
    /// The parameters as they were sent.
    pub(crate) params: Map<String, Value>,
    /// For the signed provenance.
    pub(crate) details: Map<String, Value>,
    /// Members of `proof_bundle`.
    pub(crate) proof: Map<String, Value>,
}

impl Ending {
    pub(crate) fn new(finish: Finish, usage: Option<Usage>, params: Map<String, Value>) -> Self {
        Self { finish, usage, params, details: Map::new(), proof: Map::new() }
    }
}

/// What a backend takes. Anything else is refused by name.
#[derive(Clone, Debug, Default)]
pub(crate) struct Abilities {
    pub(crate) params: Vec<&'static str>,
    pub(crate) tools: bool,
    /// Why it takes no tools, where there is more to say than that.
    pub(crate) why_no_tools: Option<&'static str>,
    pub(crate) images: bool,
    pub(crate) response_format: bool,
    /// A last turn that is not the user's, and a turn's `name`.
    pub(crate) any_turn: bool,
    /// Whether its words come as they are written.
    pub(crate) streams: bool,
    /// In tokens, if it is known.
    pub(crate) context: Option<u32>,
    /// The cap on a chat answer, for a backend that needs one.
    pub(crate) max_tokens: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Kind {
    /// flan-t5, in this process
    Local,
    /// Any OpenAI-compatible server
    Openai,
    /// co/core providers, whose signed records go into the bundle
    Cocore,
}

impl Kind {
    /// Whether even the smallest generation costs the operator a job.
    pub(crate) fn is_billed(self) -> bool {
        self == Self::Cocore
    }

    /// What the provenance calls it.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Local => "local",
            Self::Openai => "openai",
            Self::Cocore => "cocore",
        }
    }
}

/// The settings of one backend.
#[derive(Clone, Debug)]
pub(crate) struct Spec {
    pub(crate) kind: Kind,
    pub(crate) url: Option<String>,
    /// As the backend calls them. With none, it may choose one.
    pub(crate) models: Vec<String>,
    /// What its one model has loaded, by the operator's word.
    pub(crate) weights: Option<Weights>,
    /// The variable that holds its key.
    pub(crate) key_variable: Option<String>,
    /// What its operator calls the settings of `models` and `url`.
    pub(crate) setting_names: [&'static str; 2],
}

impl Spec {
    /// Whether both name the same models on the same server.
    pub(crate) fn is_same_backend(&self, other: &Self) -> bool {
        self.kind == other.kind && self.url == other.url && self.models == other.models
    }

    pub(super) fn key(&self) -> anyhow::Result<Option<String>> {
        self.key_variable.as_deref().map_or(Ok(None), secret)
    }

    /// Where the operator should look when the key is refused.
    pub(super) fn key_setting(&self) -> &str {
        self.key_variable.as_deref().unwrap_or("the model's api-key-env")
    }
}
