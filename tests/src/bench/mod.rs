//! The benchmark. Every figure is set beside a baseline from the same run.

mod buyer;
mod doubles;
mod floor;
pub mod ledger;
mod load;
pub mod measure;
pub mod memory;
pub mod model;
pub mod overload;
pub mod paid;
pub mod proxy;
pub mod relay;
pub mod swarm;
pub mod verify;
pub mod vouchers;

/// How much to run.
#[derive(Clone, Copy, Debug)]
pub struct Scale {
    /// How many times each measurement is taken; the median is reported.
    pub runs: usize,
    /// What every count is divided by: 1 for the real figures, more to see that the benchmark works.
    pub shrink: usize,
}

impl Scale {
    /// A count at this scale.
    pub fn of(&self, count: usize) -> usize {
        (count / self.shrink).max(1)
    }
}

/// One line of the table.
#[derive(Clone, Debug)]
pub struct Row {
    /// What was measured.
    pub work: String,
    /// The figures, with the baseline's.
    pub measured: String,
    /// The target, and whether it was met; none for a figure that is only reported.
    pub target: Option<(String, bool)>,
}

impl Row {
    pub fn new(work: impl Into<String>, measured: impl Into<String>) -> Self {
        Self { work: work.into(), measured: measured.into(), target: None }
    }

    pub fn against(self, target: impl Into<String>, met: bool) -> Self {
        Self { target: Some((target.into(), met)), ..self }
    }
}
