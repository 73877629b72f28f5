//! Answers a challenge from its text alone, sharing no code with the orchestrator.

use std::collections::HashMap;

use serde_json::Value;

pub fn solve(challenge: &str) -> Option<String> {
    let text = challenge.split_once('?')?.0.replace("Mr. ", "Mr ");
    let sentences: Vec<Vec<&str>> =
        text.split(". ").map(|sentence| sentence.split(' ').collect()).collect();
    let (question, facts) = sentences.split_last()?;
    let word = |beside: &str, at: usize| {
        facts.iter().find(|fact| fact.contains(&beside))?.get(at).copied()
    };
    let answer = match question.as_slice() {
        ["Where", "is", "the", thing] => word(thing, 5),
        ["Who", "is", "the", trade] => word(trade, 0),
        ["Where", "does", "the", trade, "live"] => word(trade, 4),
        ["Which", "person", ..] => word("arrived", 1),
        ["Which", "city", ..] => word("rained", 3),
        ["What", "amount", ..] => word("ticket", 3),
        ["Who", "has", "the", thing, ..] => {
            let swap = |holder, fact: &[_]| match fact {
                ["Then", one, "and", other, ..] | ["Then", other, "and", one, ..]
                    if *one == holder =>
                {
                    *other
                }
                _ => holder,
            };
            Some(facts.iter().map(Vec::as_slice).fold(word(thing, 0)?, swap))
        }
        ["Who", "finished", place, ..] => {
            let pairs = facts
                .iter()
                .map(|it| if it[2] == "before" { (it[0], it[3]) } else { (it[3], it[0]) });
            let next: HashMap<&str, &str> = pairs.collect();
            let winner =
                next.keys().copied().find(|name| !next.values().any(|behind| behind == name));
            let index =
                ["first", "second", "third", "fourth"].iter().position(|known| known == place)?;
            std::iter::successors(winner, |name| next.get(name).copied()).nth(index)
        }
        ["How", "many", ..] => {
            let numbers: Vec<u64> = text.split(' ').filter_map(|word| word.parse().ok()).collect();
            let [start, crates, each, sold] = numbers.try_into().ok()?;
            return Some((start + crates * each - sold).to_string());
        }
        _ => None,
    };
    answer.map(str::to_owned)
}

/// A request's question, under either policy that a round uses.
pub(super) fn question(request: &Value) -> Option<&str> {
    let inputs = &request["inputs"];
    inputs["messages"][0]["content"].as_str().or(inputs["challenge"].as_str())
}
