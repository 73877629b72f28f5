//! Each node's uptime over a day and a week, in `uptime.json` beside the rounds, which are not kept for so long.
//!
//! The file names the rounds that it has counted, and whoever opens it counts the other kept ones. That one rule fills a
//! missing file, makes up for a process that was killed, and lets two processes share a data folder.

mod changes;
mod hours;
mod keys;
mod record;
#[cfg(test)]
mod tests;
mod urls;

use std::collections::HashSet;
use std::fs::{File, TryLockError};
use std::io::{BufReader, BufWriter, ErrorKind};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use serde::Deserialize;
use serde_json::Value;

pub(crate) use self::changes::Changes;
pub(crate) use self::hours::{Hour, Hours, State, Tally, Uptime};
pub(crate) use self::keys::state_of_key;
pub(crate) use self::record::Record;
use self::record::Schema;
pub(crate) use self::urls::UrlRecord;
use crate::folder::Folder;
use crate::history::{History, started_ms};
use crate::node_result::NodeResult;

const LOCK_PATIENCE: Duration = Duration::from_secs(30);
/// A round can be counted by one process and deleted before its own process comes to count it.
const DELETED_ROUNDS_REMEMBERED: usize = 100;

pub(crate) struct UptimeFile<'a> {
    history: &'a History,
    path: PathBuf,
}

/// A round that has just ended. Its results are at hand, even if another process has deleted its folder.
pub(crate) struct Ended<'a> {
    pub(crate) folder: &'a Folder,
    pub(crate) results: &'a [NodeResult],
}

pub(crate) struct Updated {
    pub(crate) record: Record,
    pub(crate) changes: Changes,
}

enum Stored {
    Intact(Record),
    Missing,
    Damaged(serde_json::Error),
}

/// The clock, in Unix milliseconds.
pub(crate) fn now_ms() -> u64 {
    jiff::Timestamp::now().as_millisecond().try_into().unwrap_or(0)
}

impl<'a> UptimeFile<'a> {
    pub(crate) fn beside(history: &'a History) -> Self {
        Self { history, path: history.root.with_file_name("uptime.json") }
    }

    /// The record with every kept round in it. It writes nothing and waits for nobody.
    pub(crate) fn read(&self, now_ms: u64) -> Result<Record> {
        let (kept, stored) = (self.history.rounds()?, self.load()?);
        Ok(catch_up(stored, &kept, None, Hour::at(now_ms)).record)
    }

    /// Counts what is new, and saves it. A failure is only logged: the rounds are counted later, while they are kept.
    pub(crate) fn update(&self, ended: Option<Ended>, now_ms: u64) -> Option<Updated> {
        self.try_update(ended, Hour::at(now_ms)).inspect_err(warn).ok()
    }

    fn try_update(&self, ended: Option<Ended>, now: Hour) -> Result<Updated> {
        let _lock = self.lock()?;
        let (kept, stored) = (self.history.rounds()?, self.load()?);
        let counted = match &stored {
            Stored::Intact(record) => record.counted.clone(),
            Stored::Missing => Vec::new(),
            Stored::Damaged(error) => {
                let aside = self.path.with_extension("damaged");
                std::fs::rename(&self.path, &aside).with_context(|| self.cannot("move"))?;
                tracing::warn!(
                    "the uptime record is damaged ({error}); it is now {}, and uptime starts again from the rounds that are kept",
                    aside.display()
                );
                Vec::new()
            }
        };
        let updated = catch_up(stored, &kept, ended, now);
        if updated.record.counted != counted {
            let saved = self.save(&updated.record).with_context(|| self.cannot("write"));
            saved.unwrap_or_else(|error| warn(&error));
        }
        Ok(updated)
    }

    /// It gives up in the end, so that a process that is suspended with the lock holds up no other.
    fn lock(&self) -> Result<File> {
        let file =
            File::create(self.path.with_extension("lock")).with_context(|| self.cannot("lock"))?;
        let started = Instant::now();
        loop {
            match file.try_lock() {
                Err(TryLockError::WouldBlock) if started.elapsed() < LOCK_PATIENCE => {
                    std::thread::sleep(Duration::from_millis(10));
                }
                locked => return locked.map(|()| file).with_context(|| self.cannot("lock")),
            }
        }
    }

    /// A file of another version is an error, and so is never replaced.
    fn load(&self) -> Result<Stored> {
        #[derive(Deserialize)]
        struct Head {
            schema: Value,
        }

        let open = || File::open(&self.path).map(BufReader::new);
        let file = match open() {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Stored::Missing),
            file => file.with_context(|| self.cannot("read"))?,
        };
        match serde_json::from_reader(file) {
            Ok(record) => Ok(Stored::Intact(record)),
            Err(error) if error.is_io() => Err(error).with_context(|| self.cannot("read")),
            Err(error) => match serde_json::from_reader(open()?) {
                Ok(Head { schema }) if Schema::deserialize(&schema).is_err() => {
                    bail!(
                        "{} has the schema {schema}, which needs a newer release",
                        self.path.display()
                    )
                }
                _ => Ok(Stored::Damaged(error)),
            },
        }
    }

    /// The lock allows one name for the staged file, so that crashes leave no heap of them.
    fn save(&self, record: &Record) -> std::io::Result<()> {
        let staged = self.path.with_extension("new");
        let mut writer = BufWriter::new(File::create(&staged)?);
        serde_json::to_writer(&mut writer, record)?;
        writer.into_inner()?.sync_all()?;
        std::fs::rename(staged, &self.path)
    }

    fn cannot(&self, verb: &str) -> String {
        format!("cannot {verb} {}", self.path.display())
    }
}

fn warn(error: &anyhow::Error) {
    tracing::warn!("uptime was not recorded: {error:#}");
}

/// Counts the rounds that the record lacks, oldest first. One that cannot be read is left out.
fn catch_up(stored: Stored, kept: &[Folder], ended: Option<Ended>, now: Hour) -> Updated {
    let is_refill = !matches!(stored, Stored::Intact(_));
    let mut record = if let Stored::Intact(record) = stored { record } else { Record::default() };
    let counted: HashSet<_> = record.counted.iter().map(String::as_str).collect();
    let rounds = kept.iter().chain(ended.as_ref().map(|ended| ended.folder));
    let mut rounds: Vec<_> = rounds.filter(|folder| !counted.contains(folder.name())).collect();
    rounds.sort_by_key(|folder| folder.name());
    rounds.dedup_by_key(|folder| folder.name());

    let mut changes = Changes::default();
    for folder in rounds {
        let Some(at_ms) = started_ms(folder) else { continue };
        match ended.as_ref().filter(|ended| ended.folder.name() == folder.name()) {
            Some(ended) => record.count(ended.results, at_ms, now, &mut changes),
            None => {
                let Ok(results) = folder.results() else { continue };
                // What a refill finds is old news.
                let log = if is_refill { &mut Changes::default() } else { &mut changes };
                record.count(&results, at_ms, now, log);
            }
        }
        record.counted.push(folder.name().to_owned());
    }
    record.expire(now);

    let kept: HashSet<_> = kept.iter().map(Folder::name).collect();
    let recent =
        record.counted.split_off(record.counted.len().saturating_sub(DELETED_ROUNDS_REMEMBERED));
    record.counted.retain(|name| kept.contains(name.as_str()));
    record.counted.extend(recent);
    Updated { record, changes }
}
