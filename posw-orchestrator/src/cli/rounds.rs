//! `round` and `serve`.

use std::io::IsTerminal;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;
use vin_buyer::discovery::Listed;
use vin_cli_support::output::{self, UNSURE};
use vin_core::posw::Score;
use vin_support::text::printable;

use super::options::{RoundOptions, also_for_nodes, one_token, positive_duration};
use super::table;
use crate::folder::{REPORT, SCORE};
use crate::nodes::{Roster, gather};
use crate::publish_queue::PublishQueue;
use crate::run::{Finished, Orchestrator};
use crate::serve::Schedule;
use crate::uptime::{Ended, UptimeFile, now_ms};

pub(super) const INTERRUPTED: u8 = 130;
const PUBLISH_TIME: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
#[command(mut_arg("pay_network", one_token), mut_arg("allow_private_network", also_for_nodes))]
pub(super) struct RoundArgs {
    /// Nodes to challenge; write URL,KEY to pin a key
    #[arg(value_name = "URL", value_parser = listed)]
    urls: Vec<Listed>,
    /// Also write the round's five files here, in place of any that are there
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Print the score in place of the table
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    options: RoundOptions,
}

#[derive(clap::Args)]
#[command(mut_arg("pay_network", one_token), mut_arg("allow_private_network", also_for_nodes))]
pub(super) struct ServeArgs {
    /// The time from one round's start to the next
    #[arg(long, value_name = "TIME", default_value = "5m", value_parser = positive_duration)]
    every: Duration,
    /// How much each interval varies at random, either way
    #[arg(long, value_name = "PERCENT", default_value_t = 20, value_parser = clap::value_parser!(u8).range(..=90))]
    jitter: u8,
    /// Where to serve the leaderboard
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:3403")]
    listen: SocketAddr,
    #[command(flatten)]
    options: RoundOptions,
}

pub(super) async fn round(RoundArgs { urls, out, json, options }: RoundArgs) -> Result<ExitCode> {
    ensure!(
        !urls.is_empty() || options.nodes.is_some() || !options.discover.is_empty(),
        "no node to challenge; give URLs, or --nodes FILE, or --discover SOURCE"
    );
    let (named, template) = (gather(&urls, options.nodes.as_deref()).await?, options.template()?);
    let discovery = options.discovery()?;
    let (orchestrator, publish_queue) = prepare(&options).await?;
    if let Some(out) = &out {
        std::fs::create_dir_all(out).with_context(|| format!("--out {}", out.display()))?;
    }
    let nodes = Roster::of(&named, &discovery).await?;
    // Before the round too, since it may delete an earlier one that has not been counted.
    count_uptime(&orchestrator, None);
    let style = ProgressStyle::with_template("{wide_bar} {pos}/{len} calls, {elapsed}")?;
    let (progress, stop) = (ProgressBar::new(0).with_style(style), stop_on_signal()?);
    progress.enable_steady_tick(Duration::from_millis(250));
    let finished =
        tokio::task::block_in_place(|| orchestrator.round(nodes, template, &progress, &stop));
    progress.finish_and_clear();
    let Some(Finished { mut folder, score, summary }) = finished? else {
        output::remark("stopped: nothing was paid, and no score was signed");
        return Ok(ExitCode::from(INTERRUPTED));
    };

    let queued =
        publish_queue.map(|publish_queue| publish_queue.add(&score).map(|()| publish_queue));
    count_uptime(&orchestrator, Some(Ended { folder: &folder, results: &summary.results }));
    if let Some(out) = out {
        folder.copy_to(&out)?;
        folder.0 = out;
    }
    if json {
        output::json(&score)?;
    } else {
        let [score_file, report] =
            [SCORE, REPORT].map(|name| folder.file(name).display().to_string());
        let files = format!(
            "signed by   {}\nscore       {score_file}\nreport      {report}",
            score.orchestrator_key()
        );
        output::line(&format!("{}\n{files}", table::render(&summary)))?;
    }
    if let Some(queued) = queued
        && let Err(error) = async { publish(&queued?, &score, json).await }.await
    {
        output::remark(&format!("{UNSURE}warning:{UNSURE:#} {}", printable(&format!("{error:#}"))));
    }
    Ok(if stop.is_cancelled() { ExitCode::from(INTERRUPTED) } else { ExitCode::SUCCESS })
}

pub(super) async fn serve(
    ServeArgs { every, jitter, listen, options }: ServeArgs,
) -> Result<ExitCode> {
    let list = options.nodes.as_deref();
    ensure!(
        list.is_some() || !options.discover.is_empty(),
        "no node to challenge; pass --nodes FILE or --discover SOURCE"
    );
    ensure!(
        !options.reads_standard_input(),
        "serve reads its files again for each round, so none can be -"
    );
    let (nodes, template) = (gather(&[], list).await?, &|| options.template());
    template()?;
    let discovery = options.discovery()?;
    let (orchestrator, publish_queue) = prepare(&options).await?;
    let listener = tokio::net::TcpListener::bind(listen).await;
    let listener =
        listener.with_context(|| format!("cannot listen on {listen}; choose another --listen"))?;
    let stop = stop_on_signal()?;
    output::line(&format!(
        "leaderboard  http://{}\nkey          {}",
        listener.local_addr()?,
        orchestrator.key.public()
    ))?;
    let schedule = Schedule { list, discovery, template, every, jitter_percent: jitter };
    crate::serve::serve(
        &orchestrator,
        schedule,
        nodes,
        listener,
        publish_queue.map(Arc::new),
        &stop,
    )
    .await?;
    Ok(ExitCode::SUCCESS)
}

fn count_uptime(orchestrator: &Orchestrator, ended: Option<Ended>) {
    if let Some(updated) = UptimeFile::beside(&orchestrator.history).update(ended, now_ms()) {
        updated.changes.without_never_up().log();
    }
}

fn listed(text: &str) -> Result<Listed> {
    ensure!(!Path::new(text).is_file(), "it is a file; pass a list of nodes with --nodes");
    text.parse()
}

async fn prepare(options: &RoundOptions) -> Result<(Orchestrator, Option<PublishQueue>)> {
    let colour = std::io::stderr().is_terminal()
        && std::env::var_os("NO_COLOR").is_none_or(|set| set.is_empty());
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_ansi(colour)
        .with_target(false)
        .init();
    let (mut orchestrator, publish_queue) = options.open()?;
    crate::references::prepare(&mut orchestrator.references, orchestrator.timeout).await?;
    if let Some(chain) = &orchestrator.payments.chain {
        match chain.check(orchestrator.payments.token.network).await {
            Err(error @ vin_x402::ChainError::WrongChain { .. }) => {
                return Err(error).context("--rpc-url");
            }
            Err(error) => tracing::warn!("--rpc-url: {error}"),
            Ok(()) => {}
        }
    }
    Ok((orchestrator, publish_queue))
}

/// Sends this score and any that wait from earlier rounds.
async fn publish(publish_queue: &PublishQueue, score: &Score, json: bool) -> Result<()> {
    let later = "the next run with --publish sends";
    let flushed = tokio::time::timeout(PUBLISH_TIME, publish_queue.flush()).await;
    let flushed =
        flushed.with_context(|| format!("the PDS did not answer in time; {later} the score"))?;
    for (round_id, uri) in &flushed.published {
        let of = if round_id == score.round_id() {
            String::new()
        } else {
            format!(" (round {})", printable(round_id))
        };
        let line = format!("published   {uri}{of}");
        if json { output::remark(&line) } else { output::line(&line)? }
    }
    let waiting = flushed.waiting;
    flushed.error.map_or(Ok(()), |error| {
        Err(error.context(format!("scores that wait: {waiting}; {later} them")))
    })
}

/// The first SIGINT or SIGTERM lets calls in flight finish, since they may be paid for. The second ends the process.
fn stop_on_signal() -> Result<CancellationToken> {
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    let token = CancellationToken::new();
    let stop = token.clone();
    tokio::spawn(async move {
        loop {
            tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} }
            if stop.is_cancelled() {
                std::process::exit(INTERRUPTED.into());
            }
            output::remark("stopping after the calls in flight; signal again to stop at once");
            stop.cancel();
        }
    });
    Ok(token)
}
