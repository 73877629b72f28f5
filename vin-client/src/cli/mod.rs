//! The `vin` command, and the parts of it that the orchestrator shares. Not a stable interface.

mod advice;
mod atproto;
mod channels;
mod cocore;
mod delivery;
mod destination;
mod generate;
pub mod input;
mod judging;
mod model;
pub mod output;
mod pasted;
pub mod paying;
mod pending;
mod publish;
mod request;
mod tee;
pub mod verdict;
mod verify;

use std::process::ExitCode;

use clap::Parser;
use vin_support::cli::{Shell, print_completions};

/// Pay a VIN node for a generation, and check what it signed.
#[derive(Parser)]
#[command(name = "vin", version, propagate_version = true)]
enum Command {
    /// Ask a node for a text, pay if it charges, verify the reply and save it
    Generate(Box<generate::Args>),
    /// Check bundles, chat completions, a pasted text or a score; offline, unless you name a server
    Verify(Box<verify::Args>),
    /// List the payments whose reply is not saved yet
    Pending(pending::ListArgs),
    /// Fetch the replies to unfinished payments, signing nothing new
    Resume(pending::ResumeArgs),
    /// List your batch-settlement channels, and get their deposits back
    Channels(channels::Args),
    /// Check a TDX attestation report
    Tee(tee::Args),
    /// Check a co/core provider's records
    Cocore(cocore::Args),
    /// Sign, attest and check AT Protocol records
    Atproto(atproto::Args),
    /// Publish a receipt to your PDS
    Publish(publish::Args),
    /// Print a completion script for a shell
    Completions {
        /// The shell
        shell: Shell,
    },
}

/// Runs the command line. An error is exit code 2.
pub fn main() -> ExitCode {
    let command = vin_support::cli::parse("VIN");
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    runtime
        .map_err(anyhow::Error::from)
        .and_then(|runtime| runtime.block_on(run(command)))
        .unwrap_or_else(|error| {
            output::error(error.as_ref());
            ExitCode::from(2)
        })
}

async fn run(command: Command) -> anyhow::Result<ExitCode> {
    match command {
        Command::Generate(args) => generate::run(*args).await,
        Command::Verify(args) => verify::run(*args).await,
        Command::Pending(args) => pending::list(&args),
        Command::Resume(args) => pending::resume(args).await,
        Command::Channels(args) => channels::run(args).await,
        Command::Tee(args) => tee::run(args).await,
        Command::Cocore(args) => cocore::run(args).await,
        Command::Atproto(args) => atproto::run(args).await,
        Command::Publish(args) => publish::run(args).await,
        Command::Completions { shell } => {
            print_completions::<Command>(shell);
            Ok(ExitCode::SUCCESS)
        }
    }
}
