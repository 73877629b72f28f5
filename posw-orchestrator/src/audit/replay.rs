//! Judging a round's evidence again: one pass over the file, verified on every core.

use std::collections::{BTreeMap, HashMap};
use std::io::{BufRead, Read};
use std::sync::{Mutex, PoisonError};

use anyhow::{Context, Result, ensure};
use rayon::iter::{ParallelBridge, ParallelIterator};
use serde::Deserialize;
use serde_json::Value;
use vin_buyer::BaseUrl;
use vin_buyer::discovery::Listed;
use vin_core::json::{canonical, parse};

use crate::challenge::{Seed, Task};
use crate::evidence::{
    Fingerprint, HealthLine, Identity, Observed, OfferLine, Opening, SCHEMA, Scored, ScoredLine,
};
use crate::format1;
use crate::judge::Judge;
use crate::node_result::NodeResult;
use crate::outcome::Outcome;
use crate::plan::Plan;
use crate::results::{Endpoint, KeyGroup};

const MAX_LINE_BYTES: u64 = 16 << 20;
/// How much of the file a thread takes at a time.
const BATCH_BYTES: usize = 64 << 10;

pub(super) struct Reader<R> {
    source: R,
    pub(super) fingerprint: Fingerprint,
}

/// The lines of one endpoint.
#[derive(Clone, Default)]
struct Lines {
    /// By the index of the task.
    outcomes: BTreeMap<usize, Outcome>,
    scored: Option<Box<Scored>>,
}

enum Line {
    Challenge(usize, Outcome),
    Scored(Scored),
}

struct Index<'a> {
    endpoints: HashMap<&'a str, (usize, &'a Endpoint)>,
    tasks: HashMap<&'a str, (usize, &'a Task)>,
}

impl<R: BufRead + Send> Reader<R> {
    pub(super) fn new(source: R) -> Self {
        Self { source, fingerprint: Fingerprint::default() }
    }

    pub(super) fn seed(&mut self) -> Result<Seed> {
        let opening: Opening = self.next().context("line 1")?;
        ensure!(
            opening.schema == SCHEMA,
            "it is {:?}, and this release reads only {SCHEMA}",
            opening.schema
        );
        Ok(opening.seed)
    }

    /// Reads the rest. Every line must be one that the round calls for, and none may be missing.
    pub(super) fn replay(&mut self, judge: &Judge) -> Result<Vec<KeyGroup>> {
        let mut endpoints = self.endpoints(judge)?;
        self.offers(judge, &mut endpoints)?;
        let grouped = Endpoint::grouped(endpoints);
        let mut table = self.challenges(judge, &grouped)?.into_iter();
        let plan = &judge.plan;
        let group = |endpoints: Vec<Endpoint>| {
            let mut group = KeyGroup::default();
            let mut rests = Vec::new();
            for (endpoint, mut rest) in endpoints.into_iter().zip(&mut table) {
                let due = plan.tasks.iter().enumerate().filter(|_| group.due(&endpoint).is_some());
                let outcomes = take(&mut rest.outcomes, due, &endpoint.url)?;
                group.add(endpoint, outcomes, plan);
                rests.push(rest);
            }
            for (result, rest) in group.results.iter_mut().zip(rests) {
                follow_up(plan, result, rest)?;
            }
            Ok(group)
        };
        grouped.into_iter().map(group).collect()
    }

    fn endpoints(&mut self, judge: &Judge) -> Result<Vec<Endpoint>> {
        let (nodes, mut seen) = (&judge.plan.rules.nodes, HashMap::new());
        for _ in nodes.iter().filter(|node| node.node_pubkey.is_none()) {
            let number = self.fingerprint.lines + 1;
            let line: HealthLine = self
                .next()
                .with_context(|| format!("line {number} is not a node's /health line"))?;
            let could_be_seen = !matches!(&line.health, Identity::Unknown(miss) if !judge.could_observe(miss.cause));
            ensure!(could_be_seen, "line {number} gives a cause that /health cannot show");
            seen.insert(line.url, line.health);
        }
        let endpoint = |node: &Listed| {
            let unpinned = || {
                seen.remove_entry(&node.url).map(|(url, identity)| Endpoint {
                    url,
                    identity,
                    pinned: false,
                    model: None,
                })
            };
            Endpoint::pinned(node)
                .or_else(unpinned)
                .with_context(|| format!("{} has no /health line", node.url))
        };
        nodes.iter().map(endpoint).collect()
    }

    fn offers(&mut self, judge: &Judge, endpoints: &mut [Endpoint]) -> Result<()> {
        let rules = &judge.plan.rules;
        let listing =
            endpoints.iter_mut().filter(|it| it.key().is_some() && !rules.references.is_empty());
        let mut left: HashMap<_, _> = listing.map(|it| (it.url.clone(), it)).collect();
        while !left.is_empty() {
            let number = self.fingerprint.lines + 1;
            let wrong = || format!("line {number} is not the line of what a node offers");
            let OfferLine { url, offers } = self.next().with_context(wrong)?;
            ensure!(offers.iter().all(|it| rules.referenced(it).is_some()), wrong());
            left.remove(&url).with_context(wrong)?.model = offers;
        }
        Ok(())
    }

    fn challenges(&mut self, judge: &Judge, grouped: &[Vec<Endpoint>]) -> Result<Vec<Lines>> {
        let endpoints = grouped.iter().flatten().enumerate();
        let index = Index {
            endpoints: endpoints
                .map(|(place, endpoint)| (endpoint.url.as_str(), (place, endpoint)))
                .collect(),
            tasks: judge.plan.all_tasks().map(|it| (it.1.id.as_str(), it)).collect(),
        };
        let table = Mutex::new(vec![Lines::default(); index.endpoints.len()]);
        std::iter::from_fn(|| self.batch().transpose()).par_bridge().try_for_each(|batch| {
            let (first, bytes) = batch?;
            for (line, number) in str::from_utf8(&bytes)?.lines().zip(first..) {
                let (endpoint, line) =
                    index.judge(judge, line).with_context(|| format!("line {number}"))?;
                let mut table = table.lock().unwrap_or_else(PoisonError::into_inner);
                let is_new = table.get_mut(endpoint).is_some_and(|lines| match line {
                    Line::Challenge(task, outcome) => {
                        lines.outcomes.insert(task, outcome).is_none()
                    }
                    Line::Scored(scored) => lines.scored.replace(scored.into()).is_none(),
                });
                ensure!(is_new, "line {number} is for the same challenge as another line");
            }
            Ok(())
        })?;
        Ok(table.into_inner().unwrap_or_else(PoisonError::into_inner))
    }

    /// Some whole lines, after the number of the first.
    fn batch(&mut self) -> Result<Option<(u64, Vec<u8>)>> {
        let (first, mut bytes) = (self.fingerprint.lines + 1, Vec::with_capacity(2 * BATCH_BYTES));
        while bytes.len() < BATCH_BYTES && self.read_line(&mut bytes)? {}
        Ok((!bytes.is_empty()).then_some((first, bytes)))
    }

    fn next<T: for<'de> Deserialize<'de>>(&mut self) -> Result<T> {
        let mut line = Vec::new();
        ensure!(self.read_line(&mut line)?, "the file ends before it");
        Ok(T::deserialize(parse(&line)?)?)
    }

    fn read_line(&mut self, into: &mut Vec<u8>) -> Result<bool> {
        let start = into.len();
        self.source.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', into)?;
        let Some(line @ [.., last]) = into.get(start..) else { return Ok(false) };
        ensure!(*last == b'\n', "line {} is cut short or too long", self.fingerprint.lines + 1);
        self.fingerprint.add(line);
        Ok(true)
    }
}

/// Adds to a result the lines beyond its scored tasks.
fn follow_up(plan: &Plan, result: &mut NodeResult, lines: Lines) -> Result<()> {
    let Lines { mut outcomes, mut scored } = lines;
    let url = result.url.clone();
    for follow_up in &plan.follow_ups {
        if follow_up.due(result).is_none() {
            continue;
        }
        // Nothing is bought for a reference that can no longer score it.
        let was_put = follow_up.tasks().any(|(index, _)| outcomes.contains_key(&index));
        if was_put || follow_up.model().is_none() {
            follow_up.record(take(&mut outcomes, follow_up.tasks(), &url)?, result);
        }
        if follow_up.model().is_some() {
            let scored = scored.take().with_context(|| format!("{url} has no model_check line"))?;
            result.set_model_check(*scored).with_context(|| url.to_string())?;
        }
    }
    ensure!(outcomes.is_empty() && scored.is_none(), "{url} was put a task that was not due to it");
    Ok(())
}

/// The outcomes of these tasks, none of which may be missing.
fn take<'a>(
    outcomes: &mut BTreeMap<usize, Outcome>,
    tasks: impl Iterator<Item = (usize, &'a Task)>,
    url: &BaseUrl,
) -> Result<Vec<Outcome>> {
    let take = |(index, Task { id, .. }): (usize, &Task)| {
        let missing = || format!("the line of task {id:?} at {url} is missing");
        outcomes.remove(&index).with_context(missing)
    };
    tasks.map(take).collect()
}

impl Index<'_> {
    fn judge(&self, judge: &Judge, line: &str) -> Result<(usize, Line)> {
        let line = parse(line.as_bytes())?;
        let member = |name| line.get(name).unwrap_or(&Value::Null);
        let endpoint = member("url").as_str().and_then(|url| self.endpoints.get(url));
        let (place, endpoint) = *endpoint.context("its url is not in the round's list")?;
        if line.get("model_check").is_some() {
            return Ok((place, Line::Scored(ScoredLine::deserialize(line)?.model_check)));
        }
        let key = endpoint.key().context("its node has no key to be challenged under")?;
        let task = member("task_id").as_str().and_then(|id| self.tasks.get(id)).copied();
        let (index, task) = task.context("its task_id is not one of the round's")?;

        let observed = match judge.plan.rules.is_format_1() {
            true => format1::observed(member("observed")),
            false => Observed::deserialize(member("observed")),
        };
        let observed = observed.context("observed")?;
        let instance =
            task.instance(index, judge.derivation(&endpoint.url, key, endpoint.model.as_deref()))?;
        let instance = instance.adapted(observed.adapted)?;
        let (derived, recorded) = (instance.request.as_json(), member("request"));
        let same = derived == recorded || canonical(derived) == canonical(recorded);
        ensure!(same, "its request is not the one that the seed and the round give");
        Ok((place, Line::Challenge(index, judge.judge(instance, key, observed, line)?)))
    }
}
