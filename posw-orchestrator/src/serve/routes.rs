//! The history over HTTP. Everything is read-only and public.

use std::collections::HashMap;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, Query, State};
use axum::http::header::{
    ACCESS_CONTROL_ALLOW_ORIGIN, CACHE_CONTROL, CONTENT_TYPE, REFRESH, X_CONTENT_TYPE_OPTIONS,
};
use axum::http::{HeaderValue, StatusCode};
use axum::middleware::map_response;
use axum::response::{Html, IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use serde_json::{Value, json};
use tokio::sync::Semaphore;
use tokio_util::io::ReaderStream;
use vin_core::NodeKey;

use super::metrics::Metrics;
use crate::folder::{EVIDENCE, FILES, Folder, REPORT, Wanted};
use crate::history::History;

const WAITING: &str = "<!doctype html><html lang=en><meta charset=utf-8><meta name=viewport content='width=device-width'>\
    <title>Proof-of-Swarm</title><p>The first round is running. This page reloads by itself.";

pub(super) struct Site {
    pub(super) history: History,
    pub(super) metrics: Arc<Metrics>,
    pub(super) key: NodeKey,
    /// Visitors take turns at reading whole rounds, so that they cannot starve the round in progress.
    pub(super) readers: Semaphore,
}

struct Problem(StatusCode, &'static str, String);

type Shared = State<Arc<Site>>;
type Parameters = Query<HashMap<String, String>>;

pub(super) fn router(site: Site) -> Router {
    let latest = |site, name: Result<Path<String>, _>| {
        file(site, name.map(|Path(name)| Path(("latest".into(), name))))
    };
    Router::new()
        .route("/", get(leaderboard))
        .route(
            "/health",
            get(async |State(site): Shared| {
                Json(json!({"ok": true, "orchestrator_pubkey": site.key}))
            }),
        )
        .route("/metrics", get(metrics))
        .route("/v1/rounds", get(rounds))
        .route("/v1/rounds/{id}/proof", get(proof))
        .route("/v1/rounds/{id}/{file}", get(file))
        .route("/v1/history", get(history))
        .route("/{file}", get(latest))
        .fallback(async || missing("there is no such route; see /v1/rounds"))
        .method_not_allowed_fallback(async || {
            Problem(StatusCode::METHOD_NOT_ALLOWED, "method_not_allowed", "use GET".into())
        })
        .layer(map_response(async |response: Response| {
            (
                [
                    (ACCESS_CONTROL_ALLOW_ORIGIN, "*"),
                    (X_CONTENT_TYPE_OPTIONS, "nosniff"),
                    (CACHE_CONTROL, "no-cache"),
                ],
                response,
            )
        }))
        .with_state(Arc::new(site))
}

async fn leaderboard(State(site): Shared) -> Result<Response, Problem> {
    let Some(latest) = site.history.rounds()?.into_iter().next() else {
        return Ok(([(REFRESH, "3")], Html(WAITING)).into_response());
    };
    let mut page = send(&latest, REPORT).await?;
    page.headers_mut().insert(REFRESH, HeaderValue::from_static("60"));
    Ok(page)
}

async fn metrics(State(site): Shared) -> Result<impl IntoResponse, Problem> {
    let text = site.metrics.encode().map_err(anyhow::Error::from)?;
    Ok(([(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], text))
}

async fn rounds(State(site): Shared) -> Result<Json<Value>, Problem> {
    site.each_round(|folder| Some(json!({"id": folder.name(), "score": folder.score().ok()?})))
        .await
}

async fn history(State(site): Shared, parameters: Parameters) -> Result<Json<Value>, Problem> {
    let node = wanted(&parameters)?;
    site.each_round(move |folder| {
        let (result, score) = (folder.result_of(&node).ok()??, folder.score().ok()?);
        let issued_at = score.as_json().get("issued_at");
        Some(json!({"id": folder.name(), "round_id": score.round_id(), "issued_at": issued_at, "result": result}))
    })
    .await
}

async fn proof(
    State(site): Shared,
    id: Result<Path<String>, PathRejection>,
    parameters: Parameters,
) -> Result<impl IntoResponse, Problem> {
    let (folder, node) = (site.round(&id?)?, wanted(&parameters)?);
    site.read(move || folder.proof_of(&node))
        .await?
        .map(Json)
        .ok_or_else(|| missing("that round has no such node"))
}

async fn file(
    State(site): Shared,
    path: Result<Path<(String, String)>, PathRejection>,
) -> Result<Response, Problem> {
    let Path((id, name)) = path?;
    let name = FILES.into_iter().find(|known| *known == name);
    let name =
        name.ok_or_else(|| missing(&format!("the files of a round are {}", FILES.join(", "))))?;
    send(&site.round(&id)?, name).await
}

async fn send(folder: &Folder, name: &str) -> Result<Response, Problem> {
    let file = tokio::fs::File::open(folder.file(name)).await.map_err(anyhow::Error::from)?;
    let kind = match name {
        REPORT => "text/html; charset=utf-8",
        EVIDENCE => "application/x-ndjson",
        _ => "application/json",
    };
    Ok(([(CONTENT_TYPE, kind)], Body::from_stream(ReaderStream::with_capacity(file, 1 << 16)))
        .into_response())
}

impl Site {
    fn round(&self, id: &str) -> Result<Folder, Problem> {
        let found =
            self.history.rounds()?.into_iter().find(|folder| id == "latest" || folder.name() == id);
        found.ok_or_else(|| missing("no such round is kept; see /v1/rounds"))
    }

    async fn each_round(
        &self,
        entry: impl Fn(&Folder) -> Option<Value>,
    ) -> Result<Json<Value>, Problem> {
        let history = self.history.clone();
        self.read(move || {
            Ok(Json(
                json!({"rounds": history.rounds()?.iter().filter_map(entry).collect::<Value>()}),
            ))
        })
        .await
    }

    async fn read<T>(&self, work: impl FnOnce() -> anyhow::Result<T>) -> Result<T, Problem> {
        let _turn = self.readers.acquire().await;
        // Not handed to another thread, where it would go on without its turn if the visitor hung up.
        Ok(tokio::task::block_in_place(work)?)
    }
}

fn wanted(Query(parameters): &Parameters) -> Result<Wanted, Problem> {
    let node =
        parameters.get("node").ok_or("add ?node=KEY or ?node=URL").and_then(|node| node.parse());
    node.map_err(|cause| Problem(StatusCode::BAD_REQUEST, "invalid_request", cause.to_owned()))
}

fn missing(message: &str) -> Problem {
    Problem(StatusCode::NOT_FOUND, "not_found", message.to_owned())
}

impl From<PathRejection> for Problem {
    fn from(rejection: PathRejection) -> Self {
        Self(StatusCode::BAD_REQUEST, "invalid_request", rejection.body_text())
    }
}

impl From<anyhow::Error> for Problem {
    fn from(error: anyhow::Error) -> Self {
        tracing::error!("the history could not be read: {error:#}");
        Self(
            StatusCode::INTERNAL_SERVER_ERROR,
            "internal_error",
            "the history could not be read".to_owned(),
        )
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        (self.0, Json(json!({"error": self.1, "message": self.2}))).into_response()
    }
}
