//! The command line.

mod admin;
mod audit;
mod cells;
mod check;
mod ledger;
mod options;
mod payments;
mod register;
mod self_test;
mod serve;
mod start;
mod unclaimed;
mod write_off;

use std::io::IsTerminal;
use std::process::ExitCode;

use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Layer, fmt};
use vin_support::cli::{self, Shell};

use self::options::{LogFormat, Options};

/// Sell AI generations over x402, with a signed receipt for each.
///
/// With no command it serves. Every flag is also the variable shown beside it, and a key of --config FILE. Secrets come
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
    Check(Box<Options>),
    /// Answer fresh prompts, and judge them as a challenger with a reference would
    SelfTest(Box<self_test::Args>),
    /// Show or export the ledger, whether or not the node is running
    Payments(payments::Args),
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
    let Cli { command, options } = cli::parse_beside("VIN", &["models"]);
    let run = async {
        let done = match command {
            None => {
                start_logging(&options);
                serve::run(&options).await
            }
            Some(Command::Check(options)) => check::run(&options).await,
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
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn start_logging(options: &Options) {
    let colour = std::io::stderr().is_terminal()
        && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    let layer = fmt::layer().with_writer(std::io::stderr).with_target(false).with_ansi(colour);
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
