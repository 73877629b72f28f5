//! What can go wrong with the store's files, and how the operator is told.

use std::path::Path;
use std::time::{Duration, Instant};
use std::{io, panic, thread};

use super::layout::{FORMAT, marker_path};
use crate::StoreError;

/// How long a process that has just been killed may take to let go of the folder.
const LOCK_TIMEOUT: Duration = Duration::from_secs(3);

/// What went wrong, before it is put in words for the operator.
#[derive(Debug)]
pub(super) enum Fault {
    Io(io::Error),
    Locked,
    Damaged(String),
    UnknownFormat(u64),
}

impl Fault {
    pub(super) fn damaged(cause: &str) -> Self {
        Self::Damaged(cause.to_owned())
    }

    pub(super) fn garbled() -> Self {
        Self::damaged("sled could not make sense of its files")
    }

    pub(super) fn explain(self, dir: &Path) -> StoreError {
        let marker = marker_path(dir);
        let (dir, marker) = (dir.display(), marker.display());
        match self {
            Self::Io(error) => StoreError::Unavailable(format!(
                "{dir}: {error}; see that the disk has room and the folder can be written, then restart"
            )),
            Self::Locked => StoreError::Unavailable(format!(
                "{dir} is in use by another process; stop it, or give each node its own data folder (--data-dir)"
            )),
            Self::Damaged(cause) => StoreError::Corrupt(format!(
                "{dir} is damaged: {cause}. Restore it and {marker} from a backup. To start afresh instead, \
                 forgetting every payment, request id and nonce, move both away"
            )),
            Self::UnknownFormat(found) => StoreError::Corrupt(format!(
                "{dir} has format version {found} and this release reads up to version {FORMAT}; run the release that wrote it"
            )),
        }
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

impl From<sled::Error> for Fault {
    fn from(error: sled::Error) -> Self {
        match error {
            sled::Error::Io(error) if is_held_lock(&error) => Self::Locked,
            sled::Error::Io(error) if error.kind() != io::ErrorKind::UnexpectedEof => {
                Self::Io(error)
            }
            sled::Error::Corruption { .. } => Self::garbled(),
            other => Self::Damaged(format!("sled reports: {other}")),
        }
    }
}

/// sled gives a held lock no error kind of its own, so this goes by its words.
fn is_held_lock(error: &io::Error) -> bool {
    error.to_string().starts_with("could not acquire lock")
}

/// Runs work on sled, which panics on some damaged files.
pub(super) fn contained<T>(work: impl FnOnce() -> Result<T, Fault>) -> Result<T, Fault> {
    panic::catch_unwind(panic::AssertUnwindSafe(work)).unwrap_or_else(|_| Err(Fault::garbled()))
}

/// Tries again for a short while as long as a lock is held.
pub(super) fn once_unlocked<T>(mut attempt: impl FnMut() -> Result<T, Fault>) -> Result<T, Fault> {
    let started = Instant::now();
    loop {
        match attempt() {
            Err(Fault::Locked) if started.elapsed() < LOCK_TIMEOUT => {
                thread::sleep(Duration::from_millis(20))
            }
            outcome => return outcome,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sleds_words_for_a_held_lock_are_known() {
        let dir = tempfile::tempdir().unwrap();
        let _holder = sled::open(dir.path()).unwrap();
        let refusal = sled::open(dir.path()).err().unwrap();
        assert!(matches!(Fault::from(refusal), Fault::Locked));
        assert!(!is_held_lock(&io::ErrorKind::PermissionDenied.into()));
    }
}
