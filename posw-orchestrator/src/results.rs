//! From outcomes to `nodes.json`: one result for each URL.

use std::collections::HashMap;

use vin_buyer::BaseUrl;
use vin_buyer::discovery::Listed;
use vin_core::NodeKey;
use vin_x402::Amount;

use crate::evidence::Identity;
use crate::model_check::Trial;
use crate::node_result::{NodeResult, Status};
use crate::outcome::Outcome;
use crate::plan::Plan;
use crate::profile::Profile;
use crate::tally::{Counts, Tally};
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

/// The results of the endpoints that go by one key.
#[derive(Default)]
pub(crate) struct KeyGroup {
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

impl KeyGroup {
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
