//! How much work a backend may be given, learnt from how it answers.
//!
//! No server says how many calls it runs at once. But a call that began beside `n` others and was
//! `s` times slower than one alone shows that the backend runs at least `n / s` at full speed. The
//! best recent call counts, so that a long prompt or a slow reader is not taken for a queue.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

/// How many calls are remembered.
const REMEMBERED: usize = 64;
/// How many of them say how the backend is doing now.
const LATEST: usize = 5;
/// A full backend is given this many times what it runs at once. A server that batches needs some
/// slowdown to reach its best throughput.
const DEPTH: f64 = 8.0;
/// The same for a while after a time-out, which shows that some calls are far longer than most.
const CAUTIOUS_DEPTH: f64 = 3.0;
/// A call may always take this many seconds, however quick the backend is.
const SHORT_WAIT: f64 = 2.0;
/// A delay below this many seconds may be the noise of a busy machine.
const NOISE: f64 = 0.25;
/// The most of the deadline that a typical call may need.
const BUDGET: f64 = 0.7;
/// How long an overload is remembered, and how often the pace is measured anew during one, at least.
const MINUTE: Duration = Duration::from_secs(60);

/// What the operator has said of a backend.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Settings {
    /// How many generations it is given at once. Without it, that is learnt.
    pub(crate) concurrency: Option<usize>,
    /// How many may run or wait, whatever is learnt.
    pub(crate) max_generations: usize,
    pub(crate) timeout: Duration,
}

/// A call that the backend finished, or that ran out of time there.
pub(super) struct Sample {
    /// How many calls the backend had when it began, itself included.
    pub(super) load: f64,
    pub(super) seconds: f64,
    /// The tokens written. `None` if it ran out of time.
    pub(super) tokens: Option<f64>,
}

#[derive(Clone, Copy)]
pub(super) struct Limits {
    /// How many calls the backend is known to run at full speed.
    pub(super) parallel: usize,
    /// How many it is given at once.
    pub(super) running: usize,
    /// How many may run or wait.
    pub(super) slots: usize,
    /// How long a call usually takes there.
    pub(super) usual: Duration,
    pub(super) excess: Excess,
}

/// What becomes of a call beyond [`Limits::running`].
#[derive(Clone, Copy)]
pub(super) enum Excess {
    /// It waits for as long as it can still finish in time.
    Queued,
    /// The backend may well have room, but has not shown that. The call waits this long for the
    /// answers under way to tell, and is then sent.
    Held(Duration),
    Refused,
}

pub(super) struct Capacity {
    /// The newest first.
    samples: VecDeque<Sample>,
    /// The seconds for a token, of a call that does not wait.
    pace: Option<f64>,
    pace_seen: Instant,
    /// The least seconds for a token, of any call.
    best_pace: f64,
    /// The seconds of the call that set the pace.
    pace_call: f64,
    refused_at: Option<Instant>,
    timed_out_at: Option<Instant>,
    /// Whether the backend's queue is being let run out, so that the pace can be seen again. A
    /// backend that has become slower cannot otherwise be told from one that is full.
    is_probing: bool,
    pub(super) settings: Settings,
    pub(super) limits: Limits,
}

impl Capacity {
    pub(super) fn new(settings: Settings) -> Self {
        Self {
            samples: VecDeque::new(),
            pace: None,
            pace_seen: Instant::now(),
            best_pace: f64::INFINITY,
            pace_call: f64::INFINITY,
            refused_at: None,
            timed_out_at: None,
            is_probing: false,
            settings,
            limits: Limits::unknown(settings),
        }
    }

    pub(super) fn configure(&mut self, settings: Settings) {
        if settings != self.settings {
            self.settings = settings;
            self.is_probing = false;
            self.limits = self.estimate();
        }
    }

    /// `running` is how many calls the backend has as this one ends.
    pub(super) fn record(&mut self, sample: Sample, running: usize) {
        // Where calls share a processor, those that come later slow it too.
        let is_unhindered = sample.load <= self.light_load() as f64
            && (self.is_probing || running <= self.limits.parallel);
        if let Some(pace) = sample.pace()
            && (self.pace.is_none() || is_unhindered)
        {
            let known = self.pace.filter(|_| !self.is_probing);
            self.pace = Some(known.map_or(pace, |known| known.max(pace)));
            self.pace_seen = Instant::now();
            self.best_pace = if known.is_some() { self.best_pace } else { pace };
            if self.pace == Some(pace) {
                self.pace_call = sample.seconds;
            }
            self.is_probing = false;
        }
        match sample.pace() {
            Some(pace) => self.best_pace = self.best_pace.min(pace),
            None => self.timed_out_at = Some(Instant::now()),
        }
        self.samples.push_front(sample);
        self.samples.truncate(REMEMBERED);
        // One quick answer may have come from a cache, so it takes three to lower the pace.
        let slowest = self.samples.iter().filter_map(Sample::pace).take(3).reduce(f64::max);
        self.pace = self.pace.zip(slowest).map(|(known, slowest)| known.min(slowest));
        self.limits = self.estimate();
    }

    /// Notes that these limits have turned a call away.
    pub(super) fn refused(&mut self) {
        self.refused_at = Some(Instant::now());
        let is_stale = self.pace_seen.elapsed() > MINUTE.max(self.limits.usual * 20);
        self.is_probing = is_stale && self.settings.concurrency.is_none();
    }

    /// After a rest, time-outs and refusals say no more of the backend: it may only have hung.
    pub(super) fn rested(&mut self) {
        self.samples.retain(|sample| sample.tokens.is_some());
        (self.refused_at, self.timed_out_at, self.is_probing) = (None, None, false);
        self.limits = self.estimate();
    }

    /// During a probe, the load beyond which a caller gets no second slot.
    pub(super) fn probe_load(&self) -> Option<usize> {
        self.is_probing.then(|| self.light_load())
    }

    /// A load at which no call should wait, even if the backend is somewhat overrated.
    fn light_load(&self) -> usize {
        (self.limits.parallel / 4).max(1)
    }

    fn estimate(&self) -> Limits {
        match self.settings.concurrency {
            _ if self.samples.is_empty() => Limits::unknown(self.settings),
            Some(concurrency) => self.fixed(concurrency),
            None => self.learnt(),
        }
    }

    fn fixed(&self, concurrency: usize) -> Limits {
        let usual = mean(self.samples.iter().take(16).map(|sample| sample.seconds));
        let slots = self.slots(concurrency as f64, concurrency as f64 / usual, self.budget());
        Limits {
            parallel: concurrency,
            running: concurrency,
            slots: concurrency.max(slots as usize),
            usual: Duration::from_secs_f64(usual),
            excess: Excess::Queued,
        }
    }

    fn learnt(&self) -> Limits {
        let latest = || self.samples.iter().take(LATEST);
        let parallel = self.parallel();
        let budget = self.budget();
        let rate = median(latest().map(|sample| sample.load / sample.seconds));
        let usual = Duration::from_secs_f64(median(latest().map(|sample| sample.seconds)));
        let is_overloaded = self.refused_at.is_some_and(|at| at.elapsed() < MINUTE.max(usual * 2));
        if !is_overloaded && !latest().any(|sample| self.has_waited(sample, parallel, budget)) {
            let spare = self.settings.timeout.saturating_sub(usual);
            return Limits {
                parallel: parallel as usize,
                running: (rate * budget).max(2.0 * parallel).max(4.0) as usize,
                slots: usize::MAX,
                usual,
                excess: Excess::Held((usual * 3).min(spare / 2)),
            };
        }
        let is_in_time = latest().all(|sample| sample.tokens.is_some());
        let least = if is_in_time { parallel as usize } else { 1 };
        let slots = least.max(self.slots(parallel, rate, budget) as usize);
        Limits { parallel: least, running: slots, slots, usual, excess: Excess::Refused }
    }

    /// For a backend that runs `parallel` calls at once, and ends `rate` in a second.
    fn slots(&self, parallel: f64, rate: f64, budget: f64) -> f64 {
        let wanted = match self.timed_out_at.is_some_and(|at| at.elapsed() < MINUTE * 10) {
            true => parallel * CAUTIOUS_DEPTH,
            false => (parallel * DEPTH).max(rate * SHORT_WAIT),
        };
        wanted.min(rate * budget)
    }

    /// The seconds that a typical call may take, so that the longest of late would still end in time.
    fn budget(&self) -> f64 {
        let timeout = self.settings.timeout.as_secs_f64();
        let longest = self.samples.iter().filter_map(|sample| sample.tokens).fold(0.0, f64::max);
        (timeout * BUDGET).min((timeout - longest * self.best_pace).max(timeout / 2.0))
    }

    fn parallel(&self) -> f64 {
        let Some(pace) = self.pace else { return 1.0 };
        let typical = pace * mean(self.samples.iter().filter_map(|sample| sample.tokens));
        let shown = |sample: &Sample| {
            // A short answer's pace is mostly its prompt, and would make a long one that waited
            // look quick.
            let tokens = sample.tokens?;
            let alone = (pace * tokens).min(self.pace_call.max(self.best_pace * tokens));
            // A queue delays every call by the same time, and a shared processor by the same factor.
            let slowdown = 1.0 + (sample.seconds - alone).max(0.0) / alone.min(typical);
            Some(sample.load / slowdown)
        };
        self.samples.iter().filter_map(shown).fold(1.0, f64::max)
    }

    /// Whether a call shows that the backend had more than it can do.
    fn has_waited(&self, sample: &Sample, parallel: f64, budget: f64) -> bool {
        let Some((pace, tokens)) = self.pace.zip(sample.tokens) else { return sample.load > 1.0 };
        let is_late = sample.seconds > budget && sample.load > parallel;
        sample.seconds - pace * tokens > NOISE
            && (is_late || sample.load >= 2.0 * parallel.max(1.5))
    }
}

impl Sample {
    fn pace(&self) -> Option<f64> {
        Some(self.seconds / self.tokens?)
    }
}

impl Limits {
    fn unknown(settings: Settings) -> Self {
        Self {
            parallel: settings.concurrency.unwrap_or(1),
            running: settings.concurrency.unwrap_or(usize::MAX),
            slots: usize::MAX,
            usual: Duration::ZERO,
            excess: Excess::Queued,
        }
    }
}

fn mean(values: impl Iterator<Item = f64>) -> f64 {
    let values: Vec<f64> = values.collect();
    values.iter().sum::<f64>() / values.len().max(1) as f64
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied().unwrap_or_default()
}
