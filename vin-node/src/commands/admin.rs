//! How other commands reach a running node, whose sled store only one process can open.
//!
//! The node listens on a loopback port of its own, and leaves that port and a token in `admin.json` in its data folder.
//! So whoever can read the folder can read the ledger, and nobody else.

use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use axum::http::{HeaderMap, StatusCode};
use axum::routing::post;
use axum::{Json, Router};
use serde::{Deserialize, Serialize};
use tokio::net::TcpListener;
use vin_core::Nonce;
use vin_store::Store;
use vin_support::files;
use vin_x402::LedgerPage;

use crate::http::bears;
use crate::storage;

pub(super) const PAGE_SIZE: usize = 500;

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
pub(super) struct Door {
    port: u16,
    token: String,
}

/// Removes `admin.json` when dropped.
pub(super) struct Opened(PathBuf);

impl Drop for Opened {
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
) -> anyhow::Result<Opened> {
    let listener =
        TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.context("cannot open a loopback port")?;
    let (door, path) = (
        Door { port: listener.local_addr()?.port(), token: Nonce::random()?.to_string() },
        door_file(storage)?,
    );
    files::replace(&path, &serde_json::to_vec(&door)?)
        .with_context(|| format!("cannot write {}", path.display()))?;
    let ledger =
        async move |headers: HeaderMap, Json((after, limit)): Json<(Option<Vec<u8>>, usize)>| {
            if !bears(&headers, &door.token) {
                return Err((StatusCode::UNAUTHORIZED, String::new()));
            }
            let page = async {
                store.ping().await?;
                vin_x402::ledger(store.as_ref(), after.as_deref(), limit, vin_support::now()).await
            };
            page.await
                .map(Json)
                .map_err(|error| (StatusCode::SERVICE_UNAVAILABLE, error.to_string()))
        };
    tokio::spawn(axum::serve(listener, Router::new().route("/ledger", post(ledger))).into_future());
    Ok(Opened(path))
}

impl Door {
    /// The door of the node that runs on this data folder, if one does. A killed node leaves its file behind.
    pub(super) async fn find(storage: &storage::Options) -> Option<Self> {
        let door: Self =
            serde_json::from_slice(&std::fs::read(door_file(storage).ok()?).ok()?).ok()?;
        let status = door.ask(None, 1).await.ok()?.status();
        matches!(status, StatusCode::OK | StatusCode::SERVICE_UNAVAILABLE).then_some(door)
    }

    pub(super) async fn ledger(
        &self,
        after: Option<&[u8]>,
        limit: usize,
    ) -> anyhow::Result<LedgerPage> {
        let response = self.ask(after, limit).await?;
        anyhow::ensure!(response.status().is_success(), "{}", response.text().await?);
        Ok(response.json().await?)
    }

    async fn ask(&self, after: Option<&[u8]>, limit: usize) -> reqwest::Result<reqwest::Response> {
        let client = vin_support::http::client()
            .no_proxy()
            .tls_certs_only([])
            .timeout(Duration::from_secs(20))
            .build()?;
        client
            .post(format!("http://127.0.0.1:{}/ledger", self.port))
            .bearer_auth(&self.token)
            .json(&(after, limit))
            .send()
            .await
    }
}

pub(super) async fn health(target: &Target) -> anyhow::Result<()> {
    let folder = target.storage.data_dir()?;
    let door = Door::find(&target.storage)
        .await
        .with_context(|| format!("no node is running on {}", folder.display()))?;
    door.ledger(None, 1).await.map(drop)
}
