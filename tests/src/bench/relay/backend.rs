//! A backend double that answers in llama.cpp's shapes, whole or as a paced stream.
//!
//! Its chunks are written beforehand, so that it takes little from the cores that it shares.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Result, ensure};
use axum::Router;
use axum::body::Body;
use axum::extract::State;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use bytes::Bytes;
use futures::{StreamExt, stream};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::{RwLock, RwLockWriteGuard};

use super::calls::ROUTE;
use crate::bench::doubles::{MODEL, answer, free_node};
use crate::node::NodeSetup;
use crate::served::Served;

const WORDS: &str =
    "Tides rise and fall twice a day because the Moon pulls harder on the near side of the Earth.";
const ID: &str = "chatcmpl-0123456789abcdefghijklmnopqrstuv";

/// How the double answers. By default it gives 40 tokens at once.
#[derive(Clone, Copy)]
pub struct Script {
    pub tokens: usize,
    /// The wait before the head of the reply, which llama.cpp sends with its first token.
    pub prefill: Duration,
    /// The wait after each token of a stream.
    pub pace: Duration,
}

impl Default for Script {
    fn default() -> Self {
        Self { tokens: 40, prefill: Duration::ZERO, pace: Duration::ZERO }
    }
}

/// The double, on a thread of its own.
pub struct Backend {
    server: Served,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    answer: Mutex<Arc<Answer>>,
    calls: AtomicUsize,
    streams: AtomicUsize,
    held: RwLock<()>,
}

impl Backend {
    pub fn start() -> Self {
        let shared = Arc::<Shared>::default();
        let router = Router::new().route(ROUTE, post(complete)).with_state(shared.clone());
        Self { server: Served::start(router), shared }
    }

    pub fn address(&self) -> SocketAddr {
        self.server.address()
    }

    pub fn node(&self) -> NodeSetup {
        free_node(&self.server)
    }

    /// Answers by this script from now on. Returns the text of each answer.
    pub fn play(&self, script: Script) -> String {
        let words = WORDS.split(' ').cycle().take(script.tokens).enumerate();
        let spaced =
            |(index, word)| if index == 0 { String::from(word) } else { format!(" {word}") };
        let tokens: Vec<_> = words.map(spaced).collect();
        *self.shared.answer.lock().expect("no panic") = Arc::new(Answer::new(script, &tokens));
        tokens.concat()
    }

    /// Keeps every stream waiting after its first token for as long as the guard lives.
    pub async fn hold_streams(&self) -> RwLockWriteGuard<'_, ()> {
        self.shared.held.write().await
    }

    /// Fails unless there were exactly this many calls since the last check.
    pub fn expect_calls(&self, expected: usize) -> Result<()> {
        let calls = self.shared.calls.swap(0, Ordering::Relaxed);
        self.shared.streams.store(0, Ordering::Relaxed);
        ensure!(calls == expected, "the backend was called {calls} times, not {expected}");
        Ok(())
    }

    /// The same, and each must have asked for a stream. A relay that fetched the text whole would look cheap.
    pub fn expect_streams(&self, expected: usize) -> Result<()> {
        let streams = self.shared.streams.load(Ordering::Relaxed);
        self.expect_calls(expected)?;
        ensure!(streams == expected, "the backend was asked for {streams} streams, not {expected}");
        Ok(())
    }
}

async fn complete(State(shared): State<Arc<Shared>>, body: Bytes) -> Result<Response, StatusCode> {
    #[derive(Deserialize)]
    struct Request {
        stream: Option<bool>,
    }

    shared.calls.fetch_add(1, Ordering::Relaxed);
    let request: Request = serde_json::from_slice(&body).or(Err(StatusCode::BAD_REQUEST))?;
    let prepared = shared.answer.lock().expect("no panic").clone();
    let prompt_tokens = body.len() / 4;
    wait(prepared.script.prefill).await;
    if request.stream != Some(true) {
        return Ok(
            answer(with_usage(&prepared.whole, prompt_tokens, prepared.script)).into_response()
        );
    }
    shared.streams.fetch_add(1, Ordering::Relaxed);
    Ok(([(CONTENT_TYPE, "text/event-stream")], events(shared, prepared, prompt_tokens))
        .into_response())
}

fn events(shared: Arc<Shared>, prepared: Arc<Answer>, prompt_tokens: usize) -> Body {
    let script = prepared.script;
    let usage = with_usage(&prepared.no_choices, prompt_tokens, script);
    let end = Bytes::from(format!("data: {usage}\n\ndata: [DONE]\n\n"));
    let paced = stream::iter(0..prepared.events.len()).then(move |index| {
        let shared = shared.clone();
        let event = prepared.events[index].clone();
        async move {
            // The role and the first token go at once.
            if index >= 2 {
                drop(shared.held.read().await);
                // Not on a schedule, which would send chunks together to make up for a stall.
                wait(script.pace).await;
            }
            event
        }
    });
    Body::from_stream(paced.chain(stream::iter([end])).map(Ok::<_, Infallible>))
}

/// Even a sleep of no time would last until the timer's next millisecond.
async fn wait(time: Duration) {
    if !time.is_zero() {
        tokio::time::sleep(time).await;
    }
}

/// All of an answer that does not depend on the request.
#[derive(Default)]
struct Answer {
    script: Script,
    /// The members of the completion, but for its usage.
    whole: String,
    /// The role, each token and the finish reason.
    events: Vec<Bytes>,
    /// The members of the usage chunk, but for its usage.
    no_choices: String,
}

impl Answer {
    fn new(script: Script, tokens: &[String]) -> Self {
        let event = |delta: Value, finish_reason: Option<&str>| {
            let choices = json!([{"finish_reason": finish_reason, "index": 0, "delta": delta}]);
            Bytes::from(format!("data: {{{}}}\n\n", members("chat.completion.chunk", &choices)))
        };
        let mut events = vec![event(json!({"role": "assistant", "content": null}), None)];
        events.extend(tokens.iter().map(|token| event(json!({"content": token}), None)));
        events.push(event(json!({}), Some("stop")));
        let message = json!({"role": "assistant", "content": tokens.concat()});
        let choices = json!([{"finish_reason": "stop", "index": 0, "message": message}]);
        Self {
            script,
            whole: members("chat.completion", &choices),
            events,
            no_choices: members("chat.completion.chunk", &json!([])),
        }
    }
}

fn members(object: &str, choices: &Value) -> String {
    format!(
        r#""choices":{choices},"created":1800000000,"id":"{ID}","model":"{MODEL}","system_fingerprint":"b1-0000000","object":"{object}""#
    )
}

fn with_usage(members: &str, prompt_tokens: usize, Script { tokens, .. }: Script) -> String {
    let total = prompt_tokens + tokens;
    format!(
        r#"{{{members},"usage":{{"completion_tokens":{tokens},"prompt_tokens":{prompt_tokens},"total_tokens":{total}}}}}"#
    )
}
