//! Putting a round's tasks to every node.
//!
//! One thread sends and times. Replies are parsed and verified on others, so that this work is in no node's latency.

use std::sync::{Arc, Mutex, PoisonError};

use anyhow::Result;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use indicatif::ProgressBar;
use tokio::sync::Semaphore;
use vin_client::NodeUrl;
use vin_core::NodeKey;

use super::line::Dialer;
use crate::challenge::Instance;
use crate::evidence::{self, ChallengeLine, Fingerprint, HealthLine, Observed, Opening, Writer};
use crate::judge::{Judge, Outcome};
use crate::money::Purse;
use crate::nodes::Listed;
use crate::results::{Endpoint, Group};

/// How many replies of one node are held before they are judged and written.
const BATCH: usize = 8;

pub(super) struct Blast<'a> {
    pub(super) desk: Arc<Desk>,
    pub(super) dialer: Dialer,
    pub(super) purse: Purse,
    pub(super) progress: &'a ProgressBar,
}

/// Where replies are recorded and judged.
pub(super) struct Desk {
    pub(super) judge: Judge,
    evidence: Mutex<Writer>,
    threads: Semaphore,
}

struct Exchange {
    task_id: String,
    instance: Instance,
    observed: Observed,
    body: Option<Bytes>,
}

impl Blast<'_> {
    pub(super) async fn run(&self, concurrency: usize) -> Result<(Vec<Group>, Fingerprint)> {
        let Judge { plan, seed, .. } = &self.desk.judge;
        self.desk.record(&Opening { schema: evidence::SCHEMA.to_owned(), seed: *seed })?;
        self.progress.set_length((plan.rules.nodes.len() * (plan.tasks.len() + 1)) as u64);

        let identify = async |(place, node)| anyhow::Ok((place, self.identify(node).await?));
        let listed = stream::iter(plan.rules.nodes.iter().enumerate());
        let mut endpoints: Vec<_> =
            listed.map(identify).buffer_unordered(concurrency).try_collect().await?;
        endpoints.sort_unstable_by_key(|(place, _)| *place);

        let groups = stream::iter(Endpoint::grouped(
            endpoints.into_iter().map(|(_, endpoint)| endpoint).collect(),
        ));
        let groups = groups
            .map(|group| self.test_group(group))
            .buffer_unordered(concurrency)
            .try_collect()
            .await?;
        Ok((groups, self.desk.evidence.lock().unwrap_or_else(PoisonError::into_inner).finish()?))
    }

    async fn identify(&self, node: &Listed) -> Result<Endpoint> {
        let endpoint = match Endpoint::pinned(node) {
            Some(endpoint) => endpoint,
            None => {
                let line = HealthLine {
                    url: node.url.clone(),
                    health: self.dialer.identity(&node.url).await?,
                };
                self.desk.record(&line)?;
                Endpoint { url: line.url, identity: line.health, pinned: false }
            }
        };
        self.progress.inc(1);
        Ok(endpoint)
    }

    async fn test_group(&self, endpoints: Vec<Endpoint>) -> Result<Group> {
        let (mut group, tasks) = (Group::default(), self.desk.judge.plan.tasks.len());
        for endpoint in endpoints {
            let outcomes = match group.due(&endpoint) {
                Some(key) => self.test_endpoint(&endpoint.url, key).await?,
                None => Vec::new(),
            };
            self.progress.inc((tasks - outcomes.len()) as u64);
            group.add(endpoint, outcomes, tasks);
        }
        Ok(group)
    }

    /// One task after another on one connection, so that a node's latency holds no wait behind the round's other tasks.
    async fn test_endpoint(&self, url: &NodeUrl, key: NodeKey) -> Result<Vec<Outcome>> {
        let (judge, mut line) = (&self.desk.judge, self.dialer.line(url)?);
        let (mut outcomes, mut batch) = (Vec::with_capacity(judge.plan.tasks.len()), Vec::new());
        for (index, task) in judge.plan.tasks.iter().enumerate() {
            let instance = task.instance(index, judge.draw(url, key))?;
            let (observed, body) =
                line.challenge(serde_json::to_vec(&instance.request)?.into(), &self.purse).await?;
            batch.push(Exchange { task_id: task.id.clone(), instance, observed, body });
            self.progress.inc(1);
            if batch.len() == BATCH || index + 1 == judge.plan.tasks.len() {
                let _thread = self.desk.threads.acquire().await?;
                let (desk, url, batch) =
                    (Arc::clone(&self.desk), url.clone(), std::mem::take(&mut batch));
                let close = move || {
                    batch
                        .into_iter()
                        .map(|it| desk.close(&url, key, it))
                        .collect::<Result<Vec<_>>>()
                };
                outcomes.extend(tokio::task::spawn_blocking(close).await??);
            }
        }
        line.close(&self.purse).await?;
        Ok(outcomes)
    }
}

impl Desk {
    pub(super) fn new(judge: Judge, evidence: Writer) -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        Self { judge, evidence: Mutex::new(evidence), threads: Semaphore::new((cores - 1).max(1)) }
    }

    fn close(&self, url: &NodeUrl, key: NodeKey, exchange: Exchange) -> Result<Outcome> {
        let Exchange { task_id, instance, observed, body } = exchange;
        let (request, reply) =
            (&instance.request, body.map(|body| self.judge.kept(&body)).unwrap_or_default());
        self.record(&ChallengeLine {
            url,
            task_id: &task_id,
            observed: &observed,
            request,
            reply: &reply,
        })?;
        self.judge.judge(instance, key, observed, reply.into())
    }

    fn record(&self, line: &impl serde::Serialize) -> Result<()> {
        self.evidence.lock().unwrap_or_else(PoisonError::into_inner).write(line)
    }
}
