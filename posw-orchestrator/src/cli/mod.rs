//! The `posw-orchestrator` command. It is public only so that the binary can call [`main`].

mod calibrate;
mod options;
mod rounds;
mod source;
mod table;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::Parser;
use futures::future::try_join_all;
use serde_json::Value;
use vin_cli_support::publishing::PublishArgs;
use vin_cli_support::{output, verdict};
use vin_core::{Check, NodeKey, Verdict, link};
use vin_reference::Spec;
use vin_support::cli::{Shell, print_completions};

use self::options::{AttestationOptions, DataDir};
use crate::audit::{Audit, Audited, LINKS, rescore};
use crate::folder::{EVIDENCE, Folder, NodeSelector, REPORT, RESULTS, ROUND};
use crate::references::{self, PATIENCE};

/// Challenge VIN nodes, verify their receipts, and sign a score that anyone can audit.
#[derive(Parser)]
#[command(name = "posw-orchestrator", version, propagate_version = true)]
struct Cli {
    /// A TOML file with a default for any flag
    #[arg(long, value_name = "FILE", global = true)]
    config: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Run one round and sign its score
    Round(rounds::RoundArgs),
    /// Run rounds on a schedule and serve the leaderboard
    Serve(rounds::ServeArgs),
    /// Compute a round's score again from its files; exits 0 (holds), 1 (does not) or 2 (unreadable)
    Audit {
        #[command(flatten)]
        audit: AuditArgs,
        /// Print the verdict as JSON
        #[arg(long)]
        json: bool,
    },
    /// Print the proof of one node's result, for `vin verify`
    Proof {
        /// The round's folder, or the URL where it is published
        #[arg(value_name = "DIR|URL")]
        round: PathBuf,
        /// The node's key or URL
        #[arg(allow_hyphen_values = true)]
        node: NodeSelector,
    },
    /// Audit a round, then endorse its published score from your own account
    Endorse {
        #[command(flatten)]
        audit: AuditArgs,
        /// The published score, or the account that published it
        #[arg(long, value_name = "AT-URI|DID")]
        record: String,
        #[command(flatten)]
        publishing: PublishArgs,
    },
    /// Measure how a reference judges a second honest server, and advise on its limit
    Calibrate(calibrate::Args),
    /// Print the key that signs this orchestrator's scores
    Key(DataDir),
    /// Print a completion script for a shell
    Completions {
        /// The shell
        shell: Shell,
    },
}

#[derive(clap::Args)]
struct AuditArgs {
    /// The round's folder, or the URL where it is published
    #[arg(value_name = "DIR|URL")]
    round: PathBuf,
    /// The key that must have signed the score
    #[arg(long, value_name = "KEY", allow_hyphen_values = true)]
    orchestrator_key: Option<NodeKey>,
    /// Score the nodes' answers again on your own reference; without it the round's margins are testimony
    #[arg(long, value_name = "[MODEL=]URL|local")]
    reference: Vec<Spec>,
    #[command(flatten)]
    attestation: AttestationOptions,
}

/// Runs the command line. An error is exit code 2.
pub fn main() -> ExitCode {
    let Cli { command, .. } = vin_support::cli::parse("POSW");
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build();
    runtime
        .map_err(anyhow::Error::from)
        .and_then(|runtime| runtime.block_on(run(command)))
        .unwrap_or_else(|error| {
            output::error(error.as_ref());
            ExitCode::from(2)
        })
}

async fn run(command: Command) -> Result<ExitCode> {
    match command {
        Command::Round(args) => return rounds::round(args).await,
        Command::Serve(args) => return rounds::serve(args).await,
        Command::Audit { audit, json } => {
            return verdict::print(&audit.run().await?.0, json, &LINKS);
        }
        Command::Proof { round, node } => {
            let hint = match node {
                NodeSelector::Key(_) => "; a node that signed nothing in it is found by its URL",
                NodeSelector::Url(_) => "; nodes.json lists its URLs",
            };
            let prove = |folder: &Folder| folder.proof_of(&node);
            let proof = source::read(round, &[RESULTS], prove, Option::is_some).await?;
            output::json(
                &proof.with_context(|| format!("the round has no result for {node}{hint}"))?,
            )?;
        }
        Command::Endorse { audit, record, publishing } => {
            let (verdict, score) = audit.run().await?;
            output::remark(&verdict::render(&verdict, &LINKS));
            if !verdict.is_valid() {
                output::remark("nothing was endorsed");
                return Ok(verdict::exit_code(false));
            }
            output::line(&publishing.endorse(&record, &score).await?.to_string())?;
        }
        Command::Calibrate(args) => calibrate::run(args).await?,
        Command::Key(data) => output::line(&data.key()?.public().to_string())?,
        Command::Completions { shell } => print_completions::<Cli>(shell),
    }
    Ok(ExitCode::SUCCESS)
}

impl AuditArgs {
    async fn run(self) -> Result<(Verdict, Value)> {
        let attestation = self.attestation.read()?;
        let mut specs = self.reference;
        references::prepare(&mut specs, PATIENCE).await?;
        let opened = try_join_all(specs.iter().map(|spec| references::open(spec, PATIENCE))).await;
        let opened = opened.context("--reference")?;
        let audit = |Folder(dir): &Folder| {
            let mut audit =
                self.orchestrator_key.into_iter().fold(Audit::of(dir), Audit::signed_by);
            audit = attestation.trust.iter().fold(audit, Audit::trusting);
            audit = audit.keeping_answers(!opened.is_empty());
            if attestation.required { audit.requiring_attestation() } else { audit }.in_full()
        };
        // These two links rest on the score alone, so no mix of two rounds' files can break them.
        let is_final = |Audited { verdict, .. }: &Audited| {
            let failed = |link| verdict.check(link) == Check::Fail;
            verdict.is_valid() || failed(link::SIGNATURE) || failed(link::SIGNER)
        };
        let files = [ROUND, RESULTS, REPORT, EVIDENCE];
        let Audited { mut verdict, score, results } =
            source::read(self.round, &files, audit, is_final).await?;
        if verdict.is_valid() && !opened.is_empty() {
            rescore(&opened, &results, &mut verdict).await?;
        }
        Ok((verdict, score))
    }
}
