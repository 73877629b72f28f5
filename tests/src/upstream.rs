//! A double of an OpenAI-compatible server. By default it answers `You said: PROMPT` at once.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, RwLock};
use std::time::Duration;

use axum::body::Body;
use axum::extract::DefaultBodyLimit;
use axum::http::header::{CONTENT_TYPE, RETRY_AFTER};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use futures::stream;
use serde_json::{Value, json};
use tokio::sync::{Notify, Semaphore};

use crate::node::NodeSetup;
use crate::served::Served;

pub const MODEL: &str = "test-model";
/// What its replies call the model.
const RAN: &str = "test-model-2026";

/// What to do with one call.
#[derive(Clone, Debug)]
pub enum Act {
    /// Answer with this text.
    Say(String),
    /// Answer with this message and finish reason, streamed if the call asks for that.
    Answer(Value, &'static str),
    /// Send 200 and these pieces of an event stream.
    Stream(Vec<Piece>),
    /// Send this status with this `Retry-After`.
    Later(u16, String),
    /// Send this status and body.
    Raw(u16, String),
    /// Wait, then act.
    After(Duration, Box<Act>),
    /// Wait for one of these slots, work for this long, then act. The work is done to its end even
    /// if the caller leaves.
    InSlot(Arc<Semaphore>, Duration, Box<Act>),
    Hang,
}

/// A step of a stream.
#[derive(Clone, Debug)]
pub enum Piece {
    Send(String),
    /// Send this for as long as it is read.
    Repeat(String),
    Pause(Duration),
    Await(Arc<Notify>),
    /// Break the connection.
    Break,
}

impl Piece {
    pub fn event(data: impl std::fmt::Display) -> Self {
        Self::Send(format!("data: {data}\n\n"))
    }

    pub fn text(text: &str) -> Self {
        Self::event(chunk(json!({"content": text}), None))
    }

    /// The finish, the token counts and `[DONE]`.
    pub fn end(finish: &str) -> Self {
        let counts = json!({"choices": [], "usage": usage()});
        Self::event(format!("{}\n\ndata: {counts}\n\ndata: [DONE]", chunk(json!({}), Some(finish))))
    }
}

pub fn chunk(delta: Value, finish: Option<&str>) -> Value {
    json!({"model": RAN, "choices": [{"index": 0, "delta": delta, "finish_reason": finish}]})
}

fn usage() -> Value {
    json!({"prompt_tokens": 7, "completion_tokens": 3, "total_tokens": 10})
}

impl Act {
    /// The default answer.
    pub fn echo(prompt: &str) -> Self {
        Self::Say(format!("You said: {prompt}"))
    }

    pub fn after(self, delay: Duration) -> Self {
        Self::After(delay, Box::new(self))
    }

    /// As a server that runs this many calls at once, each for this long.
    pub fn in_slots(self, slots: usize, work: Duration) -> Self {
        Self::InSlot(Arc::new(Semaphore::new(slots)), work, Box::new(self))
    }
}

type Script = Box<dyn Fn(&Value) -> Act + Send + Sync>;

struct State {
    script: RwLock<Script>,
    calls: AtomicUsize,
    open_streams: AtomicUsize,
    streamed_bytes: AtomicUsize,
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
            script: RwLock::new(Box::new(|body| Act::echo(last_text(body)))),
            calls: 0.into(),
            open_streams: 0.into(),
            streamed_bytes: 0.into(),
            last: Mutex::default(),
        });
        let router = Router::new()
            .route(
                "/v1/models",
                get(async || Json(json!({"object": "list", "data": [{"id": MODEL}]}))),
            )
            .route("/v1/chat/completions", post(complete))
            .layer(DefaultBodyLimit::disable())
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
        self.script_by_body(move |body| script(last_text(body)));
    }

    /// Decides every later call from its whole body.
    pub fn script_by_body(&self, script: impl Fn(&Value) -> Act + Send + Sync + 'static) {
        *self.state.script.write().unwrap() = Box::new(script);
    }

    /// Does this for every later call.
    pub fn always(&self, act: Act) {
        self.script(move |_| act.clone());
    }

    /// How many streams have neither ended nor lost their reader.
    pub fn open_streams(&self) -> usize {
        self.state.open_streams.load(Ordering::SeqCst)
    }

    /// How many bytes all its streams have handed to their connections.
    pub fn streamed_bytes(&self) -> usize {
        self.state.streamed_bytes.load(Ordering::SeqCst)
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
    let mut act = state.script.read().unwrap()(&body);
    let is_streamed = body["stream"] == true;
    *state.last.lock().unwrap() = (headers, body);
    state.calls.fetch_add(1, Ordering::SeqCst);
    loop {
        act = match act {
            Act::Say(text) => Act::Answer(json!({"role": "assistant", "content": text}), "stop"),
            Act::Answer(message, finish) if is_streamed => Act::Stream(pieces(message, finish)),
            Act::Answer(message, finish) => {
                let choice = json!({"index": 0, "message": message, "finish_reason": finish});
                return Json(json!({"model": RAN, "choices": [choice], "usage": usage()}))
                    .into_response();
            }
            Act::Stream(pieces) => return events(state.0, pieces),
            Act::Later(status, wait) => {
                return (StatusCode::from_u16(status).unwrap(), [(RETRY_AFTER, wait)])
                    .into_response();
            }
            Act::Raw(status, body) => {
                return (StatusCode::from_u16(status).unwrap(), body).into_response();
            }
            Act::After(delay, then) => {
                tokio::time::sleep(delay).await;
                *then
            }
            Act::InSlot(slots, work, then) => {
                let worked = tokio::spawn(async move {
                    let _slot = slots.acquire().await;
                    tokio::time::sleep(work).await;
                });
                worked.await.unwrap();
                *then
            }
            Act::Hang => std::future::pending().await,
        };
    }
}

fn last_text(body: &Value) -> &str {
    body["messages"]
        .as_array()
        .and_then(|turns| turns.last()?["content"].as_str())
        .unwrap_or_default()
}

/// A message a word at a time. Its calls are opened first, and then take turns.
fn pieces(message: Value, finish: &str) -> Vec<Piece> {
    let words = |text: &Value| -> Vec<String> {
        text.as_str().unwrap_or_default().split_inclusive(' ').map(str::to_owned).collect()
    };
    let mut deltas = vec![json!({"role": "assistant", "content": null})];
    for key in ["reasoning_content", "reasoning", "content", "refusal"] {
        deltas.extend(words(&message[key]).into_iter().map(|word| json!({key: word})));
    }
    let mut fragments = Vec::new();
    for (index, call) in message["tool_calls"].as_array().into_iter().flatten().enumerate() {
        let function = json!({"name": call["function"]["name"], "arguments": ""});
        deltas.push(json!({"tool_calls": [{"index": index, "id": call["id"], "type": "function", "function": function}]}));
        for (turn, word) in words(&call["function"]["arguments"]).into_iter().enumerate() {
            fragments.push((
                turn,
                json!({"tool_calls": [{"index": index, "function": {"arguments": word}}]}),
            ));
        }
    }
    fragments.sort_by_key(|(turn, _)| *turn);
    deltas.extend(fragments.into_iter().map(|(_, delta)| delta));
    let events = deltas.into_iter().map(|delta| Piece::event(chunk(delta, None)));
    events.chain([Piece::end(finish)]).collect()
}

struct OpenStream(Arc<State>, std::collections::VecDeque<Piece>);

impl Drop for OpenStream {
    fn drop(&mut self) {
        self.0.open_streams.fetch_sub(1, Ordering::SeqCst);
    }
}

fn events(state: Arc<State>, pieces: Vec<Piece>) -> Response {
    state.open_streams.fetch_add(1, Ordering::SeqCst);
    let next = async |mut open: OpenStream| loop {
        let text = match open.1.pop_front()? {
            Piece::Send(text) => text,
            Piece::Repeat(text) => {
                open.1.push_front(Piece::Repeat(text.clone()));
                text
            }
            Piece::Pause(pause) => {
                tokio::time::sleep(pause).await;
                continue;
            }
            Piece::Await(signal) => {
                signal.notified().await;
                continue;
            }
            Piece::Break => {
                // What came before must leave first.
                tokio::time::sleep(Duration::from_millis(50)).await;
                return Some((Err(std::io::Error::other("broken as scripted")), open));
            }
        };
        open.0.streamed_bytes.fetch_add(text.len(), Ordering::SeqCst);
        return Some((Ok(text), open));
    };
    let body = Body::from_stream(stream::unfold(OpenStream(state, pieces.into()), next));
    ([(CONTENT_TYPE, "text/event-stream")], body).into_response()
}
