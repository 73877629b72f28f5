//! Putting open-ended tasks to the nodes that offer a referenced model, and scoring their answers.
//!
//! The best nodes go first. So if the reference's time runs out, those left unchecked would have
//! ranked lower anyway, and nothing is bought from them.

use std::time::{Duration, Instant};

use anyhow::Result;
use futures::future::try_join_all;
use vin_core::Check;

use super::runner::RoundRunner;
use crate::evidence::{OfferLine, Scored, ScoredLine};
use crate::follow_up::FollowUp;
use crate::node_result::NodeResult;
use crate::references::OpenReference;
use crate::results::{Endpoint, KeyGroup};
use crate::summary::best_first;

/// A reference may spend this many times `--timeout` on one round.
pub(super) const TIMEOUTS_FOR_SCORING: u32 = 10;
/// How many nodes are asked before their answers are scored.
const NODES_AT_ONCE: usize = 16;
const STOPPED: &str = "the round ended before its turn";

impl RoundRunner<'_> {
    /// Notes the first model on a node's list that has a reference.
    pub(super) async fn learn_offer(&self, endpoint: &mut Endpoint) -> Result<()> {
        let references = &self.recorder.judge.plan.rules.references;
        let listed = self.dialer.models(&endpoint.url).await;
        endpoint.model = listed.into_iter().find(|id| references.iter().any(|it| it.model == *id));
        self.recorder
            .write(&OfferLine { url: endpoint.url.clone(), offers: endpoint.model.clone() })
    }

    pub(super) async fn try_model(
        &self,
        follow_up: &FollowUp,
        opened: &mut OpenReference,
        groups: &mut [KeyGroup],
    ) -> Result<()> {
        let results = groups.iter_mut().flat_map(|group| &mut group.results);
        let mut due: Vec<_> = results.filter(|it| follow_up.due(it).is_some()).collect();
        let model = opened.referenced.model.clone();
        if due.is_empty() {
            tracing::warn!(model, "no node that was tested offers the model of this --reference");
        }
        due.sort_by(|one, other| best_first(one, other));
        let timeout = Duration::from_millis(self.recorder.judge.plan.rules.timeout_ms);
        let mut time_left = timeout * TIMEOUTS_FOR_SCORING;
        for results in due.chunks_mut(NODES_AT_ONCE.min(self.concurrency)) {
            if opened.reference.outage().is_none() && self.dialer.time_allowed().is_ok() {
                self.progress.inc_length((results.len() * (follow_up.tasks().len() + 1)) as u64);
                try_join_all(results.iter_mut().map(|it| self.put_follow_up(follow_up, it)))
                    .await?;
            }
            let started = Instant::now();
            opened.reference.allow(time_left);
            for result in results {
                let scored = self.score(opened, result).await;
                if scored.check == Check::Fail {
                    tracing::warn!(url = %result.url, model, "node does not match its reference");
                }
                let line = ScoredLine { url: result.url.clone(), model_check: scored };
                self.recorder.write(&line)?;
                result.set_model_check(line.model_check)?;
                result.trial = None;
            }
            time_left = time_left.saturating_sub(started.elapsed());
        }
        if let Some(outage) = opened.reference.outage() {
            tracing::warn!(model, "some nodes go unchecked: {outage}");
        }
        Ok(())
    }

    async fn score(&self, opened: &OpenReference, result: &NodeResult) -> Scored {
        if let Some(outage) = opened.reference.outage() {
            return Scored::unchecked(outage);
        }
        let Some(trial) = result.trial.as_ref().filter(|trial| trial.was_put()) else {
            return Scored::unchecked(STOPPED);
        };
        let scored = self.dialer.stop.run_until_cancelled(trial.score(&opened.reference)).await;
        self.progress.inc(1);
        scored.unwrap_or_else(|| Scored::unchecked(STOPPED))
    }
}
