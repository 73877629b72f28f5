//! `vin-node store copy`: moving a stopped node from sled to PostgreSQL.

use anyhow::ensure;
use vin_store::PostgresStore;

use super::admin::{AdminEndpoint, Target};
use super::cells::say;
use crate::storage;

#[derive(Debug, clap::Subcommand)]
pub(super) enum Command {
    /// Copy a stopped node's store from its data folder to a new PostgreSQL database, and check it
    Copy {
        /// The empty database, with the password in VIN_STORE_PASSWORD
        #[arg(long, value_name = "postgres://…")]
        to: String,
        #[command(flatten)]
        target: Target,
    },
}

pub(super) async fn run(Command::Copy { to, target }: Command) -> anyhow::Result<()> {
    ensure!(
        to.starts_with("postgres"),
        "--to takes a postgres:// URL; nothing copies the other way"
    );
    let folder = target.storage.data_dir()?;
    let folder = folder.display();
    ensure!(
        target.storage.has_sled()?,
        "there is no store in {folder}; give the node's --data-dir"
    );
    let is_stopped = AdminEndpoint::find(&target.storage).await.is_none();
    ensure!(is_stopped, "a node is running on {folder}; stop it first");
    let source = target.storage.open_sled().await?;
    let password = storage::password()?;
    target.storage.note_copy(false)?;
    let copied =
        PostgresStore::copy_from(&source, &to, password.as_deref(), vin_support::now()).await?;
    target.storage.note_copy(true)?;
    say(format_args!(
        "Copied {copied} entries, and read each one back.\n\
         Start the node with the same key, and with --store set to that database."
    ));
    Ok(())
}
