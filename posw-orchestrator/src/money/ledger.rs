//! Every authorization that was signed, on disk before it is sent: one file of JSON lines for each UTC day.
//!
//! Processes that share the folder take turns under a file lock, and each reads what the others have appended.

use std::collections::HashMap;
use std::fs::File;
use std::io::{Read, Seek, SeekFrom, Write};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use vin_client::NodeUrl;
use vin_x402::{Amount, B256, Scheme, Token, Transfer};

use crate::stats::total;

const FORMAT: u64 = 1;
const DAY: u64 = 86_400;

/// One line. A later line with the same nonce replaces an earlier one.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Entry {
    pub(super) state: State,
    pub(super) round_id: String,
    pub(super) url: NodeUrl,
    #[serde(flatten)]
    pub(super) transfer: Transfer,
    #[serde(default, skip_serializing_if = "Scheme::is_exact")]
    pub(super) scheme: Scheme,
    pub(super) signed_at: u64,
    pub(super) valid_before: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum State {
    Signed,
    /// The chain shows the transfer.
    Paid,
    /// The chain shows that it was not used and no longer can be.
    Unused,
}

#[derive(Serialize, Deserialize)]
struct Line<T> {
    format: u64,
    #[serde(flatten)]
    entry: T,
}

/// What was signed in one token.
pub(super) struct Ledger {
    folder: PathBuf,
    token: Token,
    entries: HashMap<B256, Entry>,
    /// How many bytes of each day's file have been read.
    read: HashMap<u64, u64>,
}

impl Ledger {
    pub(super) fn new(folder: PathBuf, token: Token) -> Self {
        Self { folder, token, entries: HashMap::new(), read: HashMap::new() }
    }

    /// Records an authorization, unless the last 24 hours would then exceed `cap`.
    pub(super) fn admit(&mut self, entry: &Entry, cap: Amount, now: u64) -> Result<bool> {
        let _turn = self.catch_up(now)?;
        let counted = self.entries.values().filter(|entry| entry.state != State::Unused);
        let fits = total(counted.chain([entry]).map(|entry| entry.transfer.amount)) <= cap;
        if fits {
            self.append(entry, now)?;
        }
        Ok(fits)
    }

    /// Records what became of an authorization.
    pub(super) fn resolve(&mut self, entry: &Entry, now: u64) -> Result<()> {
        let _turn = self.catch_up(now)?;
        self.append(entry, now)
    }

    /// The authorizations that have expired, and of which it is not known whether they were used.
    pub(super) fn lapsed(&mut self, now: u64) -> Result<Vec<Entry>> {
        let _turn = self.catch_up(now)?;
        let lapsed = |entry: &&Entry| entry.state == State::Signed && entry.valid_before <= now;
        Ok(self.entries.values().filter(lapsed).cloned().collect())
    }

    /// Takes the lock, which lasts as long as the file returned, and reads what is new.
    fn catch_up(&mut self, now: u64) -> Result<File> {
        let lock = std::fs::create_dir_all(&self.folder)
            .and_then(|()| File::create(self.folder.join("lock")));
        let lock = lock.and_then(|file| file.lock().map(|()| file));
        let lock = lock.with_context(|| format!("cannot lock {}", self.folder.display()))?;
        // Tomorrow's file exists if the clock has been set back.
        for day in (now / DAY).saturating_sub(2)..=now / DAY + 1 {
            let path = self.path(day)?;
            if path.try_exists()? {
                self.read_day(day).with_context(|| {
                    format!("nothing is paid until {} can be read", path.display())
                })?;
            }
        }
        // It can be used until `valid_before`, so its 24 hours run from then.
        self.entries.retain(|_, entry| entry.valid_before.saturating_add(DAY) > now);
        Ok(lock)
    }

    fn read_day(&mut self, day: u64) -> Result<()> {
        let mut file = File::options().read(true).write(true).open(self.path(day)?)?;
        let (offset, mut fresh) = (self.read.entry(day).or_default(), Vec::new());
        file.seek(SeekFrom::Start(*offset))?;
        file.read_to_end(&mut fresh)?;
        for line in fresh.split_inclusive(|byte| *byte == b'\n') {
            if !line.ends_with(b"\n") {
                // A crash cut the write short, so that authorization was never sent.
                return Ok(file.set_len(*offset)?);
            }
            let damaged = || format!("the line at byte {offset} is damaged");
            let Line { format, entry }: Line<serde_json::Value> =
                serde_json::from_slice(line).with_context(damaged)?;
            ensure!(format == FORMAT, "it has format {format}, which needs a newer release");
            let entry = Entry::deserialize(entry).with_context(damaged)?;
            if (entry.transfer.network, entry.transfer.asset)
                == (self.token.network, self.token.address)
            {
                self.entries.insert(entry.transfer.nonce, entry);
            }
            *offset += line.len() as u64;
        }
        Ok(())
    }

    fn append(&self, entry: &Entry, now: u64) -> Result<()> {
        let (path, line) =
            (self.path(now / DAY)?, serde_json::to_string(&Line { format: FORMAT, entry })? + "\n");
        let write = || {
            if !path.try_exists()? {
                vin_support::files::create(&path, b"")?;
            }
            let mut file = File::options().append(true).open(&path)?;
            file.write_all(line.as_bytes())?;
            file.sync_data()
        };
        write().with_context(|| format!("cannot write {}", path.display()))
    }

    fn path(&self, day: u64) -> Result<PathBuf> {
        let date = jiff::Timestamp::from_second((day * DAY).try_into()?)?.strftime("%Y-%m-%d");
        Ok(self.folder.join(format!("{date}.jsonl")))
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use vin_x402::Network;

    use super::*;

    /// A minute before midnight.
    const NOW: u64 = 20_000 * DAY - 60;

    fn open(folder: &Path) -> Ledger {
        Ledger::new(folder.to_owned(), Token::usdc(Network::BASE).unwrap())
    }

    fn entry(nonce: u8, now: u64) -> Entry {
        let asset = Token::usdc(Network::BASE).unwrap().address;
        let entry = serde_json::json!({
            "state": "signed", "round_id": "r", "url": "http://a.example", "signed_at": now, "valid_before": now + 60,
            "network": Network::BASE, "asset": asset, "pay_to": asset, "payer": asset, "amount": "1",
            "nonce": B256::repeat_byte(nonce),
        });
        Entry::deserialize(entry).unwrap()
    }

    fn admits(ledger: &mut Ledger, nonce: u8, cap: u128, now: u64) -> bool {
        ledger.admit(&entry(nonce, now), Amount::from_units(cap), now).unwrap()
    }

    #[test]
    fn ledgers_on_one_folder_share_one_cap() {
        let folder = tempfile::tempdir().unwrap();
        let spend = |first: u8| {
            let mut ledger = open(folder.path());
            (first..first + 10).filter(|nonce| admits(&mut ledger, *nonce, 13, NOW)).count()
        };
        let admitted: usize = std::thread::scope(|scope| {
            [0, 10, 20]
                .map(|first| scope.spawn(move || spend(first)))
                .map(|it| it.join().unwrap())
                .iter()
                .sum()
        });
        assert_eq!(admitted, 13);
    }

    #[test]
    fn an_authorization_counts_for_a_day_unless_it_went_unused() {
        let folder = tempfile::tempdir().unwrap();
        assert!(admits(&mut open(folder.path()), 1, 1, NOW));
        assert!(!admits(&mut open(folder.path()), 2, 1, NOW + DAY));
        let (mut ledger, later) = (open(folder.path()), NOW + DAY + 60);
        assert!(admits(&mut ledger, 2, 1, later) && ledger.lapsed(later).unwrap().is_empty());
        let [lapsed] = ledger.lapsed(later + 60).unwrap().try_into().unwrap();
        ledger.resolve(&Entry { state: State::Unused, ..lapsed }, later + 60).unwrap();
        assert!(admits(&mut open(folder.path()), 3, 1, later + 60));
    }

    #[test]
    fn a_torn_line_is_dropped_and_a_damaged_one_stops_payment() {
        let folder = tempfile::tempdir().unwrap();
        let path = open(folder.path()).path(NOW / DAY).unwrap();
        std::fs::write(&path, "{\"format\":1,\"sta").unwrap();
        assert!(
            admits(&mut open(folder.path()), 1, 1, NOW)
                && !admits(&mut open(folder.path()), 2, 1, NOW)
        );
        for (text, cause) in [("{\"format\":2}\n", "newer release"), ("junk\n", "damaged")] {
            std::fs::write(&path, text).unwrap();
            assert!(format!("{:#}", open(folder.path()).lapsed(NOW).unwrap_err()).contains(cause));
        }
    }
}
