//! The room that an answer has, and what becomes of one that is cut off.

use serde_json::{Value, json};
use vin_tests::facilitator::market::{Layout, Market};
use vin_tests::swarm::{Front, Move, Orchestrator, Swarm, refusal, solve};
use vin_tests::upstream::{Act, Upstream};

use crate::causes;

const HARD: [&str; 4] = ["--tier", "hard", "--tasks", "3"];

/// Works for so many characters before it answers, and stops at `max_tokens` of four characters each.
fn think(upstream: &Upstream, chars: usize, tags: Option<(&'static str, &'static str)>) {
    upstream.script_by_body(move |body| {
        let question = body["messages"][0]["content"].as_str().unwrap();
        let working: String = question.chars().cycle().take(chars).collect();
        let answer = format!("Answer: {}", solve(question).unwrap());
        let room = body["max_tokens"].as_u64().map_or(usize::MAX, |tokens| tokens as usize * 4);
        let is_cut = room < chars;
        let working = &working[..room.min(chars)];
        let message = match (tags, is_cut) {
            (Some((open, _)), true) => json!({"content": format!("{open}{working}")}),
            (Some((open, close)), _) => {
                json!({"content": format!("{open}{working}{close}\n{answer}")})
            }
            (None, true) => json!({"reasoning": working, "content": ""}),
            (None, _) => json!({"reasoning": working, "content": answer}),
        };
        Act::Answer(message, if is_cut { "length" } else { "stop" })
    });
}

/// Reasoning in a member of its own, and in the text.
const FORMS: [Option<(&str, &str)>; 2] = [None, Some(("<think>", "</think>"))];

#[test]
fn long_reasoning_has_room() {
    let upstream = Upstream::start();
    let node = upstream.node().start();
    for tags in FORMS {
        for chars in [2_400, 20_000] {
            think(&upstream, chars, tags);
            let round = Orchestrator::fresh().round(&[&node.url], &HARD);
            assert_eq!(round.nodes[0]["passed"], 3, "{tags:?}: {}", round.ran.stdout);
        }
    }
}

#[test]
fn an_answer_that_is_cut_off_is_named_so() {
    let upstream = Upstream::start();
    let node = upstream.node().flags(["--max-tokens", "512"]).start();
    for tags in FORMS {
        think(&upstream, 2_400, tags);
        let round = Orchestrator::fresh().round(&[&node.url], &HARD);
        assert_eq!(causes(&round.nodes[0], "failures"), [("cut_off", 3)], "{tags:?}");
    }
}

#[test]
fn a_cut_text_that_ends_on_the_right_name_passes_only_under_the_tasks_own_limit() {
    let (upstream, orchestrator) = (Upstream::start(), Orchestrator::fresh());
    upstream.script(|prompt| Act::Answer(json!({"content": solve(prompt)}), "length"));
    let node = upstream.node().start();
    let task = |id, llm: Value| json!({"task_id": id, "action_type": "generic", "policy_id": "C0_CHAT_V1", "inputs": {}, "family": "trade.v1", "llm": llm});
    let tasks = [task("open", json!({})), task("short", json!({"params": {"max_tokens": 3}}))];
    orchestrator.write("own.json", json!({"schema": "posw.round.v0", "tasks": tasks}));
    let round = orchestrator.round(&[&node.url], &["--round", "own.json"]);
    assert_eq!(causes(&round.nodes[0], "failures"), [("cut_off", 1)]);
    assert_eq!(round.nodes[0]["passed"], 1);
}

#[test]
fn a_node_with_an_output_price_gets_the_room_that_the_cap_pays_for() {
    let market = Market::metered(Layout::Single, &[]);
    think(&market.upstream, 2_400, None);
    let round = |max_price| {
        let flags = [&HARD[..], &["--budget", "1", "--max-price", max_price]].concat();
        Orchestrator::fresh().round(&[&market.nodes[0].url], &flags).nodes.remove(0)
    };
    let room = || market.upstream.last_call().1["max_tokens"].as_u64().unwrap();
    assert_eq!(round("1")["passed"], 3);
    assert_eq!(room(), 1_024);
    assert_eq!(round("0.01")["passed"], 3);
    assert!((850..900).contains(&room()), "{}", room());
    assert_eq!(causes(&round("0.007"), "failures"), [("cut_off", 3)]);
    assert_eq!(causes(&round("0.006"), "untested"), [("overpriced", 3)]);
}

#[test]
fn a_node_without_the_chat_policy_is_asked_under_the_protocols_own() {
    let (swarm, market) = (Swarm::start(), Market::metered(Layout::Single, &[]));
    market.upstream.script(|prompt| Act::Say(solve(prompt).unwrap()));
    let paid =
        Front::before(&market.nodes[0], |call| match call.body["policy_id"] == "C0_CHAT_V1" {
            true => Move::Answer(refusal(403, "policy_not_supported")),
            false => Move::Forward,
        });
    let urls = [swarm.url("elder"), paid.url()];
    let round = Orchestrator::fresh().round(&urls, &["--budget", "1", "--burst", "2"]);
    for result in &round.nodes {
        assert_eq!([&result["passed"], &result["burst"]["passed"]], [5, 2]);
    }
    assert!(paid.calls().iter().all(|call| call.is_paid == call.question.is_some()));
}
