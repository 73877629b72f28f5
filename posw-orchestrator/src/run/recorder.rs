//! Writing each challenge to the evidence and judging it, off the thread that times the nodes.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::Result;
use tokio::sync::Semaphore;
use vin_buyer::BaseUrl;
use vin_core::NodeKey;

use super::exchange::Exchange;
use crate::evidence::{ChallengeLine, EvidenceWriter, Fingerprint};
use crate::judge::Judge;
use crate::outcome::Outcome;

pub(super) struct EvidenceRecorder {
    pub(super) judge: Judge,
    evidence: Mutex<EvidenceWriter>,
    threads: Semaphore,
}

impl EvidenceRecorder {
    pub(super) fn new(judge: Judge, evidence: EvidenceWriter) -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        Self { judge, evidence: Mutex::new(evidence), threads: Semaphore::new((cores - 1).max(1)) }
    }

    /// The outcomes of one endpoint's exchanges, each of which comes after its task's id.
    pub(super) async fn record(
        self: &Arc<Self>,
        url: &BaseUrl,
        key: NodeKey,
        exchanges: Vec<(String, Exchange)>,
    ) -> Result<Vec<Outcome>> {
        let _thread = self.threads.acquire().await?;
        let recorder = Arc::clone(self);
        let url = url.clone();
        let record = move |(id, exchange): (String, _)| recorder.close(&url, key, &id, exchange);
        tokio::task::spawn_blocking(|| exchanges.into_iter().map(record).collect()).await?
    }

    pub(super) fn write(&self, line: &impl serde::Serialize) -> Result<()> {
        self.evidence().write(line)
    }

    pub(super) fn finish(&self) -> Result<Fingerprint> {
        self.evidence().finish()
    }

    fn close(
        &self,
        url: &BaseUrl,
        key: NodeKey,
        task_id: &str,
        Exchange { instance, observed, reply }: Exchange,
    ) -> Result<Outcome> {
        let instance = instance.adapted(observed.adapted)?;
        let request = &instance.request;
        let reply = reply.map(|body| self.judge.kept(&body)).unwrap_or_default();
        self.write(&ChallengeLine { url, task_id, observed: &observed, request, reply: &reply })?;
        self.judge.judge(instance, key, observed, reply.into())
    }

    fn evidence(&self) -> MutexGuard<'_, EvidenceWriter> {
        self.evidence.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
