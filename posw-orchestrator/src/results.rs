//! From outcomes to `nodes.json`: one result for each URL.

use std::collections::{BTreeMap, HashMap};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use vin_buyer::BaseUrl;
use vin_core::{Check, NodeKey};
use vin_support::text::excerpt;
use vin_x402::Amount;

use crate::burst::Burst;
use crate::cause::Cause;
use crate::challenge::Grade;
use crate::evidence::{Identity, Miss};
use crate::judge::Outcome;
use crate::model_check::{Scored, Trial};
use crate::nodes::Listed;
use crate::plan::Plan;
use crate::profile::Profile;
use crate::{format1, stats};

/// A listed URL, and the key that it goes by.
#[derive(Clone)]
pub(crate) struct Endpoint {
    pub(crate) url: BaseUrl,
    pub(crate) identity: Identity,
    pub(crate) pinned: bool,
    /// The referenced model that it lists.
    pub(crate) model: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Status {
    Tested,
    /// Some of its challenges were not sent.
    Partial,
    Untested,
    /// Another URL stands for its key.
    Duplicate,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Counts {
    pub(crate) sent: u64,
    pub(crate) completed: u64,
    pub(crate) receipts_valid: u64,
    pub(crate) receipts_attested: u64,
    pub(crate) answers_graded: u64,
    pub(crate) answers_correct: u64,
    pub(crate) passed: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct NodeResult {
    pub(crate) url: BaseUrl,
    /// The key that answers for this result: pinned in the list, or proved by a receipt.
    pub(crate) node_pubkey: Option<NodeKey>,
    /// A key that the endpoint only goes by. The result says nothing about it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) claimed_pubkey: Option<NodeKey>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) same_as: Option<BaseUrl>,
    pub(crate) status: Status,
    pub(crate) rank: Option<usize>,
    #[serde(flatten)]
    pub(crate) counts: Counts,
    pub(crate) confidence: f64,
    pub(crate) latency_p50_us: Option<u64>,
    pub(crate) failures: BTreeMap<Cause, Reason>,
    pub(crate) untested: BTreeMap<Cause, Reason>,
    /// The most that it asked for one challenge.
    pub(crate) price: Option<Amount>,
    pub(crate) spent: Amount,
    pub(crate) at_risk: Amount,
    /// Absent in format 1.
    #[serde(flatten)]
    pub(crate) profile: Option<Profile>,
    /// The model that its tasks ask for.
    #[serde(skip)]
    pub(crate) asked_model: Option<String>,
    #[serde(skip)]
    pub(crate) trial: Option<Box<Trial>>,
}

/// What some outcomes add up to.
#[derive(Default)]
pub(crate) struct Tally {
    pub(crate) counts: Counts,
    pub(crate) failures: BTreeMap<Cause, Reason>,
    pub(crate) untested: BTreeMap<Cause, Reason>,
}

/// How often one cause applied, with the first instance.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Reason {
    pub(crate) count: u64,
    pub(crate) detail: String,
}

/// The results of the endpoints that go by one key.
#[derive(Default)]
pub(crate) struct Group {
    pub(crate) results: Vec<NodeResult>,
    pub(crate) latencies: Vec<u64>,
    /// The URL that stands for the key, once no later one can displace it.
    settled: Option<BaseUrl>,
}

impl Endpoint {
    pub(crate) fn pinned(node: &Listed) -> Option<Self> {
        Some(Self {
            url: node.url.clone(),
            identity: Identity::Key { node_pubkey: node.node_pubkey? },
            pinned: true,
            model: None,
        })
    }

    pub(crate) fn key(&self) -> Option<NodeKey> {
        match self.identity {
            Identity::Key { node_pubkey } => Some(node_pubkey),
            Identity::Unknown(_) => None,
        }
    }

    /// Endpoints by the key that they go by: pinned ones first, then in the list's order. One without a key is alone.
    pub(crate) fn grouped(endpoints: Vec<Self>) -> Vec<Vec<Self>> {
        let (mut groups, mut places) = (Vec::<Vec<Self>>::new(), HashMap::new());
        for endpoint in endpoints {
            let place = endpoint
                .key()
                .map_or(groups.len(), |key| *places.entry(key).or_insert(groups.len()));
            match groups.get_mut(place) {
                Some(group) => group.push(endpoint),
                None => groups.push(vec![endpoint]),
            }
        }
        for group in &mut groups {
            group.sort_by_key(|endpoint| !endpoint.pinned);
        }
        groups
    }
}

impl Group {
    /// The key to challenge the group's next endpoint under, unless it is not to be challenged.
    ///
    /// Once one endpoint is pinned or has a valid receipt for every task, the others are left alone.
    pub(crate) fn due(&self, endpoint: &Endpoint) -> Option<NodeKey> {
        endpoint.key().filter(|_| self.settled.is_none())
    }

    /// Takes the next endpoint, with its outcomes in the order of the tasks if it was due.
    pub(crate) fn add(&mut self, endpoint: Endpoint, mut outcomes: Vec<Outcome>, plan: &Plan) {
        if let Identity::Unknown(miss) = &endpoint.identity {
            let outcome = Outcome { miss: Some(miss.clone()), ..Outcome::default() };
            outcomes = vec![outcome; plan.tasks.len()];
        }
        let is_format_1 = plan.rules.is_format_1();
        let tally = if is_format_1 { format1::tally } else { Tally::of };
        let Tally { counts, failures, untested } = tally(&mut outcomes);
        // A node can choose what it is not asked, by its price or its pace. So the bound must hold
        // whatever it would have answered.
        let out_of = if is_format_1 { counts.sent } else { plan.tasks.len() as u64 };
        let same_as = self.settled.clone();
        let proved = endpoint.pinned || outcomes.iter().any(|outcome| outcome.proves_key);
        let holds = same_as.is_none() && proved && self.release_key_to(counts);
        if holds && (endpoint.pinned || outcomes.iter().all(|outcome| outcome.valid)) {
            self.settled = Some(endpoint.url.clone());
        }
        let latencies: Vec<u64> = outcomes.iter().filter_map(|it| it.latency_us).collect();
        let profile = (!is_format_1).then(|| Profile::of(&outcomes));
        // A node that signs a model's name offers it, whatever it lists.
        let model = endpoint.model.as_ref().or(profile.as_ref().and_then(|it| it.model.as_ref()));
        let referenced = model.and_then(|model| plan.rules.referenced(model));
        let referenced = referenced.filter(|_| counts.receipts_valid > 0);
        let mut result = NodeResult {
            node_pubkey: endpoint.key().filter(|_| holds),
            claimed_pubkey: endpoint.key().filter(|_| !holds),
            url: endpoint.url,
            status: match counts.sent {
                _ if same_as.is_some() => Status::Duplicate,
                0 => Status::Untested,
                _ if untested.is_empty() => Status::Tested,
                _ => Status::Partial,
            },
            same_as,
            rank: None,
            counts,
            confidence: stats::confidence(counts.passed, out_of),
            latency_p50_us: stats::median(latencies.clone()),
            failures,
            untested,
            price: None,
            spent: Amount::ZERO,
            at_risk: Amount::ZERO,
            trial: referenced.map(|it| Trial::new(it, &mut outcomes).into()),
            asked_model: endpoint.model,
            profile,
        };
        result.add_costs(&outcomes);
        self.results.push(result);
        self.latencies.extend(latencies);
    }

    /// Takes the key from its holder if a rival has more valid receipts, and says whether the key is now free.
    ///
    /// So a proxy that drops answers cannot lower the key's score. Grades play no part, so more URLs buy no more guesses.
    fn release_key_to(&mut self, rival: Counts) -> bool {
        let Some(holder) = self.results.iter_mut().find(|result| result.node_pubkey.is_some())
        else {
            return true;
        };
        let displaced = rival.receipts_valid > holder.counts.receipts_valid;
        if displaced {
            holder.claimed_pubkey = holder.node_pubkey.take();
        }
        displaced
    }
}

impl NodeResult {
    /// Why its scored tasks were not passed, failures first.
    pub(crate) fn reasons(&self) -> impl Iterator<Item = (&Cause, &Reason)> {
        self.failures.iter().chain(&self.untested)
    }

    /// The same for the calls of its burst.
    pub(crate) fn burst_reasons(&self) -> impl Iterator<Item = (&Cause, &Reason)> {
        self.burst().into_iter().flat_map(|burst| burst.failures.iter().chain(&burst.untested))
    }

    pub(crate) fn burst(&self) -> Option<&Burst> {
        self.profile.as_ref()?.burst.as_deref()
    }

    pub(crate) fn model_check(&self) -> Check {
        self.profile.as_ref().map_or(Check::NotChecked, |profile| profile.model_check)
    }

    /// Fails for testimony that no orchestrator could honestly give.
    pub(crate) fn set_model_check(&mut self, scored: Scored) -> Result<()> {
        let tried = self.trial.as_ref().zip(self.profile.as_mut());
        let (trial, profile) = tried.context("it offers no referenced model")?;
        trial.allows(&scored)?;
        // A verdict must not stand beside any other name that the node may have signed.
        profile.model = Some(trial.referenced.model.clone());
        profile.model_check = scored.check;
        profile.model_detail = Some(excerpt(&scored.detail, 400));
        profile.model_margin = scored.margin;
        Ok(())
    }

    pub(crate) fn add_costs(&mut self, outcomes: &[Outcome]) {
        for outcome in outcomes {
            self.price = self.price.max(outcome.price);
            self.spent = self.spent.saturating_add(outcome.spent);
            self.at_risk = self.at_risk.saturating_add(outcome.at_risk);
        }
    }
}

impl Tally {
    pub(crate) fn of(outcomes: &mut [Outcome]) -> Self {
        Self::by(Cause::is_untested, outcomes)
    }

    pub(crate) fn by(is_untested: fn(Cause) -> bool, outcomes: &mut [Outcome]) -> Self {
        catch_constant(outcomes);
        let mut tally = Self::default();
        for outcome in outcomes {
            let is_sent = outcome.miss.as_ref().is_none_or(|miss| !is_untested(miss.cause));
            tally.counts += Counts::of(outcome, is_sent);
            if let Some(Miss { cause, detail }) = &outcome.miss {
                let reasons = if is_sent { &mut tally.failures } else { &mut tally.untested };
                let first = || Reason { count: 0, detail: detail.clone() };
                reasons.entry(*cause).or_insert_with(first).count += 1;
            }
        }
        tally
    }
}

/// One text for every question shows only across a node's challenges. Answers that were cut off
/// before they began are alike too, and keep their own cause.
fn catch_constant(outcomes: &mut [Outcome]) {
    let grades: Vec<_> = outcomes.iter().filter_map(|outcome| outcome.grade).collect();
    if !Grade::is_constant(&grades) {
        return;
    }
    for outcome in outcomes.iter_mut().filter(|outcome| outcome.grade.is_some()) {
        let miss = outcome.miss.get_or_insert_with(|| Miss::new(Cause::ConstantAnswer, ""));
        if miss.cause != Cause::CutOff {
            miss.cause = Cause::ConstantAnswer;
        }
    }
}

impl Counts {
    fn of(outcome: &Outcome, is_sent: bool) -> Self {
        let passed = outcome.miss.is_none();
        Self {
            sent: is_sent.into(),
            completed: outcome.latency_us.is_some().into(),
            receipts_valid: outcome.valid.into(),
            receipts_attested: outcome.attested.into(),
            answers_graded: outcome.grade.is_some().into(),
            answers_correct: (passed && outcome.grade.is_some()).into(),
            passed: passed.into(),
        }
    }
}

impl std::ops::AddAssign for Counts {
    fn add_assign(&mut self, other: Self) {
        self.sent += other.sent;
        self.completed += other.completed;
        self.receipts_valid += other.receipts_valid;
        self.receipts_attested += other.receipts_attested;
        self.answers_graded += other.answers_graded;
        self.answers_correct += other.answers_correct;
        self.passed += other.passed;
    }
}
