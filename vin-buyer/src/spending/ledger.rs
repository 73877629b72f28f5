//! The record's files: one of JSON lines for each UTC day. A later line replaces an earlier one of
//! the same payment.
//!
//! Processes take turns under a file lock, and each reads what the others have appended.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, ErrorKind, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use jiff::Timestamp;
use jiff::civil::Date;
use jiff::tz::TimeZone;
use serde::{Deserialize, Serialize};
use vin_x402::{Address, Amount, B256, Network};

use super::entry::{Entry, State, exposure};
use crate::state_files::open_lock;

/// Format 1 is the same with a `round_id` on each line, and no model, channel or charge.
const FORMAT: u64 = 2;
const DAY: u64 = 86_400;

/// Whether a payment may be sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    /// It is on disk.
    Admitted,
    /// It would pass the cap.
    OverCap {
        /// What counts without it.
        counted: Amount,
    },
}

/// The spending record cannot be read or written, so nothing is paid.
#[derive(Debug, thiserror::Error)]
#[error("nothing is paid until {} can be used: {cause}", path.display())]
pub struct SpendingError {
    path: PathBuf,
    cause: io::Error,
}

#[derive(Serialize)]
struct Line<'a> {
    format: u64,
    #[serde(flatten)]
    entry: &'a Entry,
}

#[derive(Deserialize)]
struct Version {
    format: u64,
}

#[derive(Debug)]
pub(super) struct Ledger {
    folder: PathBuf,
    /// Those that still count.
    entries: HashMap<(B256, Amount), Entry>,
    /// How many bytes of each day's file have been read.
    read: HashMap<u64, u64>,
}

impl Ledger {
    pub(super) fn new(folder: PathBuf) -> Self {
        Self { folder, entries: HashMap::new(), read: HashMap::new() }
    }

    pub(super) fn admit(
        &mut self,
        entry: &Entry,
        cap: Option<Amount>,
        now: u64,
    ) -> Result<Admission, SpendingError> {
        let _lock = self.catch_up(now)?;
        if let Some(cap) = cap {
            let in_token = self.in_token(entry.transfer.network, entry.transfer.asset);
            let counted = exposure(in_token.filter(|other| other.key() != entry.key()));
            if counted.saturating_add(entry.transfer.amount) > cap {
                return Ok(Admission::OverCap { counted });
            }
        }
        self.append(entry, now).map(|()| Admission::Admitted)
    }

    pub(super) fn resolve(&mut self, entry: &Entry, now: u64) -> Result<(), SpendingError> {
        let _lock = self.catch_up(now)?;
        // The chain's word on an authorization must not displace its charge.
        let is_news = |known: &Entry| {
            (known.state, known.charge) != (entry.state, entry.charge)
                && (entry.charge.is_some() || known.state == State::Signed)
        };
        match self.entries.get(&entry.key()).is_some_and(is_news) {
            true => self.append(entry, now),
            false => Ok(()),
        }
    }

    pub(super) fn counted(
        &mut self,
        network: Network,
        asset: Address,
        now: u64,
    ) -> Result<Amount, SpendingError> {
        let _lock = self.catch_up(now)?;
        Ok(exposure(self.in_token(network, asset)))
    }

    pub(super) fn lapsed(&mut self, now: u64) -> Result<Vec<Entry>, SpendingError> {
        let _lock = self.catch_up(now)?;
        let lapsed = |entry: &&Entry| entry.state == State::Signed && entry.valid_before <= now;
        Ok(self.entries.values().filter(lapsed).cloned().collect())
    }

    /// It holds only a few days in memory, and the lock for one day's file at a time.
    pub(super) fn for_each(&self, mut visit: impl FnMut(Entry)) -> Result<(), SpendingError> {
        let mut all = Self::new(self.folder.clone());
        for day in self.days().map_err(failed(&self.folder))? {
            let ended = all.entries.extract_if(|_, entry| !counts(entry, day * DAY));
            ended.for_each(|(_, entry)| visit(entry));
            let _lock = self.lock()?;
            all.read_day(day)?;
        }
        all.entries.into_values().for_each(visit);
        Ok(())
    }

    fn in_token(&self, network: Network, asset: Address) -> impl Iterator<Item = &Entry> {
        let all = self.entries.values();
        all.filter(move |it| (it.transfer.network, it.transfer.asset) == (network, asset))
    }

    /// Takes the lock, which lasts as long as the file returned, and reads what is new.
    fn catch_up(&mut self, now: u64) -> Result<File, SpendingError> {
        let lock = self.lock()?;
        // Tomorrow's file exists if the clock has been set back.
        for day in (now / DAY).saturating_sub(2)..=now / DAY + 1 {
            self.read_day(day)?;
        }
        self.entries.retain(|_, entry| counts(entry, now));
        Ok(lock)
    }

    fn lock(&self) -> Result<File, SpendingError> {
        let lock =
            fs::create_dir_all(&self.folder).and_then(|()| open_lock(&self.folder.join("lock")));
        lock.and_then(|file| file.lock().map(|()| file)).map_err(failed(&self.folder))
    }

    fn read_day(&mut self, day: u64) -> Result<(), SpendingError> {
        let path = self.path(day);
        match File::options().read(true).write(true).open(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            file => file.and_then(|file| self.read_lines(day, &file)).map_err(failed(&path)),
        }
    }

    fn read_lines(&mut self, day: u64, mut file: &File) -> io::Result<()> {
        let offset = self.read.entry(day).or_default();
        file.seek(SeekFrom::Start(*offset))?;
        let mut reader = BufReader::new(file);
        let mut line = Vec::new();
        while reader.read_until(b'\n', &mut line)? > 0 {
            if !line.ends_with(b"\n") {
                // A crash cut the write short, so that payment was never sent.
                return file.set_len(*offset);
            }
            let damaged = |_| io::Error::other(format!("the line at byte {offset} is damaged"));
            let Version { format } = serde_json::from_slice(&line).map_err(damaged)?;
            if format > FORMAT {
                let cause = format!("it has format {format}, which needs a newer release");
                return Err(io::Error::other(cause));
            }
            let entry: Entry = serde_json::from_slice(&line).map_err(damaged)?;
            self.entries.insert(entry.key(), entry);
            *offset += line.len() as u64;
            line.clear();
        }
        Ok(())
    }

    fn append(&self, entry: &Entry, now: u64) -> Result<(), SpendingError> {
        let path = self.path(now / DAY);
        let write = || {
            let line = serde_json::to_string(&Line { format: FORMAT, entry })? + "\n";
            if !path.try_exists()? {
                vin_support::files::create(&path, b"")?;
            }
            let mut file = File::options().append(true).open(&path)?;
            file.write_all(line.as_bytes())?;
            file.sync_data()
        };
        write().map_err(failed(&path))
    }

    /// Those that have a file, in order.
    fn days(&self) -> io::Result<Vec<u64>> {
        let day_of = |name: &str| {
            let date: Date = name.strip_suffix(".jsonl")?.parse().ok()?;
            let second = TimeZone::UTC.to_timestamp(date.into()).ok()?.as_second();
            Some(u64::try_from(second).ok()? / DAY)
        };
        let mut days = Vec::new();
        match self.folder.read_dir() {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            files => {
                for file in files? {
                    days.extend(file?.file_name().to_str().and_then(day_of));
                }
            }
        }
        days.sort_unstable();
        Ok(days)
    }

    fn path(&self, day: u64) -> PathBuf {
        self.folder.join(format!("{}.jsonl", date(day * DAY)))
    }
}

/// The UTC day of a Unix second.
pub fn date(second: u64) -> Date {
    let time = second.try_into().ok().and_then(|second| Timestamp::from_second(second).ok());
    TimeZone::UTC.to_datetime(time.unwrap_or(Timestamp::MAX)).date()
}

/// It can be used until `valid_before`, so its 24 hours run from then.
fn counts(entry: &Entry, now: u64) -> bool {
    entry.valid_before.saturating_add(DAY) > now
}

fn failed(path: &Path) -> impl Fn(io::Error) -> SpendingError {
    move |cause| SpendingError { path: path.to_owned(), cause }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};
    use vin_x402::Token;

    use super::*;

    /// A minute before midnight.
    const NOW: u64 = 20_000 * DAY - 60;

    fn open(folder: &Path) -> Ledger {
        Ledger::new(folder.to_owned())
    }

    fn entry_with(nonce: u8, now: u64, more: Value) -> Entry {
        let asset = Token::usdc(Network::BASE).unwrap().address;
        let mut entry = json!({
            "state": "signed", "url": "http://a.example", "signed_at": now, "valid_before": now + 60,
            "network": Network::BASE, "asset": asset, "pay_to": asset, "payer": asset, "amount": "1",
            "nonce": B256::repeat_byte(nonce),
        });
        entry.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
        Entry::deserialize(entry).unwrap()
    }

    fn admits(ledger: &mut Ledger, nonce: u8, cap: u128, now: u64) -> bool {
        let entry = entry_with(nonce, now, json!({}));
        ledger.admit(&entry, Some(Amount::from_units(cap)), now).unwrap() == Admission::Admitted
    }

    fn counted(entries: &[(u8, Value)]) -> u128 {
        let folder = tempfile::tempdir().unwrap();
        let mut ledger = open(folder.path());
        for (nonce, more) in entries {
            ledger.admit(&entry_with(*nonce, NOW, more.clone()), None, NOW).unwrap();
        }
        let usdc = Token::usdc(Network::BASE).unwrap();
        ledger.counted(usdc.network, usdc.address, NOW).unwrap().units()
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
        assert!(admits(&mut ledger, 2, 1, later));
        assert!(ledger.lapsed(later).unwrap().is_empty());
        let [mut lapsed] = ledger.lapsed(later + 60).unwrap().try_into().unwrap();
        lapsed.state = State::Unused;
        ledger.resolve(&lapsed, later + 60).unwrap();
        assert!(admits(&mut open(folder.path()), 3, 1, later + 60));

        let mut states = Vec::new();
        ledger.for_each(|entry| states.push((entry.transfer.nonce[0], entry.state))).unwrap();
        states.sort_by_key(|(nonce, _)| *nonce);
        assert_eq!(states, [(1, State::Signed), (2, State::Unused), (3, State::Signed)]);
    }

    #[test]
    fn a_permit_counts_its_ceiling_until_the_chain_confirms_its_charge() {
        let permit =
            |state| json!({"scheme": "upto", "amount": "100", "charge": "7", "state": state});
        assert_eq!(counted(&[(1, permit("charged"))]), 100);
        assert_eq!(counted(&[(1, permit("confirmed"))]), 7);
    }

    #[test]
    fn a_channel_counts_its_charges_and_one_excess() {
        let voucher = |channel: u8, ceiling: &str| {
            let channel = B256::repeat_byte(channel);
            json!({"channel": channel, "amount": ceiling, "charge": "10", "state": "charged"})
        };
        assert_eq!(counted(&[(1, voucher(1, "100")), (2, voucher(1, "50"))]), 110);
        assert_eq!(counted(&[(1, voucher(1, "100")), (2, voucher(2, "50"))]), 150);
        // 0 + 100 and 10 + 90 are one total, and so one nonce.
        assert_eq!(counted(&[(1, voucher(1, "100")), (1, voucher(1, "90"))]), 110);
    }

    #[test]
    fn a_torn_line_is_dropped_and_a_damaged_one_stops_payment() {
        let folder = tempfile::tempdir().unwrap();
        let path = open(folder.path()).path(NOW / DAY);
        fs::write(&path, "{\"format\":1,\"sta").unwrap();
        assert!(admits(&mut open(folder.path()), 1, 1, NOW));
        assert!(!admits(&mut open(folder.path()), 2, 1, NOW));
        for (text, cause) in [("{\"format\":3}\n", "newer release"), ("junk\n", "damaged")] {
            fs::write(&path, text).unwrap();
            assert!(open(folder.path()).lapsed(NOW).unwrap_err().to_string().contains(cause));
        }
    }
}
