//! An OpenAI-compatible server: how to reach it, and what its answers have shown of its ways.
//!
//! A server that lists only one model may answer to any name. So a `--model` that it does not list
//! is only a note in `check`, and does not fail `/ready`. The text of a server's error is neither
//! passed on nor logged, since it may quote the operator's key.

use std::collections::HashMap;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use anyhow::Context;
use reqwest::header::{AUTHORIZATION, CONTENT_TYPE, HeaderMap, HeaderValue};
use reqwest::{Client, RequestBuilder, Response, StatusCode, Url};
use serde::Deserialize;
use serde_json::{Map, Value};
use tokio::runtime;
use tokio::sync::OnceCell;
use vin_chat::upstream::{Spelling, UpstreamError};
use vin_core::{Digest, Nonce};
use vin_reference::WEIGHTS_SHA256;
use vin_reference::sampler::Fixed;
use vin_support::http::{client, describe, read_body};

use crate::backend::contract::Spec;
use crate::backend::error::{Cause, Failure};

/// A router lists hundreds of models, each with a description.
const MAX_LIST_BYTES: usize = 8 << 20;
/// Each idle connection keeps its buffers, and each thread that serves has a pool of its own.
const IDLE_ON_A_THREAD: usize = 64;

pub(super) struct Server {
    headers: HeaderMap,
    /// One for each runtime that calls, so that a reply is read on the thread that waits for it.
    clients: Mutex<HashMap<runtime::Id, Client>>,
    chat_url: Url,
    models_url: Url,
    props_url: Url,
    /// The digest to sign. With it the sampler is fixed, once the server has said what it is.
    weights: Option<Digest>,
    sampler: OnceCell<Fixed>,
    key_setting: String,
    /// Where to look when the server knows no such model.
    model_settings: String,
    /// By model, since a router's models differ.
    quirks: Mutex<HashMap<String, Quirks>>,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Quirks {
    pub(super) spelling: Option<Spelling>,
    /// Whether it takes its limit only as `max_completion_tokens`.
    pub(super) has_other_limit_name: bool,
}

#[derive(Deserialize)]
struct ModelList {
    data: Option<Vec<Listed>>,
}

#[derive(Deserialize)]
struct Listed {
    id: String,
}

impl Server {
    pub(super) async fn new(spec: &Spec) -> anyhow::Result<Self> {
        let needed = "--backend openai needs --backend-url, such as http://127.0.0.1:11434/v1";
        let base = spec.url.as_deref().context(needed)?;
        let key_setting = spec.key_setting().to_owned();
        let mut headers = HeaderMap::new();
        if let Some(key) = spec.key()? {
            let bearer = HeaderValue::try_from(format!("Bearer {key}"));
            let mut bearer = bearer.with_context(|| key_setting.clone())?;
            bearer.set_sensitive(true);
            headers.insert(AUTHORIZATION, bearer);
        }
        let weights = match &spec.weights {
            Some(weights) => Some(weights.digest().await?),
            None => None,
        };
        let [model, url] = spec.setting_names;
        let server = Self {
            model_settings: format!("{model}, and that {url} ends in /v1"),
            headers,
            clients: Mutex::default(),
            chat_url: format!("{base}/chat/completions").parse()?,
            models_url: format!("{base}/models").parse()?,
            props_url: format!("{}/props", base.strip_suffix("/v1").unwrap_or(base)).parse()?,
            weights,
            sampler: OnceCell::new(),
            key_setting,
            quirks: Mutex::default(),
        };
        // A wrong SSL_CERT_FILE should stop the start, and not the first call.
        server.client()?;
        Ok(server)
    }

    pub(super) async fn complete(&self, body: Vec<u8>) -> Result<Response, Failure> {
        let json = HeaderValue::from_static("application/json");
        send(self.client()?.post(self.chat_url.clone()).header(CONTENT_TYPE, json).body(body)).await
    }

    /// Asks what the server is, once, if the operator has given the weights.
    pub(super) async fn learn_sampler(&self, model: &str) -> Result<(), Failure> {
        if self.weights.is_none() {
            return Ok(());
        }
        let ask = async || {
            let request = self.client()?.get(self.props_url.clone()).query(&[("model", model)]);
            let response = send(request).await?;
            // llama.cpp answers so while it loads, and must not be taken for another server for good.
            if response.status() == StatusCode::SERVICE_UNAVAILABLE {
                return Err(Cause::Busy.with("the node's backend is not ready"));
            }
            let body = read_body(response, MAX_LIST_BYTES).await.map_err(lost)?;
            Ok(Fixed::of_server(&serde_json::from_slice(&body).unwrap_or_default()))
        };
        self.sampler.get_or_try_init(ask).await.map(drop)
    }

    pub(super) fn fix_sampler(&self, params: &mut Map<String, Value>, nonce: Nonce) {
        if let Some(sampler) = self.sampler.get() {
            sampler.complete(params, nonce);
        }
    }

    /// What the provenance says of the weights and the sampler.
    pub(super) fn details(&self) -> Map<String, Value> {
        let weights = self.weights.map(|digest| (WEIGHTS_SHA256.to_owned(), digest.into()));
        weights.into_iter().chain(self.sampler.get().and_then(Fixed::detail)).collect()
    }

    pub(super) async fn models(&self) -> Result<Vec<String>, Failure> {
        let request = self.client()?.get(self.models_url.clone()).timeout(Duration::from_secs(10));
        let response = send(request).await?;
        if !response.status().is_success() {
            let status = response.status();
            return Err(self.explain(status, &UpstreamError::read(Some(status.as_u16()), b"")));
        }
        let body = read_body(response, MAX_LIST_BYTES).await.map_err(lost)?;
        let list: ModelList = serde_json::from_slice(&body)
            .map_err(|_| Cause::BadAnswer.with(UpstreamError::Malformed))?;
        Ok(list.data.into_iter().flatten().map(|model| model.id).collect())
    }

    /// A failure that is not the caller's, with where the operator should look.
    pub(super) fn explain(&self, status: StatusCode, error: &UpstreamError) -> Failure {
        let (cause, setting) = match error {
            UpstreamError::Unauthorized => (Cause::Unauthorized, Some(&self.key_setting)),
            UpstreamError::NotFound => (Cause::NotFound, Some(&self.model_settings)),
            UpstreamError::Busy => (Cause::Busy, None),
            UpstreamError::RateLimited => (Cause::RateLimited, None),
            _ => (Cause::BadAnswer, None),
        };
        let hint = setting.map(|setting| format!("; its operator should check {setting}"));
        cause.with(match status.is_success() {
            true => format!("{error}{}", hint.unwrap_or_default()),
            false => format!("the node's backend answered {status}{}", hint.unwrap_or_default()),
        })
    }

    fn client(&self) -> Result<Client, Failure> {
        let caller = runtime::Handle::current().id();
        let clients = || self.clients.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(known) = clients().get(&caller) {
            return Ok(known.clone());
        }
        let builder = client().pool_max_idle_per_host(IDLE_ON_A_THREAD);
        let built = builder.default_headers(self.headers.clone()).build();
        let built = built.map_err(|error| {
            Cause::Unreachable.with(format!("cannot set up HTTP: {}", describe(&error)))
        })?;
        Ok(clients().entry(caller).or_insert(built).clone())
    }

    pub(super) fn quirks(&self, model: &str) -> Quirks {
        let quirks = self.quirks.lock().unwrap_or_else(PoisonError::into_inner);
        quirks.get(model).copied().unwrap_or_default()
    }

    pub(super) fn learn(&self, model: &str, seen: Quirks) {
        if seen != self.quirks(model) {
            let mut quirks = self.quirks.lock().unwrap_or_else(PoisonError::into_inner);
            quirks.insert(model.to_owned(), seen);
        }
    }
}

async fn send(request: RequestBuilder) -> Result<Response, Failure> {
    let response = request.send().await;
    response.map_err(|error| {
        Cause::Unreachable.with(format!("the backend did not answer: {}", describe(&error)))
    })
}

pub(super) fn lost(cause: impl std::fmt::Display) -> Failure {
    Cause::BadAnswer.with(format!("the backend's reply was lost: {cause}"))
}
