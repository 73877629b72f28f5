//! `--backend local`: the embedded model, run off the async threads.

use std::cell::Cell;
use std::sync::{Arc, LazyLock};

use async_trait::async_trait;
use futures::{StreamExt, TryStreamExt, stream};
use serde_json::{Map, Value};
use tokio::sync::{Semaphore, mpsc};
use vin_chat::{Delta, Finish};
use vin_core::Usage;
use vin_model::{DEFAULT_MODEL, Model, Sampling};

use super::contract::{Abilities, Backend, Ending, Event, Events};
use super::error::{BackendError, Failure};
use super::task::Task;

/// Far more than these models write before they end by themselves.
const MAX_TOKENS: u32 = 2048;

pub(super) struct Local {
    ids: Vec<String>,
    models: Vec<Arc<Model>>,
}

/// One for each core, over all the embedded models. Tasks wait here in order of arrival.
static WORKERS: LazyLock<Semaphore> =
    LazyLock::new(|| Semaphore::new(std::thread::available_parallelism().map_or(1, usize::from)));

impl Local {
    pub(super) async fn start(names: &[String]) -> anyhow::Result<Self> {
        let mut models = Vec::new();
        for name in
            names.iter().map(String::as_str).chain(names.is_empty().then_some(DEFAULT_MODEL))
        {
            let files = vin_model::fetch(name).await?;
            models.push(Arc::new(tokio::task::spawn_blocking(move || Model::load(&files)).await??));
        }
        let ids = models.iter().map(|model| model.id().to_owned()).collect();
        Ok(Self { ids, models })
    }

    fn model(&self, task: &Task) -> Result<&Arc<Model>, BackendError> {
        let found = self.models.iter().find(|model| model.id() == task.model);
        found.ok_or_else(|| BackendError::failed("no such model"))
    }
}

#[async_trait]
impl Backend for Local {
    fn models(&self) -> &[String] {
        &self.ids
    }

    fn abilities(&self) -> Abilities {
        Abilities {
            params: vec!["temperature", "top_p", "seed", "max_tokens"],
            streams: true,
            context: self.models.first().map(|model| model.context() as u32),
            max_tokens: Some(MAX_TOKENS),
            ..Abilities::default()
        }
    }

    fn admit(&self, task: &mut Task) -> Result<(), BackendError> {
        let is_english = |tag: &&str| {
            tag.split('-').next().is_some_and(|language| language.eq_ignore_ascii_case("en"))
        };
        if let Some(language) = task.job.language.as_deref().filter(|tag| !is_english(tag)) {
            return Err(BackendError::refused(format!(
                "this node's model cannot write the language {language:?}; it writes English only"
            )));
        }
        let model = self.model(task)?;
        let prompt = task.job.prompt.text();
        model.check_prompt(&prompt).map_err(|error| match model.is_too_long(&prompt) {
            true => BackendError::TooLong(error.to_string()),
            false => BackendError::refused(error),
        })?;
        // Stated in the provenance, so that anyone with the weights can run the generation again.
        let seed = getrandom::u32().map_err(BackendError::failed)?;
        for (name, default) in
            [("temperature", Value::from(0.0)), ("top_p", 1.0.into()), ("seed", seed.into())]
        {
            task.params.entry(name).or_insert(default);
        }
        Ok(())
    }

    fn run(self: Arc<Self>, task: Arc<Task>, _is_live: bool) -> Events {
        let started = async move {
            let model = self.model(&task)?.clone();
            let worker = WORKERS.acquire().await.map_err(BackendError::failed)?;
            // `max_tokens` bounds what can wait here, and a slow reader must not hold a core.
            let (events, mut written) = mpsc::unbounded_channel();
            tokio::task::spawn_blocking(move || {
                let _busy = worker;
                let write = |delta| events.send(Ok(Event::Written(delta))).is_ok();
                let ending = generate(&model, &task, &write);
                let _caller_left = events.send(ending.map(Box::new).map(Event::End));
            });
            Ok::<_, BackendError>(stream::poll_fn(move |context| written.poll_recv(context)))
        };
        stream::once(started).try_flatten().boxed()
    }

    fn broken_off(&self, task: &Task) -> Option<Ending> {
        let details = self.model(task).map(|model| details(model)).unwrap_or_default();
        Some(Ending { details, ..Ending::new(Finish::Length, None, task.params.clone()) })
    }

    async fn check(&self) -> Result<Option<String>, Failure> {
        // The weights were read and checked at start, and nothing outside the process is needed.
        Ok(None)
    }
}

/// Blocks until the answer ends, or until `write` says that nobody reads it.
fn generate(
    model: &Model,
    task: &Task,
    write: &dyn Fn(Vec<Delta>) -> bool,
) -> Result<Ending, BackendError> {
    let number = |name: &str| task.params.get(name).and_then(Value::as_f64).unwrap_or_default();
    let sampling = Sampling {
        temperature: number("temperature"),
        top_p: number("top_p"),
        seed: number("seed") as u64,
        max_tokens: number("max_tokens") as usize,
    };
    let passed_on = Cell::new(0);
    let pass_on = |text: &str| {
        let new = text.get(passed_on.replace(text.len())..).filter(|new| !new.is_empty());
        write(new.map(Delta::text).into_iter().collect())
            && text.chars().count() <= task.job.max_chars
    };
    let generation = model.generate(&task.job.prompt.text(), &sampling, &pass_on);
    let generation = generation.map_err(BackendError::failed)?;
    pass_on(&generation.text);

    let finish =
        if generation.finish == vin_model::Finish::End { Finish::Stop } else { Finish::Length };
    let usage = Usage::new(generation.prompt_tokens as u32, generation.completion_tokens as u32);
    Ok(Ending { details: details(model), ..Ending::new(finish, Some(usage), task.params.clone()) })
}

/// What a replay needs to know.
fn details(model: &Model) -> Map<String, Value> {
    Map::from_iter([
        ("weights_sha256".to_owned(), hex::encode(model.weights_sha256()).into()),
        ("tokenizer_sha256".to_owned(), hex::encode(model.tokenizer_sha256()).into()),
        ("config_sha256".to_owned(), hex::encode(model.config_sha256()).into()),
        ("arithmetic".to_owned(), model.arithmetic().into()),
    ])
}
