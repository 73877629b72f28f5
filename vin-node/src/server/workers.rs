//! The threads that serve connections.
//!
//! Each has a runtime of its own, and a connection stays on one. Relaying a token takes less time
//! than handing it to another core, which a runtime that shares its work would do for most.

use std::num::NonZeroUsize;

use tokio::runtime::{Builder, Runtime};

/// Each worker has its own connections to each backend, and one relays thousands of calls a second.
const MAX_WORKERS: usize = 16;

/// Dropping it ends every task on them, so it must outlive the sales under way.
pub(crate) struct Workers(Vec<Runtime>);

impl Workers {
    pub(crate) fn start() -> std::io::Result<Self> {
        let cores = std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
        let mut workers = Self(Vec::new());
        for _ in 0..cores.min(MAX_WORKERS) {
            // Only a multi-thread runtime allows `block_in_place`, by which work on a large body
            // makes way for the worker's other tasks.
            let mut worker = Builder::new_multi_thread();
            workers
                .0
                .push(worker.worker_threads(1).thread_name("vin-worker").enable_all().build()?);
        }
        Ok(workers)
    }

    /// Runs a task on the worker that has the fewest.
    pub(super) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        if let Some(worker) = self.0.iter().min_by_key(|worker| worker.metrics().num_alive_tasks())
        {
            worker.spawn(task);
        }
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.0.drain(..).for_each(Runtime::shutdown_background);
    }
}
