//! The round that a command is given: a folder, or the URL where one is published.

use std::path::PathBuf;

use anyhow::{Context, Result};
use tokio::signal::unix::{SignalKind, signal};

use super::rounds::INTERRUPTED;
use crate::folder::Folder;
use crate::published::{Download, Remote};

/// What `inspect` makes of a round. For a URL, see [`Download::inspect`].
pub(super) async fn read<T>(
    round: PathBuf,
    files: &[&str],
    inspect: impl Fn(&Folder) -> Result<T>,
    is_final: impl Fn(&T) -> bool,
) -> Result<T> {
    let Some(remote) = Remote::named(&round)? else { return inspect(&Folder::named(round)?) };
    let scratch = tempfile::Builder::new().prefix("posw-round-").tempdir();
    let scratch = scratch.context("cannot make a temporary folder; set TMPDIR")?;
    let folder = Folder(scratch.path().to_owned());
    remove_on_signal(folder.clone())?;
    Download { round: remote.round_folder(), files, into: folder }.inspect(inspect, is_final).await
}

/// Evidence can be large, and a signal runs no destructor.
fn remove_on_signal(Folder(path): Folder) -> Result<()> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    tokio::spawn(async move {
        tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} }
        let _ending_anyway = std::fs::remove_dir_all(path);
        std::process::exit(INTERRUPTED.into());
    });
    Ok(())
}
