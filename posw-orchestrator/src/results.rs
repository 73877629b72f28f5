//! From outcomes to `nodes.json`: one result for each URL.

use std::collections::{BTreeMap, HashMap};

use serde::{Deserialize, Serialize};
use vin_client::NodeUrl;
use vin_core::{Estimate, NodeKey};
use vin_x402::Amount;

use crate::cause::Cause;
use crate::challenge::Grade;
use crate::evidence::{Identity, Miss};
use crate::judge::{Outcome, Size};
use crate::nodes::Listed;
use crate::stats;

/// A listed URL, and the key that it goes by.
#[derive(Clone)]
pub(crate) struct Endpoint {
    pub(crate) url: NodeUrl,
    pub(crate) identity: Identity,
    pub(crate) pinned: bool,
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
    pub(crate) url: NodeUrl,
    /// The key that answers for this result: pinned in the list, or proved by a receipt.
    pub(crate) node_pubkey: Option<NodeKey>,
    /// A key that the endpoint only goes by. The result says nothing about it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) claimed_pubkey: Option<NodeKey>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) same_as: Option<NodeUrl>,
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
    settled: Option<NodeUrl>,
}

impl Endpoint {
    pub(crate) fn pinned(node: &Listed) -> Option<Self> {
        Some(Self {
            url: node.url.clone(),
            identity: Identity::Key { node_pubkey: node.node_pubkey? },
            pinned: true,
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
    pub(crate) fn add(&mut self, endpoint: Endpoint, mut outcomes: Vec<Outcome>, tasks: usize) {
        if let Identity::Unknown(miss) = &endpoint.identity {
            outcomes = vec![Outcome { miss: Some(miss.clone()), ..Outcome::default() }; tasks];
        }
        catch_patterns(&mut outcomes);
        let (mut counts, mut failures, mut untested) =
            (Counts::default(), BTreeMap::new(), BTreeMap::new());
        for outcome in &outcomes {
            counts += Counts::of(outcome);
            if let Some(Miss { cause, detail }) = &outcome.miss {
                let reasons = if cause.is_untested() { &mut untested } else { &mut failures };
                reasons
                    .entry(*cause)
                    .or_insert_with(|| Reason { count: 0, detail: detail.clone() })
                    .count += 1;
            }
        }
        let same_as = self.settled.clone();
        let proved = endpoint.pinned || outcomes.iter().any(|outcome| outcome.proves_key);
        let holds = same_as.is_none() && proved && self.release_key_to(counts);
        if holds && (endpoint.pinned || outcomes.iter().all(|outcome| outcome.valid)) {
            self.settled = Some(endpoint.url.clone());
        }
        let mut latencies: Vec<u64> =
            outcomes.iter().filter_map(|outcome| outcome.latency_us).collect();
        latencies.sort_unstable();
        self.results.push(NodeResult {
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
            confidence: stats::confidence(counts.passed, counts.sent),
            latency_p50_us: latencies.get(latencies.len().saturating_sub(1) / 2).copied(),
            failures,
            untested,
            price: outcomes.iter().filter_map(|outcome| outcome.price).max(),
            spent: stats::total(outcomes.iter().map(|outcome| outcome.spent)),
            at_risk: stats::total(outcomes.iter().map(|outcome| outcome.at_risk)),
        });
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

/// Faults that show only across a node's challenges.
fn catch_patterns(outcomes: &mut [Outcome]) {
    let constant = Grade::is_constant(
        &outcomes.iter().filter_map(|outcome| outcome.grade).collect::<Vec<_>>(),
    );
    let served = outcomes.iter().filter(|outcome| outcome.latency_us.is_some());
    let cheapest = served.clone().map(|outcome| outcome.price.unwrap_or_default()).min();
    // A tariff excuses nothing unless the node kept to one in every answer.
    let signed = served.map(|it| Some((*it.size.clone()?, **it.estimate.as_ref()?)));
    let signed: Vec<_> = signed.collect::<Option<_>>().unwrap_or_default();
    for outcome in outcomes {
        if constant && outcome.grade.is_some() {
            outcome.miss.get_or_insert_with(|| Miss::new(Cause::ConstantAnswer, "")).cause =
                Cause::ConstantAnswer;
        }
        // A node sees the question before it names a price, and could price itself out of those that it cannot answer.
        let dearer = cheapest
            .is_some_and(|cheapest| outcome.price.is_none_or(|price| price > cheapest))
            && !follows_tariff(outcome, &signed);
        if let Some(Miss {
            cause: cause @ (Cause::NoBudget | Cause::Overpriced | Cause::Unpayable),
            ..
        }) = outcome.miss.as_mut().filter(|_| dearer)
        {
            *cause = Cause::PriceDodge;
        }
    }
}

/// Whether a higher price is what the node's signed tariffs give for a longer question, or is for a
/// model of which it has signed none.
fn follows_tariff(outcome: &Outcome, signed: &[(Size, Estimate)]) -> bool {
    let Some((price, size)) = outcome.price.zip(outcome.size.as_ref()) else { return false };
    let explains = |(served, estimate): &(Size, Estimate)| {
        // The node's own cap, which may be lower, shows in what it signed for a like request.
        let is_like = served.max_tokens == size.max_tokens;
        let max_tokens = if is_like { estimate.max_tokens } else { size.max_tokens };
        price.units() <= estimate.tariff.cost(size.input_estimate, max_tokens)
    };
    !signed.is_empty() && signed.iter().filter(|(it, _)| it.model == size.model).all(explains)
}

impl Counts {
    fn of(outcome: &Outcome) -> Self {
        let passed = outcome.miss.is_none();
        Self {
            sent: outcome.miss.as_ref().is_none_or(|miss| !miss.cause.is_untested()).into(),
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
