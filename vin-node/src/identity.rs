//! The node's key file. Buyers and challengers pin the key, so a node never takes a new one by accident.

use std::path::PathBuf;

use anyhow::bail;
use vin_core::SecretKey;
use vin_store::{Commit, Entry, Store, Table, Write};
use vin_support::now;

use crate::settings::secret;
use crate::storage;

/// The public keys that have signed with this store.
const SIGNERS: Table = Table::new("signers");
/// The value of one that another has taken over from. It may have leaked.
const REPLACED: &[u8] = b"replaced";

#[derive(Debug, clap::Args)]
#[group(skip)]
pub(crate) struct Options {
    /// The signing key, made on first start; replicas share one [default: node.key in the data folder]
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// Start although the store was used with another key, to change the node's identity
    #[arg(long)]
    allow_new_key: bool,
}

impl Options {
    /// Whether a key file or its passphrase was given.
    pub(crate) fn names_a_key_file(&self) -> bool {
        self.key_file.is_some() || !matches!(secret("VIN_KEY_PASSPHRASE"), Ok(None))
    }

    /// What to tell the operator for as long as `--allow-new-key` is set.
    pub(crate) fn warning(&self) -> Option<&'static str> {
        self.allow_new_key.then_some(
            "--allow-new-key lets the store take any key, even a leaked one; remove it after one start",
        )
    }

    pub(crate) fn key_file(&self, storage: &storage::Options) -> anyhow::Result<PathBuf> {
        self.key_file.clone().map_or_else(|| Ok(storage.data_dir()?.join("node.key")), Ok)
    }
}

/// The key in the key file, or `None` if one is yet to be made. It changes nothing.
pub(crate) async fn find(
    options: &Options,
    storage: &storage::Options,
    store: Option<&dyn Store>,
) -> anyhow::Result<Option<SecretKey>> {
    let (path, passphrase) = (options.key_file(storage)?, secret("VIN_KEY_PASSPHRASE")?);
    let key = path
        .symlink_metadata()
        .ok()
        .map(|_| SecretKey::load(&path, passphrase.as_deref()))
        .transpose()?;
    if let Some(store) = store.filter(|_| !options.allow_new_key) {
        let known = signers(store).await?;
        let problem = match key.as_ref().map(|key| entry_of(key, &known)) {
            None => Some("is missing"),
            Some(None) => Some("holds another"),
            Some(Some(entry)) => (entry.value == REPLACED)
                .then_some("holds one that it replaced, which may have leaked"),
        };
        if let Some(problem) = problem.filter(|_| !known.is_empty()) {
            let path = path.display();
            bail!(
                "this store has been used with a key, but {path} {problem}; restore the store's \
                 current key, or start once with --allow-new-key to change the node's identity"
            );
        }
    }
    Ok(key)
}

/// The key, made if there is none. It signs nothing before [`record`].
pub(crate) async fn adopt(
    options: &Options,
    storage: &storage::Options,
    store: &dyn Store,
) -> anyhow::Result<SecretKey> {
    let path = options.key_file(storage)?;
    let key = match find(options, storage, Some(store)).await? {
        Some(key) => key,
        None => SecretKey::load_or_create(&path, secret("VIN_KEY_PASSPHRASE")?.as_deref())?,
    };
    if let Some(warning) = options.warning() {
        tracing::warn!("{warning}");
    }
    #[cfg(unix)]
    if path.metadata().is_ok_and(|file| std::os::unix::fs::MetadataExt::mode(&file) & 0o044 != 0) {
        tracing::warn!(path = %path.display(), "other users can read the key file; chmod 600 it");
    }
    Ok(key)
}

/// Notes in the store that it is used with this key, and no longer with any before it.
pub(crate) async fn record(key: &SecretKey, store: &dyn Store) -> anyhow::Result<()> {
    let (own, known) = (*key.public().as_bytes(), signers(store).await?);
    let mut writes = vec![Write::put(SIGNERS, own, [])];
    if entry_of(key, &known).is_none_or(|entry| entry.value == REPLACED) {
        let others = known.into_iter().filter(|entry| entry.key != own);
        writes.extend(others.map(|entry| Write::put(SIGNERS, entry.key, REPLACED)));
    }
    let _unconditional: Commit = store.commit(writes, now()).await?;
    Ok(())
}

async fn signers(store: &dyn Store) -> anyhow::Result<Vec<Entry>> {
    Ok(store.scan(SIGNERS, &[], None, usize::from(u16::MAX), now()).await?)
}

fn entry_of<'a>(key: &SecretKey, signers: &'a [Entry]) -> Option<&'a Entry> {
    signers.iter().find(|entry| entry.key == key.public().as_bytes())
}
