//! `--backend openai`: any server that speaks OpenAI's chat completions.
//!
//! No text of an upstream error is passed on or logged: servers quote the key and the prompt in them.

use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use async_trait::async_trait;
use reqwest::header::{AUTHORIZATION, HeaderMap, HeaderValue};
use reqwest::{RequestBuilder, StatusCode, Url};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use vin_core::Usage;
use vin_policies::Message;
use vin_support::http::{client, describe, read_body};
use vin_support::text::excerpt;

use super::{Backend, Completion, Options, Task};
use crate::options::secret;

const MAX_REPLY_BYTES: usize = 1 << 20;
/// A router lists hundreds of models, each with a description.
const MAX_LIST_BYTES: usize = 8 << 20;

pub(super) struct OpenAi {
    http: reqwest::Client,
    chat_url: Url,
    models_url: Url,
    models: Vec<String>,
}

#[derive(Serialize)]
struct ChatRequest<'a> {
    model: &'a str,
    messages: &'a [Message],
    stream: bool,
    #[serde(flatten)]
    params: &'a Map<String, Value>,
}

#[derive(Deserialize)]
struct ChatReply {
    model: Option<String>,
    choices: Vec<Choice>,
    #[serde(default)]
    usage: Value,
}

#[derive(Deserialize)]
struct Choice {
    message: Answer,
    finish_reason: Option<String>,
}

#[derive(Deserialize)]
struct Answer {
    content: Option<String>,
}

#[derive(Deserialize)]
struct ModelList {
    data: Option<Vec<Listed>>,
}

#[derive(Deserialize)]
struct Listed {
    id: String,
}

impl OpenAi {
    pub(super) async fn start(options: &Options) -> anyhow::Result<Self> {
        let base = options.backend_url.as_deref();
        let base = base
            .context("--backend openai needs --backend-url, such as http://127.0.0.1:11434/v1")?;
        let mut headers = HeaderMap::new();
        if let Some(key) = secret("VIN_BACKEND_API_KEY")? {
            let mut bearer =
                HeaderValue::try_from(format!("Bearer {key}")).context("VIN_BACKEND_API_KEY")?;
            bearer.set_sensitive(true);
            headers.insert(AUTHORIZATION, bearer);
        }
        let mut backend = Self {
            http: client().default_headers(headers).build()?,
            chat_url: format!("{base}/chat/completions").parse()?,
            models_url: format!("{base}/models").parse()?,
            models: options.model.clone(),
        };
        if backend.models.is_empty() {
            backend.models = backend
                .listed()
                .await
                .map_err(|cause| anyhow!("no --model is given, and {cause}"))?;
            // One price covers every model served, so the node does not choose among several.
            if backend.models.len() != 1 {
                bail!(
                    "choose with --model; the backend lists: {}",
                    excerpt(&backend.models.join(", "), 400)
                );
            }
        }
        Ok(backend)
    }

    async fn listed(&self) -> Result<Vec<String>, String> {
        let request = self.http.get(self.models_url.clone()).timeout(Duration::from_secs(10));
        let list: ModelList = call(request, MAX_LIST_BYTES).await?;
        Ok(list.data.into_iter().flatten().map(|model| model.id).collect())
    }
}

#[async_trait]
impl Backend for OpenAi {
    fn name(&self) -> &'static str {
        "openai"
    }

    fn models(&self) -> &[String] {
        &self.models
    }

    fn honours(&self) -> &'static [&'static str] {
        &[
            "temperature",
            "top_p",
            "seed",
            "max_tokens",
            "stop",
            "frequency_penalty",
            "presence_penalty",
        ]
    }

    async fn complete(&self, task: &Task) -> Result<Completion, String> {
        let body = ChatRequest {
            model: &task.model,
            messages: task.job.prompt.messages(),
            stream: false,
            params: &task.params,
        };
        let reply: ChatReply =
            call(self.http.post(self.chat_url.clone()).json(&body), MAX_REPLY_BYTES).await?;
        let Choice { message, finish_reason } =
            reply.choices.into_iter().next().ok_or("the backend gave no answer")?;
        if let Some(reason @ ("content_filter" | "error" | "abort")) = finish_reason.as_deref() {
            return Err(format!("the backend broke off its answer ({reason})"));
        }
        Ok(Completion {
            text: message.content.unwrap_or_default(),
            model: reply
                .model
                .filter(|id| !id.is_empty())
                .map_or_else(|| task.model.clone(), |id| excerpt(&id, 256)),
            usage: Usage::deserialize(reply.usage).ok(),
            truncated: finish_reason.as_deref() == Some("length"),
            ..Completion::default()
        })
    }

    async fn check(&self) -> Result<Option<String>, String> {
        let listed = self.listed().await?;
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
            return Err(unlisted);
        }
        Ok(Some(format!(
            "{unlisted}. Unless it answers to any name, every generation will fail; see --model"
        )))
    }
}

async fn call<T: DeserializeOwned>(request: RequestBuilder, limit: usize) -> Result<T, String> {
    let response = request
        .send()
        .await
        .map_err(|error| format!("the backend did not answer: {}", describe(&error)))?;
    let status = response.status();
    if !status.is_success() {
        let hint = match status {
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => {
                "; its operator should check VIN_BACKEND_API_KEY"
            }
            StatusCode::NOT_FOUND => {
                "; its operator should check --model, and that --backend-url ends in /v1"
            }
            StatusCode::BAD_REQUEST if speaks_of_context(response).await => {
                "; the prompt and max_tokens exceed the model's context"
            }
            StatusCode::BAD_REQUEST => {
                "; it refuses a parameter, or its operator should check --model"
            }
            _ => "",
        };
        return Err(format!("the node's backend answered {status}{hint}"));
    }
    let body = read_body(response, limit)
        .await
        .map_err(|error| format!("the backend's reply was lost: {error}"))?;
    serde_json::from_slice(&body)
        .map_err(|_| "the backend's reply does not have the shape of OpenAI's API".to_owned())
}

async fn speaks_of_context(response: reqwest::Response) -> bool {
    let body =
        String::from_utf8_lossy(&read_body(response, MAX_REPLY_BYTES).await.unwrap_or_default())
            .replace('_', " ");
    ["context length", "context size", "context window"].iter().any(|words| body.contains(words))
}
