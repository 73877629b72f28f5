//! The node's key file. Buyers and challengers pin the key, so a node never takes a new one by accident.

use anyhow::bail;
use vin_core::SecretKey;
use vin_store::{Commit, Store, Table, Write};
use vin_support::now;

use crate::options::{Options, secret};

/// The public keys that have signed with this store.
const SIGNERS: Table = Table::new("signers");

/// The key in the key file, or `None` if one is yet to be made. It changes nothing.
pub(crate) async fn find(
    options: &Options,
    store: Option<&dyn Store>,
) -> anyhow::Result<Option<SecretKey>> {
    let (path, passphrase) = (options.key_file()?, secret("VIN_KEY_PASSPHRASE")?);
    let key = path
        .symlink_metadata()
        .ok()
        .map(|_| SecretKey::load(&path, passphrase.as_deref()))
        .transpose()?;
    if let Some(store) = store.filter(|_| !options.allow_new_key) {
        let known = store.scan(SIGNERS, &[], None, usize::from(u16::MAX), now()).await?;
        let is_known =
            |key: &SecretKey| known.iter().any(|entry| entry.key == key.public().as_bytes());
        if !known.is_empty() && !key.as_ref().is_some_and(is_known) {
            let (path, problem) =
                (path.display(), if key.is_some() { "holds another" } else { "is missing" });
            bail!(
                "this store has been used with a key, but {path} {problem}; restore that key, or start once with --allow-new-key"
            );
        }
    }
    Ok(key)
}

/// The key, made if there is none. It signs nothing before [`record`].
pub(crate) async fn adopt(options: &Options, store: &dyn Store) -> anyhow::Result<SecretKey> {
    let path = options.key_file()?;
    let key = match find(options, Some(store)).await? {
        Some(key) => key,
        None => SecretKey::load_or_create(&path, secret("VIN_KEY_PASSPHRASE")?.as_deref())?,
    };
    #[cfg(unix)]
    if path.metadata().is_ok_and(|file| std::os::unix::fs::MetadataExt::mode(&file) & 0o044 != 0) {
        tracing::warn!(path = %path.display(), "other users can read the key file; chmod 600 it");
    }
    Ok(key)
}

/// Notes in the store that it is used with this key.
pub(crate) async fn record(key: &SecretKey, store: &dyn Store) -> anyhow::Result<()> {
    let _unconditional: Commit =
        store.commit(vec![Write::put(SIGNERS, *key.public().as_bytes(), [])], now()).await?;
    Ok(())
}
