//! The history over HTTP. Everything is read-only and public.

use std::collections::HashMap;
use std::io::ErrorKind;
use std::num::NonZeroUsize;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, Query, RawQuery, State};
use axum::http::header::{
    ACCESS_CONTROL_ALLOW_ORIGIN, CACHE_CONTROL, CONTENT_LOCATION, CONTENT_TYPE, REFRESH,
    X_CONTENT_TYPE_OPTIONS,
};
use axum::http::{HeaderValue, StatusCode};
use axum::middleware::map_response;
use axum::response::{Html, IntoResponse, Redirect, Response};
use axum::routing::get;
use axum::{Json, Router};
use serde_json::{Value, json};
use tokio::sync::Semaphore;
use tokio_util::io::ReaderStream;
use vin_core::NodeKey;

use super::metrics::Metrics;
use super::node_history::NodeHistory;
use super::pages;
use crate::folder::{EVIDENCE, FILES, Folder, NodeSelector, REPORT};
use crate::history::History;
use crate::uptime::{UptimeFile, now_ms};

const NOT_KEPT: &str = "no such round is kept; see /v1/rounds";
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
    Router::new()
        .route("/", get(leaderboard))
        .route(
            "/health",
            get(async |State(site): Shared| {
                Json(json!({"ok": true, "orchestrator_pubkey": site.key}))
            }),
        )
        .route("/metrics", get(metrics))
        .route("/nodes", get(nodes))
        .route("/v1/rounds", get(rounds))
        .route("/v1/rounds/{id}/proof", get(proof))
        .route("/v1/rounds/{id}/nodes", get(nodes_from_a_report))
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
    let entry = |folder: &Folder| Some(json!({"id": folder.name(), "score": folder.score().ok()?}));
    let rounds =
        site.read(|| Ok(site.history.rounds()?.iter().filter_map(entry).collect::<Value>()));
    Ok(Json(json!({"rounds": rounds.await?})))
}

async fn history(State(site): Shared, parameters: Parameters) -> Result<Json<Value>, Problem> {
    let node = wanted(&parameters)?;
    site.read(|| Ok(Json(NodeHistory::read(&site.history, node, now_ms())?.to_json()))).await
}

/// The list of nodes, or with `?node=` the page of one.
async fn nodes(State(site): Shared, parameters: Parameters) -> Result<Response, Problem> {
    if parameters.contains_key("node") {
        let node = wanted(&parameters)?;
        let history = site.read(|| NodeHistory::read(&site.history, node, now_ms())).await?;
        let status = if history.is_known() { StatusCode::OK } else { StatusCode::NOT_FOUND };
        return Ok((status, Html(pages::node(&history)?)).into_response());
    }
    let number = parameters.get("page").map_or(Ok(NonZeroUsize::MIN), |page| page.parse());
    let number = number.map_err(|_| invalid("page is a number from 1"))?;
    let now_ms = now_ms();
    let page = || pages::list(&UptimeFile::beside(&site.history).read(now_ms)?, number, now_ms);
    let page = site.read(page).await?.ok_or_else(|| missing("the list has no such page"))?;
    Ok(Html(page).into_response())
}

/// A report is signed with its links, and is also served inside its round's folder.
async fn nodes_from_a_report(RawQuery(query): RawQuery) -> Redirect {
    let query = query.map(|query| format!("?{query}")).unwrap_or_default();
    Redirect::temporary(&format!("../../../nodes{query}"))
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
    round_file(&site, &id, &name, "..").await
}

async fn latest(
    State(site): Shared,
    name: Result<Path<String>, PathRejection>,
) -> Result<Response, Problem> {
    round_file(&site, "latest", &name?, "v1/rounds").await
}

/// `Content-Location` gives the file's lasting address, so that a client gets the others from the same round.
///
/// `rounds` leads from the request to `/v1/rounds`. It is relative, since a proxy may add a prefix.
async fn round_file(site: &Site, id: &str, name: &str, rounds: &str) -> Result<Response, Problem> {
    if !FILES.contains(&name) {
        return Err(missing(&format!("the files of a round are {}", FILES.join(", "))));
    }
    let folder = site.round(id)?;
    let lasting = format!("{rounds}/{}/{name}", folder.name());
    Ok(([(CONTENT_LOCATION, lasting)], send(&folder, name).await?).into_response())
}

async fn send(folder: &Folder, name: &str) -> Result<Response, Problem> {
    let file = match tokio::fs::File::open(folder.file(name)).await {
        Err(error) if error.kind() == ErrorKind::NotFound => return Err(missing(NOT_KEPT)),
        file => file.map_err(anyhow::Error::from)?,
    };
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
        found.ok_or_else(|| missing(NOT_KEPT))
    }

    async fn read<T>(&self, work: impl FnOnce() -> anyhow::Result<T>) -> Result<T, Problem> {
        let _turn = self.readers.acquire().await;
        // Not handed to another thread, where it would go on without its turn if the visitor hung up.
        Ok(tokio::task::block_in_place(work)?)
    }
}

fn wanted(Query(parameters): &Parameters) -> Result<NodeSelector, Problem> {
    let node =
        parameters.get("node").ok_or("add ?node=KEY or ?node=URL").and_then(|node| node.parse());
    node.map_err(invalid)
}

fn invalid(message: &str) -> Problem {
    Problem(StatusCode::BAD_REQUEST, "invalid_request", message.to_owned())
}

fn missing(message: &str) -> Problem {
    Problem(StatusCode::NOT_FOUND, "not_found", message.to_owned())
}

impl From<PathRejection> for Problem {
    fn from(rejection: PathRejection) -> Self {
        invalid(&rejection.body_text())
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
