//! The newest rounds, each in a folder that is named after its start and appears only when it is complete.

use std::fs::File;
use std::io::ErrorKind;
use std::path::PathBuf;

use anyhow::{Context, Result};
use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;

use crate::folder::{EVIDENCE, Folder};

const UNFINISHED: &str = ".unfinished";

#[derive(Clone)]
pub(crate) struct History {
    pub(crate) root: PathBuf,
    pub(crate) keep: usize,
}

/// A round in progress. Its process holds a lock on the evidence.
pub(crate) struct UnfinishedRound {
    pub(crate) name: String,
    pub(crate) folder: Folder,
    pub(crate) evidence: File,
}

impl History {
    /// Complete rounds, newest first.
    pub(crate) fn rounds(&self) -> Result<Vec<Folder>> {
        Ok(self
            .folders()?
            .into_iter()
            .filter(|folder| !folder.name().ends_with(UNFINISHED))
            .collect())
    }

    pub(crate) fn begin(&self) -> Result<UnfinishedRound> {
        let name = format!(
            "{}-{:04x}",
            Timestamp::now().strftime("%Y%m%dT%H%M%S%3fZ"),
            getrandom::u32()? >> 16
        );
        let folder = Folder(self.root.join(format!("{name}{UNFINISHED}")));
        let evidence = std::fs::create_dir_all(&folder.0)
            .and_then(|()| File::create_new(folder.file(EVIDENCE)));
        let evidence = evidence.and_then(|file| file.lock().map(|()| file));
        Ok(UnfinishedRound {
            evidence: evidence.with_context(|| format!("cannot write {}", folder.0.display()))?,
            name,
            folder,
        })
    }

    /// Makes the round visible, and removes the oldest beyond the number to keep.
    pub(crate) fn complete(&self, round: UnfinishedRound) -> Result<Folder> {
        let folder = Folder(self.root.join(round.name));
        std::fs::rename(&round.folder.0, &folder.0)
            .with_context(|| format!("cannot make {}", folder.0.display()))?;
        self.prune(&folder)
            .unwrap_or_else(|error| tracing::warn!("old rounds were not removed: {error:#}"));
        Ok(folder)
    }

    /// What a crash left behind is kept for as long as the rounds around it, since it may hold paid receipts.
    fn prune(&self, newest: &Folder) -> Result<()> {
        let (mut kept, running) = (1, |folder: &Folder| {
            File::open(folder.file(EVIDENCE)).is_ok_and(|file| file.try_lock().is_err())
        });
        for folder in self.folders()?.iter().filter(|folder| folder.0 != newest.0) {
            if kept < self.keep {
                kept += usize::from(!folder.name().ends_with(UNFINISHED));
            } else if !running(folder) {
                std::fs::remove_dir_all(&folder.0)?;
            }
        }
        Ok(())
    }

    /// Only folders with a name of ours, so that nothing else is ever removed or served.
    fn folders(&self) -> Result<Vec<Folder>> {
        let entries = match std::fs::read_dir(&self.root) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries.with_context(|| format!("cannot read {}", self.root.display()))?,
        };
        let ours = |name: &str| {
            name.len() == 24 && name.get(8..9) == Some("T") && name.get(18..20) == Some("Z-")
        };
        let folders = entries.filter_map(|entry| Some(Folder(entry.ok()?.path())));
        let mut folders: Vec<_> =
            folders.filter(|folder| ours(folder.name().trim_end_matches(UNFINISHED))).collect();
        folders.sort_by(|one, other| other.name().cmp(one.name()));
        Ok(folders)
    }
}

/// When a round began, in Unix milliseconds. A challenger's own round may state any `issued_at`, so this goes by the name.
pub(crate) fn started_ms(round: &Folder) -> Option<u64> {
    let (seconds, millis) = (round.name().get(..15)?, round.name().get(15..18)?);
    let time = DateTime::strptime("%Y%m%dT%H%M%S", seconds).ok()?;
    let seconds = u64::try_from(Offset::UTC.to_timestamp(time).ok()?.as_second()).ok()?;
    Some(seconds * 1_000 + millis.parse::<u64>().ok()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pruning_spares_a_running_round_and_other_peoples_files() {
        let root = tempfile::tempdir().unwrap();
        let history = History { root: root.path().to_owned(), keep: 1 };
        std::fs::create_dir(root.path().join("notes")).unwrap();
        let (running, crashed) = (history.begin().unwrap(), history.begin().unwrap().folder);
        let [old, new] = [(); 2].map(|()| history.complete(history.begin().unwrap()).unwrap());
        assert_eq!(
            [running.folder, crashed, old, new].map(|folder| folder.0.exists()),
            [true, false, false, true]
        );
        assert!(root.path().join("notes").exists());
        assert_eq!(history.rounds().unwrap().len(), 1);
    }
}
