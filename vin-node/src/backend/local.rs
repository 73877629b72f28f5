//! `--backend local`: the embedded model, run off the async threads.

use std::sync::Arc;

use async_trait::async_trait;
use serde_json::{Map, Value};
use tokio::sync::{Semaphore, oneshot};
use vin_core::Usage;
use vin_model::{DEFAULT_MODEL, Finish, Model, Sampling};

use super::{Backend, Completion, Task};

pub(super) struct Local {
    ids: Vec<String>,
    models: Vec<Arc<Model>>,
    /// One for each core. Tasks wait here in order of arrival.
    workers: Arc<Semaphore>,
}

impl Local {
    pub(super) async fn start(names: &[String]) -> anyhow::Result<Self> {
        let mut models = Vec::new();
        for name in
            names.iter().map(String::as_str).chain(names.is_empty().then_some(DEFAULT_MODEL))
        {
            let files = vin_model::fetch(name).await?;
            models.push(Arc::new(tokio::task::spawn_blocking(move || Model::load(&files)).await??));
        }
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let ids = models.iter().map(|model| model.id().to_owned()).collect();
        Ok(Self { ids, models, workers: Arc::new(Semaphore::new(cores)) })
    }

    fn model(&self, task: &Task) -> Result<&Arc<Model>, String> {
        self.models
            .iter()
            .find(|model| model.id() == task.model)
            .ok_or_else(|| "no such model".to_owned())
    }
}

#[async_trait]
impl Backend for Local {
    fn name(&self) -> &'static str {
        "local"
    }

    fn models(&self) -> &[String] {
        &self.ids
    }

    fn honours(&self) -> &'static [&'static str] {
        &["temperature", "top_p", "seed", "max_tokens"]
    }

    fn admit(&self, task: &mut Task) -> Result<(), String> {
        let is_english = |tag: &&str| {
            tag.split('-').next().is_some_and(|language| language.eq_ignore_ascii_case("en"))
        };
        if let Some(language) = task.job.language.as_deref().filter(|tag| !is_english(tag)) {
            return Err(format!(
                "this node's model cannot write the language {language:?}; it writes English only"
            ));
        }
        self.model(task)?
            .check_prompt(&task.job.prompt.text())
            .map_err(|error| error.to_string())?;
        // Stated in the provenance, so that anyone with the weights can run the generation again.
        let seed = getrandom::u32().map_err(|error| error.to_string())?;
        for (name, default) in
            [("temperature", Value::from(0.0)), ("top_p", 1.0.into()), ("seed", seed.into())]
        {
            task.params.entry(name).or_insert(default);
        }
        Ok(())
    }

    async fn complete(&self, task: &Task) -> Result<Completion, String> {
        let (model, prompt, max_chars) =
            (self.model(task)?.clone(), task.job.prompt.text(), task.job.max_chars);
        let number = |name: &str| task.params.get(name).and_then(Value::as_f64).unwrap_or_default();
        let sampling = Sampling {
            temperature: number("temperature"),
            top_p: number("top_p"),
            seed: number("seed") as u64,
            max_tokens: number("max_tokens") as usize,
        };
        let details = Map::from_iter([
            ("weights_sha256".to_owned(), hex::encode(model.weights_sha256()).into()),
            ("arithmetic".to_owned(), model.arithmetic().into()),
        ]);
        let worker =
            self.workers.clone().acquire_owned().await.map_err(|error| error.to_string())?;
        let (answer, answered) = oneshot::channel();
        tokio::task::spawn_blocking(move || {
            let _busy = worker;
            let wanted = |text: &str| !answer.is_closed() && text.chars().count() <= max_chars;
            let generation = model.generate(&prompt, &sampling, &wanted);
            drop(answer.send(generation));
        });
        let generation = answered
            .await
            .map_err(|_| "the model stopped unexpectedly")?
            .map_err(|error| error.to_string())?;
        Ok(Completion {
            usage: Some(Usage::new(
                generation.prompt_tokens as u32,
                generation.completion_tokens as u32,
            )),
            truncated: generation.finish != Finish::End,
            text: generation.text,
            model: task.model.clone(),
            details,
            ..Completion::default()
        })
    }

    async fn check(&self) -> Result<Option<String>, String> {
        // The weights were read and checked at start, and nothing outside the process is needed.
        Ok(None)
    }
}
