//! A double of an OpenAI-compatible server. By default it answers `You said: PROMPT` at once.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, RwLock};
use std::time::Duration;

use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use serde_json::{Value, json};

use crate::node::NodeSetup;
use crate::served::Served;

pub const MODEL: &str = "test-model";

/// What to do with one call.
#[derive(Clone, Debug)]
pub enum Act {
    /// Answer with this text.
    Say(String),
    /// Send this status and body.
    Raw(u16, String),
    /// Wait, then act.
    After(Duration, Box<Act>),
    Hang,
}

impl Act {
    /// The default answer.
    pub fn echo(prompt: &str) -> Self {
        Self::Say(format!("You said: {prompt}"))
    }

    pub fn after(self, delay: Duration) -> Self {
        Self::After(delay, Box::new(self))
    }
}

type Script = Box<dyn Fn(&str) -> Act + Send + Sync>;

struct State {
    script: RwLock<Script>,
    calls: AtomicUsize,
    last: Mutex<(HeaderMap, Value)>,
}

/// Stops when dropped.
pub struct Upstream {
    server: Served,
    state: Arc<State>,
}

impl Upstream {
    pub fn start() -> Self {
        let state = Arc::new(State {
            script: RwLock::new(Box::new(Act::echo)),
            calls: 0.into(),
            last: Mutex::default(),
        });
        let router = Router::new()
            .route(
                "/v1/models",
                get(async || Json(json!({"object": "list", "data": [{"id": MODEL}]}))),
            )
            .route("/v1/chat/completions", post(complete))
            .with_state(state.clone());
        Self { server: Served::start(router), state }
    }

    /// What `--backend-url` takes.
    pub fn url(&self) -> String {
        format!("{}/v1", self.server.url())
    }

    /// A free node on this backend.
    pub fn node(&self) -> NodeSetup {
        NodeSetup::default().flags([
            "--backend",
            "openai",
            "--backend-url",
            &self.url(),
            "--model",
            MODEL,
        ])
    }

    /// Decides every later call from its last message.
    pub fn script(&self, script: impl Fn(&str) -> Act + Send + Sync + 'static) {
        *self.state.script.write().unwrap() = Box::new(script);
    }

    /// How many completions were asked for.
    pub fn calls(&self) -> usize {
        self.state.calls.load(Ordering::SeqCst)
    }

    /// Waits until that many were.
    pub async fn reached(&self, calls: usize) {
        crate::eventually("the backend is called", async || self.calls() >= calls).await;
    }

    /// The headers and body of the latest one.
    pub fn last_call(&self) -> (HeaderMap, Value) {
        self.state.last.lock().unwrap().clone()
    }
}

async fn complete(
    state: axum::extract::State<Arc<State>>,
    headers: HeaderMap,
    Json(body): Json<Value>,
) -> Response {
    let prompt = body["messages"]
        .as_array()
        .and_then(|turns| turns.last()?["content"].as_str())
        .unwrap_or_default();
    let mut act = state.script.read().unwrap()(prompt);
    *state.last.lock().unwrap() = (headers, body);
    state.calls.fetch_add(1, Ordering::SeqCst);
    loop {
        match act {
            Act::Say(text) => {
                let choice = json!({"index": 0, "message": {"role": "assistant", "content": text}, "finish_reason": "stop"});
                let usage = json!({"prompt_tokens": 7, "completion_tokens": 3, "total_tokens": 10});
                return Json(
                    json!({"model": format!("{MODEL}-2026"), "choices": [choice], "usage": usage}),
                )
                .into_response();
            }
            Act::Raw(status, body) => {
                return (StatusCode::from_u16(status).unwrap(), body).into_response();
            }
            Act::After(delay, then) => {
                tokio::time::sleep(delay).await;
                act = *then;
            }
            Act::Hang => std::future::pending().await,
        }
    }
}
