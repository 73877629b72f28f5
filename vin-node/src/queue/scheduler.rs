//! Which calls a backend's queue admits, and which starts next: round-robin among callers.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::Instant;
use vin_x402::Address;

use super::capacity::{Capacity, Excess, Sample, Settings};

/// How long others leave room for a caller whom `--max-generations` has shut out.
const MAKING_ROOM: Duration = Duration::from_secs(30);

/// A backend that has had no call for this long is no longer taken to be in trouble.
const REST: Duration = Duration::from_secs(10);

/// Whose share a call counts against.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Caller {
    Payer(Address),
    /// On a free node.
    Peer(IpAddr),
    /// One who has only asked the price.
    Unknown,
}

/// A call's round and its number. A caller has one call in each round, so callers take turns.
pub(super) type Ticket = (u64, u64);

/// Gives the backend's load when a call may start. It is closed for one that never will.
pub(super) type StartSignal = oneshot::Receiver<usize>;

pub(super) struct Scheduler {
    pub(super) capacity: Capacity,
    running: usize,
    waiting: BTreeMap<Ticket, Waiting>,
    shares: HashMap<Caller, Share>,
    /// That of the calls that are being started.
    round: u64,
    issued: u64,
    shut_out: Option<(Caller, Instant)>,
    last_release: Instant,
}

struct Waiting {
    since: Instant,
    start: oneshot::Sender<usize>,
}

#[derive(Default)]
struct Share {
    slots: usize,
    next_round: u64,
}

impl Scheduler {
    pub(super) fn new(settings: Settings) -> Self {
        Self {
            capacity: Capacity::new(settings),
            running: 0,
            waiting: BTreeMap::new(),
            shares: HashMap::new(),
            round: 0,
            issued: 0,
            shut_out: None,
            last_release: Instant::now(),
        }
    }

    pub(super) fn taken(&self) -> usize {
        self.running + self.waiting.len()
    }

    /// Whether every caller would get a slot.
    pub(super) fn has_room_for_all(&self) -> bool {
        let slots = self.capacity.limits.slots.min(self.capacity.settings.max_generations);
        2 * self.taken() < slots && self.capacity.probe_load().is_none()
    }

    /// Nobody may hold more than twice what is left, so some is always left for a newcomer.
    pub(super) fn admits(&mut self, caller: Caller) -> bool {
        let held = self.shares.get(&caller).map_or(0, |share| share.slots);
        let taken = self.taken();
        if taken == 0 && self.last_release.elapsed() >= REST {
            self.capacity.rested();
        }
        let limits = self.capacity.limits;
        let is_within_share = held / 2 < limits.slots.saturating_sub(taken);
        let spoils_probe = held > 0 && self.capacity.probe_load().is_some_and(|load| taken >= load);
        if spoils_probe || !is_within_share && taken >= limits.parallel {
            self.capacity.refused();
            return false;
        }
        let left = self.capacity.settings.max_generations.saturating_sub(taken);
        if left == 0 && held == 0 {
            self.shut_out = Some((caller, Instant::now()));
        }
        let is_contested =
            self.shut_out.is_some_and(|(other, at)| other != caller && at.elapsed() < MAKING_ROOM);
        left > if is_contested { held } else { 0 }
    }

    pub(super) fn take(&mut self, caller: Caller) -> (Ticket, StartSignal) {
        let share = self.shares.entry(caller).or_default();
        let ticket = (share.next_round.max(self.round), self.issued);
        share.slots += 1;
        share.next_round = ticket.0 + 1;
        self.issued += 1;
        let (start, signal) = oneshot::channel();
        self.waiting.insert(ticket, Waiting { since: Instant::now(), start });
        self.fill();
        (ticket, signal)
    }

    /// How long a new call may wait.
    pub(super) fn max_wait(&self) -> Duration {
        match self.capacity.limits.excess {
            Excess::Held(max_wait) => max_wait,
            Excess::Queued | Excess::Refused => self.latest_start(),
        }
    }

    /// Starts or refuses a call that has waited for as long as it may, unless that has been done.
    pub(super) fn end_wait(&mut self, ticket: Ticket) {
        let waiting = self.waiting.remove(&ticket);
        if let (Some(waiting), Excess::Held(_)) = (waiting, self.capacity.limits.excess) {
            self.start(ticket, waiting);
        }
    }

    pub(super) fn record(&mut self, sample: Sample) {
        self.capacity.record(sample, self.running);
    }

    pub(super) fn release(&mut self, caller: Caller, ticket: Ticket, was_running: bool) {
        self.waiting.remove(&ticket);
        self.last_release = Instant::now();
        self.running -= usize::from(was_running);
        match self.shares.get_mut(&caller) {
            Some(share) if share.slots > 1 => share.slots -= 1,
            _ => drop(self.shares.remove(&caller)),
        }
        self.advance();
    }

    /// Acts on a change of the load or the limits.
    pub(super) fn advance(&mut self) {
        let limits = self.capacity.limits;
        let latest_start = self.latest_start();
        let mut ahead = self.running;
        self.waiting.retain(|_, waiting| {
            let rounds = u32::try_from(ahead / limits.running).unwrap_or(u32::MAX);
            let has_a_chance = match limits.excess {
                Excess::Queued => waiting.since.elapsed() + limits.usual * rounds <= latest_start,
                Excess::Held(_) => true,
                Excess::Refused => rounds == 0,
            };
            ahead += usize::from(has_a_chance);
            has_a_chance
        });
        self.fill();
    }

    /// The longest wait after which a usual call still ends in time.
    fn latest_start(&self) -> Duration {
        let timeout = self.capacity.settings.timeout;
        timeout.saturating_sub(timeout / 10 + self.capacity.limits.usual)
    }

    fn fill(&mut self) {
        while self.running < self.capacity.limits.running
            && let Some((ticket, waiting)) = self.waiting.pop_first()
        {
            self.start(ticket, waiting);
        }
    }

    fn start(&mut self, ticket: Ticket, waiting: Waiting) {
        self.round = self.round.max(ticket.0);
        self.running += usize::from(waiting.start.send(self.running + 1).is_ok());
    }
}
