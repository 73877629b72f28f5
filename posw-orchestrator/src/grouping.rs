//! Finding the results whose keys share a payee or a host.

use std::collections::{BTreeSet, HashMap, HashSet};

use vin_core::NodeKey;
use vin_x402::Address;

use crate::affiliation::{Affiliation, Shared};
use crate::node_result::NodeResult;

#[derive(PartialEq, Eq, Hash)]
enum Tie {
    Host(String),
    Payee(Address),
}

/// Disjoint sets of results, each known by its first.
struct DisjointSets(Vec<usize>);

/// Gives each result its group. `results` are best first.
pub(crate) fn mark(results: &mut [NodeResult]) {
    let mut tied = HashMap::<Tie, Vec<(usize, NodeKey)>>::new();
    for (index, result) in results.iter().enumerate() {
        let key = result.node_pubkey.or(result.claimed_pubkey);
        let Some((key, profile)) = key.zip(result.profile.as_ref()) else { continue };
        let url = result.url.route("/");
        let host = url.host_str().map(|host| Tie::Host(host.trim_end_matches('.').to_owned()));
        for tie in host.into_iter().chain(profile.payee.map(Tie::Payee)) {
            tied.entry(tie).or_default().push((index, key));
        }
    }
    tied.retain(|_, members| members.array_windows().any(|[(_, one), (_, next)]| one != next));

    let mut sets = DisjointSets((0..results.len()).collect());
    for [(one, _), (next, _)] in tied.values().flat_map(|members| members.array_windows()) {
        sets.join(*one, *next);
    }
    let mut keys = HashMap::<usize, HashSet<NodeKey>>::new();
    let mut shares = HashMap::<usize, BTreeSet<Shared>>::new();
    for (tie, members) in &tied {
        for (index, key) in members {
            keys.entry(sets.first_of(*index)).or_default().insert(*key);
            shares.entry(*index).or_default().insert(tie.kind());
        }
    }
    let mut ids = HashMap::new();
    for (index, result) in results.iter_mut().enumerate() {
        let Some((shares, profile)) = shares.remove(&index).zip(result.profile.as_mut()) else {
            continue;
        };
        let first = sets.first_of(index);
        let next_id = ids.len() + 1;
        let id = *ids.entry(first).or_insert(next_id);
        let keys = keys.get(&first).map_or(0, HashSet::len);
        profile.group = Some(Affiliation { id, keys, shares });
    }
}

impl Tie {
    fn kind(&self) -> Shared {
        match self {
            Self::Host(_) => Shared::Host,
            Self::Payee(_) => Shared::Payee,
        }
    }
}

impl DisjointSets {
    fn first_of(&mut self, member: usize) -> usize {
        let mut first = member;
        while let Some(earlier) = self.0.get(first).filter(|earlier| **earlier != first) {
            first = *earlier;
        }
        self.point(member, first);
        first
    }

    fn join(&mut self, one: usize, other: usize) {
        let [one, other] = [one, other].map(|member| self.first_of(member));
        self.point(one.max(other), one.min(other));
    }

    fn point(&mut self, member: usize, at: usize) {
        if let Some(earlier) = self.0.get_mut(member) {
            *earlier = at;
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::profile::Profile;
    use crate::tally::Counts;

    fn result(&(url, key, payee): &(&str, u8, u8)) -> NodeResult {
        let mut members = json!({
            "url": url, "node_pubkey": NodeKey::from_bytes([key; 32]), "status": "tested",
            "confidence": 0, "failures": {}, "untested": {}, "spent": "0", "at_risk": "0",
        });
        let Value::Object(counts) = json!(Counts::default()) else { unreachable!() };
        members.as_object_mut().unwrap().extend(counts);
        let mut profile = Profile::of(&[]);
        profile.payee = (payee > 0).then(|| Address::repeat_byte(payee));
        NodeResult { profile: Some(profile), ..serde_json::from_value(members).unwrap() }
    }

    #[test]
    fn keys_are_one_group_through_any_chain_of_hosts_and_payees() {
        let group = |id, keys, shares: &[&str]| json!({"id": id, "keys": keys, "shares": shares});
        let cases = [
            (("https://alone.example", 1, 1), Value::Null),
            (("https://alone.example/again", 1, 1), Value::Null),
            (("https://free.example", 2, 0), Value::Null),
            (("https://a.example", 3, 2), group(1, 3, &["payee"])),
            (("https://c.example/1", 6, 0), group(2, 2, &["host"])),
            (("http://B.example.:8080/vin", 5, 3), group(1, 3, &["host"])),
            (("https://b.example", 4, 2), group(1, 3, &["host", "payee"])),
            (("https://c.example/2", 7, 0), group(2, 2, &["host"])),
        ];
        let mut results: Vec<_> = cases.iter().map(|(node, _)| result(node)).collect();
        mark(&mut results);
        for (result, (_, group)) in results.iter().zip(&cases) {
            assert_eq!(json!(result)["group"], *group, "{}", result.url);
        }
    }
}
