//! A facilitator and a backend that only count and answer, so that they take little from the cores that they share.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use anyhow::{Result, ensure};
use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use axum::routing::{get, post};
use axum::{Json, Router};
use bytes::Bytes;
use serde_json::json;
use tokio::sync::{RwLock, RwLockWriteGuard};

use crate::facilitator::{NETWORK, node_flags};
use crate::node::{Node, NodeSetup};
use crate::served::Served;

/// The routes that one paid generation calls, in order.
pub const ROUTES: [&str; 3] = ["/verify", "/v1/chat/completions", "/settle"];

/// The one model that a node of the benchmark serves.
pub const MODEL: &str = "bench";

const COMPLETION: &str = r#"{"model":"bench","choices":[{"index":0,"finish_reason":"stop","message":{"role":"assistant",
"content":"The ocean covers most of the planet, holds nearly all of its water and carries heat from the tropics to the poles, yet less of its floor has been mapped than of the face of the Moon."}}],
"usage":{"prompt_tokens":12,"completion_tokens":40,"total_tokens":52}}"#;

#[derive(Default)]
struct Shared {
    verified: AtomicUsize,
    generated: AtomicUsize,
    settled: AtomicUsize,
    held: RwLock<()>,
}

/// Both doubles, on one thread.
pub struct Doubles {
    server: Served,
    shared: Arc<Shared>,
}

impl Doubles {
    pub fn start() -> Self {
        let (shared, [verify_route, generate_route, settle_route]) =
            (Arc::<Shared>::default(), ROUTES);
        let kind = json!({"x402Version": 2, "scheme": "exact", "network": NETWORK});
        let router = Router::new()
            .route(
                "/supported",
                get(Json(json!({"kinds": [kind], "extensions": [], "signers": {}}))),
            )
            .route(verify_route, post(verify))
            .route(generate_route, post(generate))
            .route(settle_route, post(settle))
            .with_state(shared.clone());
        Self { server: Served::start(router), shared }
    }

    pub fn address(&self) -> SocketAddr {
        self.server.address()
    }

    /// A paid node on these doubles, with the shipped defaults and no rate limit.
    pub fn node(&self) -> NodeSetup {
        let url = self.server.url();
        self.free_node().flags(node_flags(&url))
    }

    /// A node that takes only its backend from here.
    pub fn free_node(&self) -> NodeSetup {
        free_node(&self.server)
    }

    /// Keeps every generation waiting for as long as the guard lives.
    pub async fn hold_generations(&self) -> RwLockWriteGuard<'_, ()> {
        self.shared.held.write().await
    }

    pub fn generations(&self) -> usize {
        self.shared.generated.load(Ordering::Relaxed)
    }

    /// Fails unless there were exactly this many payments and generations since the last check. A server that answered
    /// from memory, or skipped a step, would look cheap.
    pub fn expect(&self, payments: usize, generations: usize) -> Result<()> {
        let Shared { verified, generated, settled, .. } = &*self.shared;
        let calls = [verified, generated, settled].map(|count| count.swap(0, Ordering::Relaxed));
        let expected = [payments, generations, payments];
        ensure!(calls == expected, "{ROUTES:?} were called {calls:?} times, not {expected:?}");
        Ok(())
    }
}

/// A free node on a backend double, with the shipped defaults and no rate limit.
pub fn free_node(backend: &Served) -> NodeSetup {
    let url = format!("{}/v1", backend.url());
    Node::setup().flags(["--backend", "openai", "--backend-url", &url, "--model", MODEL])
}

pub fn answer(json: impl IntoResponse) -> impl IntoResponse {
    ([(CONTENT_TYPE, "application/json")], json)
}

async fn verify(shared: State<Arc<Shared>>, _request: Bytes) -> impl IntoResponse {
    shared.verified.fetch_add(1, Ordering::Relaxed);
    answer(r#"{"isValid":true}"#)
}

async fn generate(shared: State<Arc<Shared>>, _request: Bytes) -> impl IntoResponse {
    shared.generated.fetch_add(1, Ordering::Relaxed);
    drop(shared.held.read().await);
    answer(COMPLETION)
}

async fn settle(shared: State<Arc<Shared>>, _request: Bytes) -> impl IntoResponse {
    shared.settled.fetch_add(1, Ordering::Relaxed);
    let transaction = hex::encode(rand::random::<[u8; 32]>());
    answer(format!(r#"{{"success":true,"network":"{NETWORK}","transaction":"0x{transaction}"}}"#))
}
