//! Each candidate's share of the calls.
//!
//! A node's weight is its quality divided by its ceiling for the call. Nodes with one payee form a
//! group, and so do free nodes on one host.

use std::collections::HashMap;

use vin_core::Check;
use vin_x402::Address;

use super::candidate::Candidate;
use super::node::CallSize;

/// That of a node which no valid score names. A scored one has from 0 to 1.
const UNSCORED_QUALITY: f64 = 0.25;
/// Keeps a free offer's weight finite, in whole tokens.
const LEAST_COST: f64 = 1e-6;

/// Nodes that may be one operator's. Otherwise more URLs would buy more calls.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Group {
    Payee(Address),
    Host(String),
}

/// Only the best class is drawn from: nodes that are not cooling down, and among them those that match.
pub(super) fn set_shares(candidates: &mut [Candidate], size: CallSize, now: u64) {
    let class = |it: &Candidate| {
        it.exclusion.is_none().then(|| (it.is_cooling_down, it.model_check(now) != Check::Pass))
    };
    let Some(best) = candidates.iter().filter_map(class).min() else { return };
    let mut drawn: Vec<_> = candidates.iter_mut().filter(|it| class(it) == Some(best)).collect();
    let weigh = |Candidate { node, offer, .. }: &Candidate| {
        let host = || Group::Host(node.url.route("/").host_str().unwrap_or_default().to_owned());
        let quality = offer.rating(now).map_or(UNSCORED_QUALITY, |rating| rating.quality);
        let group = offer.price().map_or_else(host, |price| Group::Payee(price.pay_to));
        (group, quality / offer.cost(size).max(LEAST_COST))
    };
    let weights: Vec<_> = drawn.iter().map(|it| weigh(it)).collect();
    for (candidate, share) in drawn.iter_mut().zip(shares(&weights)) {
        candidate.share = share;
    }
}

/// A group weighs as much as its best member, and divides its share by weight.
fn shares(weights: &[(Group, f64)]) -> Vec<f64> {
    #[derive(Default)]
    struct Weight {
        best: f64,
        sum: f64,
    }
    let mut groups = HashMap::<&Group, Weight>::new();
    for (group, weight) in weights {
        let group = groups.entry(group).or_default();
        group.best = group.best.max(*weight);
        group.sum += weight;
    }
    let total: f64 = groups.values().map(|group| group.best).sum();
    let share = |(group, weight): &(Group, f64)| {
        groups.get(group).map_or(0.0, |group| group.best / total * weight / group.sum)
    };
    weights.iter().map(share).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn more_nodes_of_one_payee_get_no_more_calls() {
        let payee = |byte| Group::Payee(Address::repeat_byte(byte));
        let weights = [(payee(1), 2.0), (payee(2), 2.0), (payee(2), 1.0), (payee(2), 1.0)];
        assert_eq!(shares(&weights), [0.5, 0.25, 0.125, 0.125]);
        assert_eq!(shares(&[(payee(1), 3.0), (payee(2), 1.0)]), [0.75, 0.25]);
    }
}
