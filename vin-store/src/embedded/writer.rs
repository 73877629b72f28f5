//! The one thread that touches the store. It takes all the waiting jobs and syncs once for them.

use std::path::PathBuf;
use std::sync::{Arc, OnceLock, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use super::fault::{Fault, contained};
use super::layout::{WITH_JOURNAL, WITH_OVERFLOW};
use super::marker::Marker;
use super::tables::Tables;
use crate::StoreError;

const DEADLINE: Duration = Duration::from_secs(30);
const CLOSING_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_GROUP: usize = 1024;

/// A sync costs as much CPU as dozens of writes, so after a crowded group the thread waits for the next to fill: this
/// long for each write beyond the first, up to [`MAX_GATHER`]. A lone caller never waits.
const GATHER_STEP: Duration = Duration::from_micros(250);
const MAX_GATHER: Duration = Duration::from_millis(2);

/// Gives a writer its outcome, once that is on disk.
type Acknowledge = Box<dyn FnOnce()>;
type ReadJob = Box<dyn FnOnce(&Tables) -> Result<(), Fault> + Send>;
type WriteJob = Box<dyn FnOnce(&mut Tables) -> Result<Acknowledge, Fault> + Send>;

enum Job {
    Read(ReadJob),
    Write(WriteJob),
}

pub(super) struct Writer {
    jobs: Option<mpsc::Sender<Job>>,
    thread: JoinHandle<()>,
    failure: Arc<OnceLock<StoreError>>,
    /// Closed when the thread has stopped working, by which time `failure` says why.
    working: tokio::sync::mpsc::Sender<()>,
}

impl Writer {
    pub(super) fn start(
        dir: PathBuf,
        mut tables: Tables,
        mut marker: Marker,
    ) -> Result<Self, Fault> {
        marker.advance(tables.commit()?)?;
        marker.sync()?;
        let (jobs, queue) = mpsc::channel();
        let (working, at_work) = tokio::sync::mpsc::channel(1);
        let failure = Arc::new(OnceLock::new());
        let failed = Arc::clone(&failure);
        let thread = thread::Builder::new().name("vin-store".to_owned()).spawn(move || {
            if let Err(fault) = contained(|| serve(&queue, &mut tables, &mut marker)) {
                let error = failed.get_or_init(|| fault.explain(&dir));
                tracing::error!(%error, "the store has stopped");
            }
            drop((queue, at_work));
            // The lock goes last, so that whoever takes it finds sled closed.
            drop((tables, marker));
        })?;
        Ok(Self { jobs: Some(jobs), thread, failure, working })
    }

    pub(super) fn is_working(&self) -> bool {
        self.failure.get().is_none()
    }

    /// Looks at what is on disk.
    pub(super) async fn read<T: Send + 'static>(
        &self,
        look: impl FnOnce(&Tables) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T, StoreError> {
        let (reply, outcome) = oneshot::channel();
        self.run(
            Job::Read(Box::new(move |tables| look(tables).map(|seen| drop(reply.send(seen))))),
            outcome,
        )
        .await
    }

    /// Makes a change, and returns when it is on disk with the rest of its group.
    pub(super) async fn write<T: Send + 'static>(
        &self,
        change: impl FnOnce(&mut Tables) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T, StoreError> {
        let (reply, outcome) = oneshot::channel();
        let job: WriteJob = Box::new(move |tables| {
            let changed = change(tables)?;
            Ok(Box::new(move || drop(reply.send(changed))))
        });
        self.run(Job::Write(job), outcome).await
    }

    async fn run<T>(&self, job: Job, outcome: oneshot::Receiver<T>) -> Result<T, StoreError> {
        if let Some(jobs) = &self.jobs {
            // A job that cannot be sent is dropped, which ends the wait for its outcome.
            drop(jobs.send(job));
        }
        match tokio::time::timeout(DEADLINE, outcome).await {
            Ok(Ok(outcome)) => return Ok(outcome),
            Ok(Err(_)) => self.working.closed().await,
            Err(_) => {}
        }
        let silent = || {
            StoreError::Unavailable(format!(
                "the disk has not answered for {} s",
                DEADLINE.as_secs()
            ))
        };
        Err(self.failure.get().cloned().unwrap_or_else(silent))
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.jobs = None;
        // Not a join: on a full or stalled disk sled may never finish closing, and nothing is lost by leaving it.
        let started = Instant::now();
        while !self.thread.is_finished() && started.elapsed() < CLOSING_TIMEOUT {
            thread::sleep(Duration::from_millis(1));
        }
    }
}

fn serve(
    queue: &mpsc::Receiver<Job>,
    tables: &mut Tables,
    marker: &mut Marker,
) -> Result<(), Fault> {
    while let Ok(first) = queue.recv() {
        let mut writes = Vec::new();
        // Reads go before the group's writes, and so see only what is on disk.
        for job in std::iter::once(first).chain(queue.try_iter()).take(MAX_GROUP) {
            match job {
                Job::Read(read) => read(tables)?,
                Job::Write(write) => writes.push(write),
            }
        }
        let is_written = !writes.is_empty();
        if is_written {
            marker.upgrade(WITH_JOURNAL)?;
        }
        let crowd = writes.len().saturating_sub(1) as u32;
        // A conflict waits for the sync too: it may have lost to a write of this group.
        let waiting =
            writes.into_iter().map(|write| write(tables)).collect::<Result<Vec<_>, _>>()?;
        marker.advance(tables.commit()?)?;
        waiting.into_iter().for_each(|acknowledge| acknowledge());
        if is_written && tables.is_overfull() {
            marker.upgrade(WITH_OVERFLOW)?;
            tables.spill()?;
            marker.advance(tables.commit()?)?;
        }
        tables.records.tidy()?;
        thread::sleep(MAX_GATHER.min(GATHER_STEP * crowd));
    }
    marker.sync()?;
    tables.records.archive_all()
}
