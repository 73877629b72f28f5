//! Where the node keeps its state.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Context;
use vin_store::{PostgresStore, SledStore, Store};

use crate::settings::secret;

#[derive(Debug, clap::Args)]
#[group(skip)]
pub(crate) struct Options {
    /// The folder for the key and the store; each node needs its own [default: vin/node in the user's data folder]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// Keep the replay window and the ledger in PostgreSQL, with the password in VIN_STORE_PASSWORD
    #[arg(long, value_name = "postgres://…")]
    store: Option<String>,
}

impl Options {
    pub(crate) fn data_dir(&self) -> anyhow::Result<PathBuf> {
        let default = || Some(dirs::data_local_dir()?.join("vin").join("node"));
        self.data_dir
            .clone()
            .or_else(default)
            .context("this user has no data folder; give --data-dir")
    }

    /// Whether other processes may use the store too.
    pub(crate) fn is_shared(&self) -> bool {
        self.store.is_some()
    }

    /// Whether opening the store would make a new one on this disk.
    pub(crate) fn is_new(&self) -> anyhow::Result<bool> {
        Ok(!self.is_shared() && !self.data_dir()?.join("store").exists())
    }

    pub(crate) async fn open(&self) -> anyhow::Result<Arc<dyn Store>> {
        if let Some(url) = &self.store {
            return Ok(Arc::new(
                PostgresStore::connect(url, secret("VIN_STORE_PASSWORD")?.as_deref()).await?,
            ));
        }
        let folder = self.data_dir()?;
        let mut private = std::fs::DirBuilder::new();
        #[cfg(unix)]
        std::os::unix::fs::DirBuilderExt::mode(&mut private, 0o700);
        private
            .recursive(true)
            .create(&folder)
            .with_context(|| format!("cannot make {}", folder.display()))?;
        Ok(Arc::new(
            tokio::task::spawn_blocking(move || SledStore::open(&folder.join("store"))).await??,
        ))
    }
}
