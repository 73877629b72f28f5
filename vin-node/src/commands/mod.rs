//! The command line.

mod admin;
mod audit;
mod cells;
mod check;
mod dates;
mod ledger;
mod options;
mod payments;
mod register;
mod reload;
mod self_test;
mod serve;
mod start;
mod store;
mod summary;
mod unclaimed;
mod write_off;

use std::io::IsTerminal;
use std::process::ExitCode;

use clap::FromArgMatches;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Layer, fmt};
use vin_support::cli::{self, Shell};

use self::cells::complain;
use self::options::{LogFormat, Options};
use self::reload::Flags;

/// Sell AI generations over x402, with a signed receipt for each.
///
/// With no command it serves, and SIGHUP has it read certificates, models, prices and policies again. Every flag is also the variable shown beside it, and a key of --config FILE. Secrets come
/// from variables alone: VIN_BACKEND_API_KEY, VIN_KEY_PASSPHRASE, VIN_METRICS_TOKEN and those named below, each also
/// as NAME_FILE.
#[derive(clap::Parser)]
#[command(name = "vin-node", version, args_conflicts_with_subcommands = true)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    options: Options,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Try the configuration and each dependency, and say what to fix
    Check(Box<check::Args>),
    /// Answer fresh prompts, and judge them as a challenger with a reference would
    SelfTest(Box<self_test::Args>),
    /// Show or export the ledger, whether or not the node is running
    Payments(payments::Args),
    /// Move the node's store
    #[command(subcommand)]
    Store(store::Command),
    /// Set what co/core charged against this node's sales. Exits 1 for a discrepancy, 2 if it cannot finish
    AuditCocore(Box<audit::Args>),
    /// Print the transaction that lists this node in an ERC-8004 registry, for your own wallet to send
    Register(Box<register::Args>),
    /// Exit with 0 if the node on this data folder is up and can use its store
    Health(admin::Target),
    /// Print a shell completion script
    Completions { shell: Shell },
}

/// Runs the `vin-node` command on the process's arguments.
pub fn main() -> ExitCode {
    let read = || cli::read::<Cli>("VIN", &["models"]);
    let at_start = read().unwrap_or_else(|error| error.exit());
    let Cli { command, options } =
        Cli::from_arg_matches(&at_start).unwrap_or_else(|error| error.exit());
    let run = async {
        let done = match command {
            None => {
                start_logging(&options);
                serve::run(&options, Flags { at_start, read }).await
            }
            Some(Command::Check(args)) => check::run(&args).await,
            Some(Command::Store(command)) => store::run(command).await,
            Some(Command::SelfTest(args)) => self_test::run(*args).await,
            Some(Command::Payments(args)) => payments::run(&args).await,
            Some(Command::AuditCocore(args)) => return Ok(audit::run(&args).await),
            Some(Command::Register(args)) => register::run(*args).await,
            Some(Command::Health(target)) => admin::health(&target).await,
            Some(Command::Completions { shell }) => {
                cli::print_completions::<Cli>(shell);
                Ok(())
            }
        };
        done.map(|()| ExitCode::SUCCESS)
    };
    match tokio::runtime::Runtime::new()
        .map_err(anyhow::Error::from)
        .and_then(|runtime| runtime.block_on(run))
    {
        Ok(code) => code,
        Err(error) => {
            complain(format_args!("error: {error:#}"));
            ExitCode::FAILURE
        }
    }
}

fn start_logging(options: &Options) {
    let colour = std::io::stderr().is_terminal()
        && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    let layer = fmt::layer().with_writer(std::io::stderr).with_target(false).with_ansi(colour);
    // It would report a failed write on standard error too, and panic if that is what has failed.
    let layer = layer.log_internal_errors(false);
    let layer = match options.log_format {
        LogFormat::Text => layer.boxed(),
        LogFormat::Json => layer.json().flatten_event(true).with_span_list(false).boxed(),
    };
    // Libraries stay at warnings: below that they may log bodies and query parameters.
    let levels = Targets::new()
        .with_default(options.log_level.min(tracing::Level::WARN))
        .with_target("vin", options.log_level);
    tracing_subscriber::registry().with(levels).with(layer).init();
}
