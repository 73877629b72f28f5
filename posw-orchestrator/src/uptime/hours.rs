//! Rounds counted by the hour, so that a week takes the same room however often they run.

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use crate::node_result::NodeResult;

pub(super) const HOUR_MS: u64 = 3_600_000;
const DAY: u32 = 24;
const WEEK: u32 = 7 * DAY;

/// What one round says about a node's availability.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum State {
    /// It gave a valid receipt, whatever the answer.
    Up,
    /// It was challenged, and gave none.
    Down,
    #[default]
    Untested,
}

/// Hours since 1970.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Hour(u32);

/// A node's rounds in each hour of the last week.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Hours {
    #[serde(skip_serializing_if = "Series::is_empty")]
    up: Series,
    #[serde(skip_serializing_if = "Series::is_empty")]
    down: Series,
    #[serde(skip_serializing_if = "Series::is_empty")]
    untested: Series,
}

/// A count for each hour from the first that has one to the last.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Series {
    first: u32,
    counts: Vec<u16>,
}

/// A node's rounds over some time.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub(crate) struct Tally {
    pub(crate) up: u64,
    pub(crate) down: u64,
    pub(crate) untested: u64,
    /// Up, of those tested. It is rounded down to four places, so that only a node with no outage has 1.
    pub(crate) share: Option<f64>,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub(crate) struct Uptime {
    pub(crate) day: Tally,
    pub(crate) week: Tally,
}

impl State {
    pub(crate) fn of(result: &NodeResult) -> Self {
        match (result.counts.sent, result.counts.receipts_valid) {
            (0, _) => Self::Untested,
            (_, 0) => Self::Down,
            _ => Self::Up,
        }
    }
}

impl Hour {
    pub(crate) fn at(unix_ms: u64) -> Self {
        Self((unix_ms / HOUR_MS).try_into().unwrap_or(u32::MAX))
    }

    /// Whether a round comes after a later one has been counted, as it may if two run at once. It is then no news.
    ///
    /// A time that is still ahead was read from a wrong clock, and holds nothing back.
    pub(super) fn is_overtaken(self, at_ms: u64, latest_ms: u64) -> bool {
        at_ms < latest_ms && Self::at(latest_ms).0 <= *self.kept().end()
    }

    /// The hour that began so many hours ago is included, so no round of that time is left out.
    fn back(self, hours: u32) -> RangeInclusive<u32> {
        self.0.saturating_sub(hours)..=self.0
    }

    /// One hour ahead too, since another process may have read the clock later.
    fn kept(self) -> RangeInclusive<u32> {
        self.0.saturating_sub(WEEK)..=self.0.saturating_add(1)
    }
}

impl Hours {
    /// Counts a round, unless it lies outside the week.
    pub(super) fn add(&mut self, state: State, hour: Hour, now: Hour) {
        let series = match state {
            State::Up => &mut self.up,
            State::Down => &mut self.down,
            State::Untested => &mut self.untested,
        };
        if now.kept().contains(&hour.0) {
            series.retain(now.kept());
            series.add(hour.0);
        }
    }

    pub(super) fn expire(&mut self, now: Hour) {
        for series in [&mut self.up, &mut self.down, &mut self.untested] {
            series.retain(now.kept());
        }
    }

    pub(crate) fn uptime(&self, now: Hour) -> Uptime {
        Uptime { day: self.tally(now.back(DAY)), week: self.tally(now.back(WEEK)) }
    }

    /// Each hour of the week, oldest first, with its start in Unix milliseconds.
    pub(crate) fn each(&self, now: Hour) -> impl Iterator<Item = (u64, Tally)> {
        now.back(WEEK).map(|hour| (u64::from(hour) * HOUR_MS, self.tally(hour..=hour)))
    }

    fn tally(&self, hours: RangeInclusive<u32>) -> Tally {
        let [up, down, untested] =
            [&self.up, &self.down, &self.untested].map(|series| series.sum(&hours));
        let share = (up * 10_000).checked_div(up + down).map(|share| share as f64 / 1e4);
        Tally { up, down, untested, share }
    }
}

impl Tally {
    pub(crate) fn is_empty(&self) -> bool {
        self.up + self.down + self.untested == 0
    }
}

impl Series {
    fn is_empty(&self) -> bool {
        self.counts.is_empty()
    }

    fn add(&mut self, hour: u32) {
        if self.is_empty() {
            self.first = hour;
        }
        let earlier = self.first.saturating_sub(hour);
        self.counts.splice(..0, std::iter::repeat_n(0, earlier as usize));
        self.first -= earlier;
        let index = (hour - self.first) as usize;
        self.counts.resize(self.counts.len().max(index + 1), 0);
        if let Some(count) = self.counts.get_mut(index) {
            *count = count.saturating_add(1);
        }
    }

    fn retain(&mut self, hours: RangeInclusive<u32>) {
        self.counts.truncate(hours.end().saturating_add(1).saturating_sub(self.first) as usize);
        let old = (hours.start().saturating_sub(self.first) as usize).min(self.counts.len());
        let blank = self.counts.iter().skip(old).take_while(|count| **count == 0).count();
        self.counts.drain(..old + blank);
        self.first += (old + blank) as u32;
    }

    fn sum(&self, hours: &RangeInclusive<u32>) -> u64 {
        let end = hours.end().saturating_add(1).saturating_sub(self.first) as usize;
        let start = hours.start().saturating_sub(self.first) as usize;
        self.counts.iter().take(end).skip(start).copied().map(u64::from).sum()
    }
}
