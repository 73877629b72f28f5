//! How other commands reach a running node, whose sled store only one process can open.
//!
//! The node listens on a loopback port of its own, and leaves that port and a token in `admin.json` in its data folder.
//! So whoever can read the folder can read the ledger and write sales off, and nobody else.

use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::middleware::{Next, from_fn};
use axum::routing::post;
use axum::{Json, Router};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::net::TcpListener;
use vin_core::Nonce;
use vin_store::Store;
use vin_support::files;
use vin_x402::{LedgerEntry, LedgerPage, Transfer, Unclaimed};

use crate::http::bears;
use crate::storage;

const LEDGER: &str = "/ledger";
const UNCLAIMED: &str = "/unclaimed";
const WRITE_OFF: &str = "/write-off";

#[derive(Debug, clap::Args)]
#[group(skip)]
pub(super) struct Target {
    /// The node's configuration file
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    pub(super) storage: storage::Options,
}

#[derive(Serialize, Deserialize)]
pub(super) struct AdminEndpoint {
    port: u16,
    token: String,
}

/// Removes `admin.json` when dropped.
pub(super) struct EndpointFile(PathBuf);

impl Drop for EndpointFile {
    fn drop(&mut self) {
        drop(std::fs::remove_file(&self.0));
    }
}

fn door_file(storage: &storage::Options) -> anyhow::Result<PathBuf> {
    Ok(storage.data_dir()?.join("admin.json"))
}

pub(super) async fn open(
    storage: &storage::Options,
    store: Arc<dyn Store>,
) -> anyhow::Result<EndpointFile> {
    let listener =
        TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.context("cannot open a loopback port")?;
    let (endpoint, path) = (
        AdminEndpoint { port: listener.local_addr()?.port(), token: Nonce::random()?.to_string() },
        door_file(storage)?,
    );
    files::replace(&path, &serde_json::to_vec(&endpoint)?)
        .with_context(|| format!("cannot write {}", path.display()))?;
    let guard = move |request: Request, next: Next| {
        let is_known = bears(request.headers(), &endpoint.token);
        async move { if is_known { Ok(next.run(request).await) } else { Err(StatusCode::UNAUTHORIZED) } }
    };
    let routes = Router::new()
        .route(LEDGER, post(ledger))
        .route(UNCLAIMED, post(unclaimed))
        .route(WRITE_OFF, post(write_off))
        .layer(from_fn(guard))
        .with_state(store);
    tokio::spawn(axum::serve(listener, routes).into_future());
    Ok(EndpointFile(path))
}

type Answer<T> = Result<Json<T>, (StatusCode, String)>;

async fn ledger(
    State(store): State<Arc<dyn Store>>,
    Json((after, limit)): Json<(Option<Vec<u8>>, usize)>,
) -> Answer<LedgerPage> {
    let page = async {
        store.ping().await?;
        vin_x402::ledger(store.as_ref(), after.as_deref(), limit, vin_support::now()).await
    };
    page.await.map(Json).map_err(|error| (StatusCode::SERVICE_UNAVAILABLE, error.to_string()))
}

async fn unclaimed(State(store): State<Arc<dyn Store>>) -> Answer<Vec<Unclaimed>> {
    let owed = vin_x402::unclaimed(store.as_ref(), vin_support::now()).await;
    owed.map(Json).map_err(|error| (StatusCode::SERVICE_UNAVAILABLE, error.to_string()))
}

async fn write_off(
    State(store): State<Arc<dyn Store>>,
    Json(transfer): Json<Transfer>,
) -> Answer<LedgerEntry> {
    let written = vin_x402::write_off(store.as_ref(), &transfer, vin_support::now()).await;
    written.map(Json).map_err(|error| (StatusCode::CONFLICT, error.to_string()))
}

impl AdminEndpoint {
    /// The endpoint of the node that runs on this data folder, if one does. A killed node leaves its file behind.
    pub(super) async fn find(storage: &storage::Options) -> Option<Self> {
        let endpoint: Self =
            serde_json::from_slice(&std::fs::read(door_file(storage).ok()?).ok()?).ok()?;
        let status = endpoint.ask(LEDGER, &(None::<&[u8]>, 1)).await.ok()?.status();
        matches!(status, StatusCode::OK | StatusCode::SERVICE_UNAVAILABLE).then_some(endpoint)
    }

    pub(super) async fn ledger(
        &self,
        after: Option<&[u8]>,
        limit: usize,
    ) -> anyhow::Result<LedgerPage> {
        self.call(LEDGER, &(after, limit)).await
    }

    /// A running node of a release without vouchers has none.
    pub(super) async fn unclaimed(&self) -> anyhow::Result<Vec<Unclaimed>> {
        let response = self.ask(UNCLAIMED, &()).await?;
        if response.status() == StatusCode::NOT_FOUND {
            Ok(Vec::new())
        } else {
            read(response).await
        }
    }

    pub(super) async fn write_off(&self, transfer: &Transfer) -> anyhow::Result<LedgerEntry> {
        self.call(WRITE_OFF, transfer).await
    }

    async fn call<T: DeserializeOwned>(
        &self,
        route: &str,
        body: &impl Serialize,
    ) -> anyhow::Result<T> {
        read(self.ask(route, body).await?).await
    }

    async fn ask(&self, route: &str, body: &impl Serialize) -> reqwest::Result<reqwest::Response> {
        let client = vin_support::http::client()
            .no_proxy()
            .tls_certs_only([])
            .timeout(Duration::from_secs(20))
            .build()?;
        client
            .post(format!("http://127.0.0.1:{}{route}", self.port))
            .bearer_auth(&self.token)
            .json(body)
            .send()
            .await
    }
}

async fn read<T: DeserializeOwned>(response: reqwest::Response) -> anyhow::Result<T> {
    let status = response.status();
    anyhow::ensure!(status != StatusCode::NOT_FOUND, "the running node is older; restart it");
    anyhow::ensure!(status.is_success(), "{}", response.text().await?);
    Ok(response.json().await?)
}

pub(super) async fn health(target: &Target) -> anyhow::Result<()> {
    let folder = target.storage.data_dir()?;
    let endpoint = AdminEndpoint::find(&target.storage)
        .await
        .with_context(|| format!("no node is running on {}", folder.display()))?;
    endpoint.ledger(None, 1).await.map(drop)
}
