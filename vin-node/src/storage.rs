//! Where the node keeps its state.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, ensure};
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

    /// Whether the data folder holds a store.
    pub(crate) fn has_sled(&self) -> anyhow::Result<bool> {
        Ok(self.data_dir()?.join("store").exists())
    }

    /// Leaves a note in the data folder that its store is being copied, or has been.
    pub(crate) fn note_copy(&self, is_whole: bool) -> anyhow::Result<()> {
        let [copying, copied] = self.copy_notes()?;
        if !copied.exists() {
            vin_support::files::replace(&copying, b"")?;
            if is_whole {
                std::fs::rename(copying, copied)?;
            }
        }
        Ok(())
    }

    /// Refuses the one of two stores that would not know of all payments.
    fn check_copy(&self) -> anyhow::Result<()> {
        let Ok([copying, copied]) = self.copy_notes() else { return Ok(()) };
        ensure!(
            !(self.is_shared() && copying.exists()),
            "a copy of the data folder's store has not finished; run `vin-node store copy` again, \
             or delete {} to do without it",
            copying.display()
        );
        ensure!(
            self.is_shared() || !copied.exists(),
            "this store has been copied to PostgreSQL; give --store, or delete {} if no node has \
             run on that database",
            copied.display()
        );
        Ok(())
    }

    fn copy_notes(&self) -> anyhow::Result<[PathBuf; 2]> {
        let folder = self.data_dir()?;
        Ok(["store.copying", "store.copied"].map(|name| folder.join(name)))
    }

    pub(crate) async fn open(&self) -> anyhow::Result<Arc<dyn Store>> {
        self.check_copy()?;
        Ok(match &self.store {
            Some(url) => Arc::new(PostgresStore::connect(url, password()?.as_deref()).await?),
            None => Arc::new(self.open_sled().await?),
        })
    }

    pub(crate) async fn open_sled(&self) -> anyhow::Result<SledStore> {
        let folder = self.data_dir()?;
        let mut private = std::fs::DirBuilder::new();
        #[cfg(unix)]
        std::os::unix::fs::DirBuilderExt::mode(&mut private, 0o700);
        private
            .recursive(true)
            .create(&folder)
            .with_context(|| format!("cannot make {}", folder.display()))?;
        Ok(tokio::task::spawn_blocking(move || SledStore::open(&folder.join("store"))).await??)
    }
}

pub(crate) fn password() -> anyhow::Result<Option<String>> {
    secret("VIN_STORE_PASSWORD")
}
