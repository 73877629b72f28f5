//! The versions of the store's format, and where its marker lies.

use std::path::{Path, PathBuf};

/// A store has the lowest version that holds it. Version 1 has neither of these.
pub(super) const WITH_JOURNAL: u64 = 2;
pub(super) const WITH_OVERFLOW: u64 = 3;
pub(super) const FORMAT: u64 = WITH_OVERFLOW;

pub(super) fn marker_path(dir: &Path) -> PathBuf {
    dir.with_added_extension("marker")
}
