//! Putting a round's tasks to every node.
//!
//! One thread sends and times. Replies are verified on others, so that this work is in no node's latency.

use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;
use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt, stream};
use indicatif::ProgressBar;
use vin_buyer::discovery::Listed;

use super::connection::NodeConnection;
use super::dialer::Dialer;
use super::recorder::EvidenceRecorder;
use crate::challenge::{Derivation, Task};
use crate::evidence::{self, Fingerprint, HealthLine, Opening};
use crate::follow_up::{FollowUp, Pace};
use crate::judge::Judge;
use crate::money::RoundWallet;
use crate::node_result::NodeResult;
use crate::outcome::Outcome;
use crate::references::OpenReference;
use crate::results::{Endpoint, KeyGroup};

/// How many replies of one node are held before they are judged and written.
const BATCH: usize = 8;

pub(super) struct RoundRunner<'a> {
    pub(super) recorder: &'a Arc<EvidenceRecorder>,
    pub(super) dialer: Dialer,
    pub(super) wallet: RoundWallet,
    pub(super) progress: &'a ProgressBar,
    /// How many calls may be under way.
    pub(super) concurrency: usize,
}

impl RoundRunner<'_> {
    pub(super) async fn run(
        &self,
        references: &mut [OpenReference],
    ) -> Result<(Vec<KeyGroup>, Fingerprint)> {
        let Judge { plan, seed, .. } = &self.recorder.judge;
        self.recorder.write(&Opening { schema: evidence::SCHEMA.to_owned(), seed: *seed })?;
        self.progress.set_length((plan.rules.nodes.len() * (plan.tasks.len() + 1)) as u64);

        let identify = async |(place, node)| anyhow::Ok((place, self.identify(node).await?));
        let listed = stream::iter(plan.rules.nodes.iter().enumerate());
        let mut endpoints: Vec<_> =
            listed.map(identify).buffer_unordered(self.concurrency).try_collect().await?;
        endpoints.sort_unstable_by_key(|(place, _)| *place);
        let mut endpoints: Vec<_> = endpoints.into_iter().map(|(_, endpoint)| endpoint).collect();
        let listing =
            endpoints.iter_mut().filter(|it| it.key().is_some() && !references.is_empty());
        let offers = stream::iter(listing).map(|endpoint| self.learn_offer(endpoint));
        offers.buffer_unordered(self.concurrency).try_collect::<()>().await?;

        let groups = stream::iter(Endpoint::grouped(endpoints));
        let mut groups: Vec<_> = groups
            .map(|group| self.test_group(group))
            .buffer_unordered(self.concurrency)
            .try_collect()
            .await?;
        for follow_up in &plan.follow_ups {
            let is_its_own =
                |it: &&mut OpenReference| follow_up.model() == Some(&it.referenced.model);
            match references.iter_mut().find(is_its_own) {
                Some(opened) => Box::pin(self.try_model(follow_up, opened, &mut groups)).await?,
                None => self.burst(follow_up, &mut groups).await?,
            }
        }
        Ok((groups, self.recorder.finish()?))
    }

    async fn identify(&self, node: &Listed) -> Result<Endpoint> {
        let endpoint = match Endpoint::pinned(node) {
            Some(endpoint) => endpoint,
            None => {
                let line = HealthLine {
                    url: node.url.clone(),
                    health: self.dialer.identity(&node.url).await?,
                };
                self.recorder.write(&line)?;
                Endpoint { url: line.url, identity: line.health, pinned: false, model: None }
            }
        };
        self.progress.inc(1);
        Ok(endpoint)
    }

    async fn test_group(&self, endpoints: Vec<Endpoint>) -> Result<KeyGroup> {
        let plan = &self.recorder.judge.plan;
        let mut group = KeyGroup::default();
        for endpoint in endpoints {
            let tasks = plan.tasks.iter().enumerate();
            let outcomes = match group.due(&endpoint) {
                Some(key) => {
                    let derivation = self.recorder.judge.derivation(
                        &endpoint.url,
                        key,
                        endpoint.model.as_deref(),
                    );
                    self.put(tasks, Pace::InTurn, derivation).await?
                }
                None => Vec::new(),
            };
            self.progress.inc((plan.tasks.len() - outcomes.len()) as u64);
            group.add(endpoint, outcomes, plan);
        }
        Ok(group)
    }

    async fn burst(&self, follow_up: &FollowUp, groups: &mut [KeyGroup]) -> Result<()> {
        let results = groups.iter_mut().flat_map(|group| &mut group.results);
        let due: Vec<_> = results.filter(|it| follow_up.due(it).is_some()).collect();
        let calls = follow_up.tasks().len();
        self.progress.inc_length((due.len() * calls) as u64);
        let nodes_at_once = (self.concurrency / calls.max(1)).max(1);
        let tests = stream::iter(due).map(|result| self.put_follow_up(follow_up, result));
        tests.buffer_unordered(nodes_at_once).try_collect().await
    }

    pub(super) async fn put_follow_up(
        &self,
        follow_up: &FollowUp,
        result: &mut NodeResult,
    ) -> Result<()> {
        let Some(key) = follow_up.due(result) else { return Ok(()) };
        let derivation =
            self.recorder.judge.derivation(&result.url, key, result.asked_model.as_deref());
        let outcomes = self.put(follow_up.tasks(), follow_up.pace(), derivation).await?;
        follow_up.record(outcomes, result);
        Ok(())
    }

    /// The outcomes of these tasks at one endpoint, in their order.
    async fn put<'a>(
        &self,
        tasks: impl ExactSizeIterator<Item = (usize, &'a Task)>,
        pace: Pace,
        derivation: Derivation<'_>,
    ) -> Result<Vec<Outcome>> {
        let connection = NodeConnection::open(&self.dialer, &self.wallet, derivation.url)?;
        let outcomes = match pace {
            Pace::InTurn => self.put_in_turn(tasks, &connection, derivation).await?,
            Pace::AtOnce => Box::pin(self.put_at_once(tasks, &connection, derivation)).await?,
        };
        connection.close().await?;
        Ok(outcomes)
    }

    /// On one connection, so that a node's latency holds no wait behind the round's other tasks.
    async fn put_in_turn<'a>(
        &self,
        tasks: impl ExactSizeIterator<Item = (usize, &'a Task)>,
        connection: &NodeConnection<'_>,
        derivation: Derivation<'_>,
    ) -> Result<Vec<Outcome>> {
        let count = tasks.len();
        let mut outcomes = Vec::with_capacity(count);
        let mut batch = Vec::new();
        for (index, task) in tasks {
            let prepared = connection.prepare(task.instance(index, derivation)?).await?;
            batch.push((task.id.clone(), connection.ask(prepared, None).await?));
            self.progress.inc(1);
            if batch.len() == BATCH || outcomes.len() + batch.len() == count {
                let batch = std::mem::take(&mut batch);
                outcomes.extend(self.recorder.record(derivation.url, derivation.key, batch).await?);
            }
        }
        Ok(outcomes)
    }

    /// Every payment is signed first, so that all calls start together.
    async fn put_at_once<'a>(
        &self,
        tasks: impl Iterator<Item = (usize, &'a Task)>,
        connection: &NodeConnection<'_>,
        derivation: Derivation<'_>,
    ) -> Result<Vec<Outcome>> {
        // A channel takes one call at a time, and so does an approval of Permit2.
        connection.may_meter.set(false);
        let mut calls = Vec::new();
        for (index, task) in tasks {
            calls.push((
                task.id.clone(),
                connection.prepare(task.instance(index, derivation)?).await?,
            ));
        }
        let started = Instant::now();
        let ask = async |(task_id, prepared)| {
            let exchange = connection.ask(prepared, Some(started)).await?;
            self.progress.inc(1);
            anyhow::Ok((task_id, exchange))
        };
        let exchanges = try_join_all(calls.into_iter().map(ask)).await?;
        self.recorder.record(derivation.url, derivation.key, exchanges).await
    }
}
