//! `vin atproto`: AT Protocol records.

mod account;
mod check;
mod evidence_file;
mod proof_name;
mod sign;
mod verify;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result};
use vin_cli_support::output;
use vin_cli_support::publishing::AuthorityArgs;
use vin_support::files;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Check every attestation of a record, and the score or receipt inside it
    Verify(verify::Args),
    /// Add an inline signature to a record
    Sign(sign::SignArgs),
    /// Make a remote attestation: a proof record in the attestor's repository
    Attest(sign::AttestArgs),
    /// Write a record to your repository
    Put(account::PutArgs),
    /// List someone's proof among the signatures of your record
    Attach(account::LinkArgs),
    /// Take a proof off your record
    Detach(account::LinkArgs),
    /// Delete your proof or endorsement
    Withdraw(account::WithdrawArgs),
    /// Print the attestation key as a did:key, making it first if there is none
    Key(sign::KeyCommandArgs),
    /// Write the lexicons of VIN's record types into a folder
    Lexicons {
        /// The folder
        folder: PathBuf,
        #[command(flatten)]
        authority: AuthorityArgs,
    },
}

pub(crate) async fn run(args: Args) -> Result<ExitCode> {
    match args.command {
        Command::Verify(args) => return verify::run(args).await,
        Command::Sign(args) => sign::sign(&args),
        Command::Attest(args) => sign::attest(args).await,
        Command::Put(args) => account::put(args).await,
        Command::Attach(args) => account::attach(args).await,
        Command::Detach(args) => account::detach(args).await,
        Command::Withdraw(args) => account::withdraw(args).await,
        Command::Key(args) => sign::key(&args),
        Command::Lexicons { folder, authority } => write_lexicons(&folder, &authority),
    }?;
    Ok(ExitCode::SUCCESS)
}

fn write_lexicons(folder: &Path, authority: &AuthorityArgs) -> Result<()> {
    for (name, json) in authority.lexicon_authority.lexicons()? {
        let path = folder.join(format!("{name}.json"));
        files::replace(&path, json.as_bytes()).with_context(|| path.display().to_string())?;
        output::exact(&path.display().to_string())?;
    }
    Ok(())
}
