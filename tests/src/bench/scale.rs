//! How large a run of the benchmark is.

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
