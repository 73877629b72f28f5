//! The `vin` command. It is public only so that the binary can call [`main`].

mod advice;
mod atproto;
mod channels;
mod choosing;
mod cocore;
mod delivery;
mod destination;
mod generate;
mod judging;
mod model;
mod nodes;
mod pasted;
mod paying;
mod pending;
mod proxy;
mod publish;
mod request;
mod spending;
mod summary;
mod tee;
mod unused_inputs;
mod verify;

use std::process::ExitCode;

use clap::Parser;
use tokio::runtime::Builder;
use vin_cli_support::output;
use vin_support::cli::{Shell, print_completions};

/// More than the cores, since each payment holds its thread until the disk has it.
const PROXY_THREADS: usize = 8;

/// Pay a VIN node for a generation, and check what it signed.
#[derive(Parser)]
#[command(name = "vin", version, propagate_version = true)]
enum Command {
    /// Ask a node for a text, pay if it charges, verify the reply and save it
    Generate(Box<generate::Args>),
    /// Check bundles, chat completions, a pasted text or a score; offline, unless you name a server
    Verify(Box<verify::Args>),
    /// Serve OpenAI's and Anthropic's APIs on this machine, and buy each answer from a node, verified
    Proxy(Box<proxy::Args>),
    /// Show which nodes the proxy would buy from, and why not from the others
    Nodes(Box<nodes::Args>),
    /// Show what was paid, by day, node and model
    Spending(spending::Args),
    /// List the payments whose reply is not saved yet, or that no client of the proxy has taken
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
    let mut runtime = Builder::new_current_thread();
    if let Command::Proxy(_) = command {
        runtime = Builder::new_multi_thread();
        runtime.worker_threads(PROXY_THREADS);
    }
    runtime
        .enable_all()
        .build()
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
        Command::Proxy(args) => proxy::run(*args).await,
        Command::Nodes(args) => nodes::run(*args).await,
        Command::Spending(args) => spending::run(args).await,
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
