//! The grade of one answer, whichever grader gave it.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};

use crate::cause::Cause;

/// The grade of one answer.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Grade {
    pub(crate) fault: Option<Cause>,
    /// Fingerprints of the answer and of the solution, to tell a constant answer.
    pub(super) said: u64,
    pub(super) sought: u64,
}

impl Grade {
    /// Whether one text was given to questions with different answers. It is then right nowhere, even by luck.
    pub(crate) fn is_constant(grades: &[Self]) -> bool {
        grades.array_windows().all(|[one, next]| one.said == next.said)
            && grades.array_windows().any(|[one, next]| one.sought != next.sought)
    }
}

/// Compared within one process and never stored, so the hash function may differ between releases.
pub(super) fn fingerprint(value: impl Hash) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(value)
}
