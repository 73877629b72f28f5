//! The threads that serve connections.
//!
//! Each has a runtime of its own, and a connection stays on one. Relaying a token takes less time
//! than handing it to another core, which a runtime that shares its work would do for most.

use std::num::NonZeroUsize;

use tokio::runtime::{Builder, Runtime};

/// Each lane has its own connections to each backend, and one relays thousands of calls a second.
const MAX_LANES: usize = 16;

/// Dropping it ends every task on them, so it must outlive the sales under way.
pub(crate) struct Lanes(Vec<Runtime>);

impl Lanes {
    pub(crate) fn start() -> std::io::Result<Self> {
        let cores = std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
        let mut lanes = Self(Vec::new());
        for _ in 0..cores.min(MAX_LANES) {
            // Of this kind, so that work on a large body can step aside for the lane's other tasks.
            let mut lane = Builder::new_multi_thread();
            lanes.0.push(lane.worker_threads(1).thread_name("vin-lane").enable_all().build()?);
        }
        Ok(lanes)
    }

    /// Runs a task on the lane that has the fewest.
    pub(super) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        if let Some(lane) = self.0.iter().min_by_key(|lane| lane.metrics().num_alive_tasks()) {
            lane.spawn(task);
        }
    }
}

impl Drop for Lanes {
    fn drop(&mut self) {
        self.0.drain(..).for_each(Runtime::shutdown_background);
    }
}
