//! Which bundle last answered each call, for a client that says it is asking again.
//!
//! A connection can take an answer that its client never reads.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::bundles::{create_private, delete_older, is_older};
use super::call::{Call, CallKey, Intent};

const SCHEMA: &str = "vin.retry.v0";
const NAMED_FOR: Duration = Duration::from_secs(86_400);
/// A retry's first try may never have arrived, and an older answer is then another call's.
const RETRIED_FOR: Duration = Duration::from_secs(60);

/// One small file for each call's key.
pub(crate) struct Retries(PathBuf);

#[derive(Serialize, Deserialize)]
struct Note {
    schema: String,
    bundle: String,
}

impl Retries {
    pub(crate) fn at(state_dir: &Path) -> Self {
        Self(state_dir.join("retries"))
    }

    pub(super) fn note(&self, key: &CallKey, bundle: &str) -> io::Result<()> {
        let note = Note { schema: SCHEMA.to_owned(), bundle: bundle.to_owned() };
        create_private(&self.0)?;
        // In one step, but not synced: every call would wait for it.
        let mut file = tempfile::NamedTempFile::new_in(&self.0)?;
        file.write_all(&serde_json::to_vec(&note)?)?;
        Ok(file.persist(self.path(key)).map(drop)?)
    }

    /// The bundle's file. A new call forgets it, so that its own retries do not find it.
    pub(super) fn find(&self, call: &Call) -> Option<String> {
        let path = self.path(&call.key);
        let max_age = match call.intent {
            Intent::Named => NAMED_FOR,
            Intent::Retry => RETRIED_FOR,
            Intent::Unstated => {
                let _mostly_absent = fs::remove_file(path);
                return None;
            }
        };
        let note: Note = serde_json::from_slice(&fs::read(&path).ok()?).ok()?;
        (note.schema == SCHEMA && !is_older(&path, max_age)).then_some(note.bundle)
    }

    pub(super) fn sweep(&self) -> io::Result<()> {
        delete_older(&self.0, NAMED_FOR, |_| true)
    }

    fn path(&self, key: &CallKey) -> PathBuf {
        self.0.join(format!("{key}.json"))
    }
}
