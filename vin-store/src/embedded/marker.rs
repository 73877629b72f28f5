//! The file beside the store that holds its format version, its lock and how many commits it has acknowledged.
//!
//! sled treats a damaged log as a crash and quietly returns to an earlier state. Only something outside it can tell.

use std::fs::{self, File, TryLockError};
use std::io::{self, Read, Seek, Write};
use std::path::Path;

use super::fault::{Fault, once_unlocked};
use super::layout::{FORMAT, WITH_JOURNAL, marker_path};

pub(super) struct Marker {
    file: File,
    format: u64,
    commits: u64,
}

impl Marker {
    /// Takes the marker of the store in `dir` for this process, making it only if there is no store yet.
    pub(super) fn lock(dir: &Path) -> Result<Self, Fault> {
        let path = marker_path(dir);
        // Looked at first: a rival that is making the store writes the marker before anything else.
        let occupied = fs::read_dir(dir).is_ok_and(|mut files| files.next().is_some());
        if !path.try_exists()? {
            if occupied {
                return Err(Fault::damaged("it holds files but its marker is missing"));
            }
            match vin_support::files::create(&path, text(WITH_JOURNAL, 0).as_bytes()) {
                Err(error) if !path.exists() => return Err(error.into()),
                _ => {}
            }
        }
        let mut file = File::options().read(true).write(true).open(&path)?;
        once_unlocked(|| {
            file.try_lock().map_err(|error| match error {
                TryLockError::WouldBlock => Fault::Locked,
                TryLockError::Error(error) => Fault::Io(error),
            })
        })?;
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes)?;
        let (format, commits) = parse(&String::from_utf8_lossy(&bytes))?;
        Ok(Self { file, format, commits })
    }

    pub(super) fn commits(&self) -> u64 {
        self.commits
    }

    /// Notes commits that are on disk. It is not synced: after a power cut it may lag the store, but never leads it.
    pub(super) fn advance(&mut self, commits: u64) -> io::Result<()> {
        if commits != self.commits {
            self.commits = commits;
            self.write()?;
        }
        Ok(())
    }

    /// Must come before the first use of what that format adds. A store that is only read stays fit for the release
    /// that wrote it.
    pub(super) fn upgrade(&mut self, format: u64) -> io::Result<()> {
        if self.format < format {
            tracing::info!(
                from = self.format,
                to = format,
                "upgrading the store; earlier releases will refuse it"
            );
            self.format = format;
            self.write()?;
            self.sync()?;
        }
        Ok(())
    }

    fn write(&mut self) -> io::Result<()> {
        self.file.rewind()?;
        self.file.write_all(text(self.format, self.commits).as_bytes())
    }

    pub(super) fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }
}

/// Always the same length, and less than a sector, so that it is overwritten in one piece.
fn text(format: u64, commits: u64) -> String {
    format!("vin-store {format}\ncommits {commits:020}\n")
}

/// The format and the number of commits.
fn parse(found: &str) -> Result<(u64, u64), Fault> {
    let number =
        |name: &str| found.lines().find_map(|line| line.strip_prefix(name)?.parse::<u64>().ok());
    match (number("vin-store "), number("commits ")) {
        (Some(format), _) if !(1..=FORMAT).contains(&format) => Err(Fault::UnknownFormat(format)),
        (Some(format), Some(commits)) if found == text(format, commits) => Ok((format, commits)),
        _ => Err(Fault::damaged("its marker cannot be read")),
    }
}
