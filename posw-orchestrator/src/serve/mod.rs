//! Rounds on a schedule, with their history served over HTTP.

mod metrics;
mod node_history;
mod node_metrics;
mod pages;
mod routes;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use indicatif::ProgressBar;
use serde::Deserialize;
use tokio::net::TcpListener;
use tokio::sync::{Notify, Semaphore};
use tokio::time::{Instant, timeout, timeout_at};
use tokio_util::sync::CancellationToken;
use vin_buyer::discovery::{Discovery, Listed};

use self::metrics::Metrics;
use self::routes::Site;
use crate::nodes::{Roster, gather};
use crate::plan::RoundTemplate;
use crate::publish_queue::PublishQueue;
use crate::run::{Finished, Orchestrator};
use crate::summary::Figures;
use crate::uptime::{Ended, UptimeFile, now_ms};

const PUBLISH_AGAIN: Duration = Duration::from_secs(60);

/// What to run, read again before each round, and how often.
pub(crate) struct Schedule<'a> {
    /// A file or a URL.
    pub(crate) list: Option<&'a Path>,
    pub(crate) discovery: Discovery,
    pub(crate) template: &'a dyn Fn() -> Result<RoundTemplate>,
    pub(crate) every: Duration,
    pub(crate) jitter_percent: u8,
}

/// Runs until `stop`, with `nodes` as the last good list. It needs a runtime with several threads.
pub(crate) async fn serve(
    orchestrator: &Orchestrator,
    schedule: Schedule<'_>,
    mut nodes: Vec<Listed>,
    listener: TcpListener,
    publish_queue: Option<Arc<PublishQueue>>,
    stop: &CancellationToken,
) -> Result<()> {
    let (history, metrics, new_score) =
        (&orchestrator.history, Arc::new(Metrics::new()), Arc::new(Notify::new()));
    let key = orchestrator.key.public();
    let site = Site {
        history: history.clone(),
        metrics: Arc::clone(&metrics),
        key,
        readers: Semaphore::new(1),
    };
    tokio::spawn(axum::serve(listener, routes::router(site)).into_future());
    if let Some(publish_queue) = publish_queue.clone() {
        tokio::spawn(publish(publish_queue, Arc::clone(&new_score), Arc::clone(&metrics)));
    }

    // A restart keeps to the schedule, so a crash loop does not pay for a round at every start.
    let last = history
        .rounds()?
        .first()
        .and_then(|folder| Figures::deserialize(folder.score().ok()?.as_json()).ok());
    let mut due = Instant::now();
    if let Some(last) = last {
        metrics.show(&last);
        let wait = schedule
            .every
            .saturating_sub(Duration::from_secs(vin_support::now().saturating_sub(last.issued_at)));
        tracing::info!("the next round starts in {} s", wait.as_secs());
        due += wait;
    }
    let count_uptime = |ended: Option<Ended>, nodes: &[Listed]| {
        let now_ms = now_ms();
        let update = || UptimeFile::beside(history).update(ended, now_ms);
        let updated = tokio::task::block_in_place(update);
        updated.iter().for_each(|updated| updated.changes.log());
        metrics.nodes.show(&updated.map(|it| it.record).unwrap_or_default(), nodes, now_ms);
    };
    count_uptime(None, &nodes);
    while timeout_at(due, stop.cancelled()).await.is_err() {
        due = Instant::now() + schedule.interval()?;
        match stop.run_until_cancelled(gather(&[], schedule.list)).await {
            None => break,
            Some(Ok(fresh)) => nodes = fresh,
            Some(Err(error)) => {
                metrics.list_errors.inc();
                tracing::warn!("going on with the last good node list: {error:#}");
            }
        }
        let roster = match stop.run_until_cancelled(Roster::of(&nodes, &schedule.discovery)).await {
            None => break,
            Some(Ok(roster)) => roster,
            Some(Err(error)) => {
                tracing::warn!("skipping a round: {error:#}");
                continue;
            }
        };
        let listed = roster.nodes.clone();
        let round =
            || orchestrator.round(roster, (schedule.template)()?, &ProgressBar::hidden(), stop);
        match tokio::task::block_in_place(round) {
            Ok(Some(Finished { folder, score, summary })) => {
                match publish_queue.as_ref().map(|publish_queue| publish_queue.add(&score)) {
                    Some(Err(error)) => {
                        tracing::error!("this score will not be published: {error:#}")
                    }
                    _ => new_score.notify_one(),
                }
                count_uptime(Some(Ended { folder: &folder, results: &summary.results }), &listed);
                metrics.round_completed(&summary);
                let Figures { nodes_tested, nodes_untested, confidence, .. } = summary.figures;
                tracing::info!(
                    id = folder.name(),
                    nodes_tested,
                    nodes_untested,
                    confidence,
                    "round complete"
                );
            }
            Ok(None) => {}
            Err(error) => {
                metrics.round_failed();
                tracing::error!("the round failed: {error:#}");
            }
        }
    }
    Ok(())
}

impl Schedule<'_> {
    /// From one start to the next. A node cannot tell when it will be tested, and behave only then.
    fn interval(&self) -> Result<Duration> {
        let swing = f64::from(getrandom::u32()?) / f64::from(u32::MAX) * 2.0 - 1.0;
        Ok(self.every.mul_f64(1.0 + swing * f64::from(self.jitter_percent) / 100.0))
    }
}

async fn publish(publish_queue: Arc<PublishQueue>, new_score: Arc<Notify>, metrics: Arc<Metrics>) {
    loop {
        let flushed = publish_queue.flush().await;
        for (round_id, uri) in &flushed.published {
            tracing::info!(round_id, %uri, "score published");
        }
        if let Some(error) = &flushed.error {
            tracing::warn!(waiting = flushed.waiting, "scores wait for the PDS: {error:#}");
        }
        metrics.unpublished.set(flushed.waiting as i64);
        let _either_is_a_reason_to_try = timeout(PUBLISH_AGAIN, new_score.notified()).await;
    }
}
