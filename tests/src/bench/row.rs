//! A line of the benchmark's table.

/// One line of the table.
#[derive(Clone, Debug)]
pub struct Row {
    /// What was measured.
    pub work: String,
    /// The figures, with the baseline's.
    pub measured: String,
}

impl Row {
    pub fn new(work: impl Into<String>, measured: impl Into<String>) -> Self {
        Self { work: work.into(), measured: measured.into() }
    }
}
