//! `--backend openai`: any server that speaks OpenAI's chat completions.

mod exchange;
mod server;

use std::sync::Arc;

use anyhow::{anyhow, bail, ensure};
use async_trait::async_trait;
use vin_chat::Finish;
use vin_support::text::excerpt;

use self::server::Server;
use super::contract::{Abilities, Backend, Ending, Events, Spec};
use super::error::{Cause, Failure};
use super::task::Task;

pub(super) struct OpenAi {
    server: Arc<Server>,
    models: Vec<String>,
}

impl OpenAi {
    pub(super) async fn start(spec: &Spec) -> anyhow::Result<Self> {
        let server = Arc::new(Server::new(spec).await?);
        let mut models = spec.models.clone();
        if models.is_empty() {
            let listed = server.models().await;
            models = listed.map_err(|cause| anyhow!("no --model is given, and {cause}"))?;
            // One price covers every model served, so the node does not choose among several.
            if models.len() != 1 {
                bail!(
                    "choose with --model; the backend lists: {}",
                    excerpt(&models.join(", "), 400)
                );
            }
        }
        ensure!(
            spec.weights.is_none() || models.len() == 1,
            "--weights is for one model; give each of several its own [[models]] table"
        );
        Ok(Self { server, models })
    }
}

#[async_trait]
impl Backend for OpenAi {
    fn models(&self) -> &[String] {
        &self.models
    }

    fn abilities(&self) -> Abilities {
        Abilities {
            params: vin_chat::params::all().collect(),
            tools: true,
            why_no_tools: None,
            images: true,
            response_format: true,
            any_turn: true,
            streams: true,
            context: None,
            max_tokens: None,
        }
    }

    fn run(self: Arc<Self>, task: Arc<Task>, is_live: bool) -> Events {
        exchange::run(self.server.clone(), task, is_live)
    }

    fn broken_off(&self, task: &Task) -> Option<Ending> {
        let mut params = task.params.clone();
        self.server.fix_sampler(&mut params, task.nonce);
        Some(Ending { details: self.server.details(), ..Ending::new(Finish::Length, None, params) })
    }

    async fn check(&self) -> Result<Option<String>, Failure> {
        let listed = self.server.models().await?;
        // Ollama lists `NAME:latest` for NAME.
        let has = |model: &&String| {
            listed.iter().any(|id| id == *model || id.strip_suffix(":latest") == Some(model))
        };
        let Some(missing) = self.models.iter().find(|model| !has(model)) else { return Ok(None) };
        let unlisted = format!(
            "the backend does not list the model {missing:?}, only: {}",
            excerpt(&listed.join(", "), 400)
        );
        // A server with one model may answer to any name.
        if listed.len() != 1 {
            return Err(Cause::NotFound.with(unlisted));
        }
        Ok(Some(format!("{unlisted}. Unless it answers to any name, every generation will fail")))
    }
}
