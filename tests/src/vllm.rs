//! A double of vLLM's scoring routes, over a toy model whose tokens are bytes.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::{MethodRouter, get, post};
use axum::{Json, Router};
use serde_json::{Map, Value, json};
use vin_core::Digest;

use crate::served::Served;
use crate::swarm::solve;
use crate::upstream::{Act, MODEL, Upstream};

const SIGNS: u8 = 94;
/// Between each candidate's logprob and the next.
const STEP: f64 = 0.4;

pub struct Vllm {
    server: Served,
    answers_left: Arc<AtomicUsize>,
}

impl Vllm {
    /// It serves the toy model under the name that [`Upstream`] uses.
    pub fn start() -> Self {
        Self::scoring(post(|state, body| score(state, body, -30.0)))
    }

    /// It finds that every token is the best.
    pub fn approving() -> Self {
        Self::scoring(post(|state, body| score(state, body, 0.0)))
    }

    /// It says what it is, and then scores nothing.
    pub fn refusing() -> Self {
        Self::scoring(post(async || StatusCode::INTERNAL_SERVER_ERROR))
    }

    fn scoring(completions: MethodRouter<Arc<AtomicUsize>>) -> Self {
        let answers_left = Arc::new(AtomicUsize::new(usize::MAX));
        let models = async || Json(json!({"data": [{"id": MODEL, "owned_by": "vllm"}]}));
        let tokenize = async |Json(body): Json<Value>| {
            let text = body["prompt"].as_str().map_or_else(|| prompt(&body), str::to_owned);
            Json(json!({"tokens": text.as_bytes(), "count": text.len()}))
        };
        let detokenize = async |Json(body): Json<Value>| {
            Json(json!({"prompt": String::from_utf8_lossy(&bytes(&body["tokens"]))}))
        };
        let router = Router::new()
            .route("/v1/models", get(models))
            .route("/tokenize", post(tokenize))
            .route("/detokenize", post(detokenize))
            .route("/v1/completions", completions);
        Self { server: Served::start(router.with_state(answers_left.clone())), answers_left }
    }

    pub fn url(&self) -> String {
        self.server.url()
    }

    pub fn hang_after(&self, answers: usize) {
        self.answers_left.store(answers, Ordering::SeqCst);
    }

    /// A backend that runs the toy model, and then has its reply changed. `rank` gives, for each
    /// place in an answer, which candidate it takes: 0 is the best.
    pub fn backend(
        rank: impl Fn(usize) -> usize + Send + Sync + 'static,
        change: impl Fn(&Value, &mut Value) + Send + Sync + 'static,
    ) -> Upstream {
        let upstream = Upstream::start();
        upstream.script_by_body(move |body| {
            let prompt = prompt(body);
            let mut text = prompt.clone().into_bytes();
            let solution = solution(&text);
            let length = solution.as_ref().map_or(64, String::len);
            for place in 0..length {
                text.push(candidates(&text)[if solution.is_some() { 0 } else { rank(place) }]);
            }
            let finish = if solution.is_some() { "stop" } else { "length" };
            let content = String::from_utf8_lossy(&text[prompt.len()..]);
            let mut reply = json!({
                "model": MODEL,
                "choices": [{"index": 0, "message": {"content": content}, "finish_reason": finish}],
                "usage": {"prompt_tokens": prompt.len(), "completion_tokens": length},
            });
            change(body, &mut reply);
            Act::Raw(200, reply.to_string())
        });
        upstream
    }
}

/// Takes the second-best token once in each answer, as other rounding would.
pub fn honest() -> Upstream {
    Vllm::backend(|place| usize::from(place == 30), |_, _| {})
}

/// Takes the fourth-best for a third of its tokens.
pub fn cheaper() -> Upstream {
    Vllm::backend(|place| if place % 3 == 1 { 3 } else { 0 }, |_, _| {})
}

fn prompt(body: &Value) -> String {
    format!("Q: {}\nA:\n", body["messages"][0]["content"].as_str().unwrap())
}

/// The toy model knows the answer to every challenge.
fn solution(text: &[u8]) -> Option<String> {
    solve(str::from_utf8(text).ok()?.strip_prefix("Q: ")?.split_once("\nA:\n")?.0)
}

/// Best first.
fn candidates(text: &[u8]) -> Vec<u8> {
    let first = Digest::of(text).as_bytes()[0] % SIGNS;
    let letters = (0..20).map(|rank| b'!' + (first + rank) % SIGNS);
    // The signs that open a block of reasoning are left out.
    let letters = letters.filter(|sign| !b"<[".contains(sign));
    let written = text.rsplit(|byte| *byte == b'\n').next().unwrap_or_default();
    let known = solution(text).and_then(|it| it.as_bytes().strip_prefix(written)?.first().copied());
    known.into_iter().chain(letters.filter(|letter| Some(*letter) != known)).collect()
}

fn bytes(tokens: &Value) -> Vec<u8> {
    serde_json::from_value(tokens.clone()).unwrap()
}

/// No token that was sent has a logprob below `floor`.
async fn score(
    State(answers_left): State<Arc<AtomicUsize>>,
    Json(body): Json<Value>,
    floor: f64,
) -> Json<Value> {
    if answers_left
        .fetch_update(Ordering::SeqCst, Ordering::SeqCst, |it| it.checked_sub(1))
        .is_err()
    {
        std::future::pending::<()>().await;
    }
    let tokens = bytes(&body["prompt"]);
    let entry = |token: u8, logprob: f64| {
        (token.to_string(), json!({"logprob": logprob, "decoded_token": char::from(token)}))
    };
    let position = |place: usize| {
        let ranked = candidates(&tokens[..place]).into_iter().zip(0..);
        let mut all: Map<_, _> =
            ranked.map(|(token, rank)| entry(token, -STEP * f64::from(rank))).collect();
        let own = all.get(&tokens[place].to_string()).and_then(|it| it["logprob"].as_f64());
        all.extend([entry(tokens[place], own.map_or(floor, |it| it.max(floor)))]);
        (place > 0).then_some(all)
    };
    let positions: Vec<_> = (0..tokens.len()).map(position).collect();
    Json(json!({"choices": [{"text": "", "prompt_logprobs": positions}]}))
}
