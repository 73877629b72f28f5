//! `--burst`: many calls at once.

use std::collections::HashSet;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde_json::{Value, json};
use tokio::sync::Notify;
use vin_tests::binaries::Ran;
use vin_tests::facilitator::FacilitatorDouble;
use vin_tests::facilitator::market::{Layout, Market};
use vin_tests::swarm::{Orchestrator, Swarm, solve};
use vin_tests::upstream::{Act, Piece, Upstream};

use crate::{causes, solver};

#[test]
fn a_burst_is_so_many_new_questions_at_once() {
    let upstream = Upstream::start();
    let questions = Arc::<Mutex<HashSet<String>>>::default();
    let (seen, waiting) = (questions.clone(), Mutex::new(Vec::new()));
    // After the one task, no call is answered until all eight have come.
    upstream.script(move |prompt| {
        let signal = Arc::new(Notify::new());
        let (mut seen, mut waiting) = (seen.lock().unwrap(), waiting.lock().unwrap());
        seen.insert(prompt.to_owned());
        waiting.push(signal.clone());
        if matches!(seen.len(), 1 | 9) {
            waiting.drain(..).for_each(|signal| signal.notify_one());
        }
        let answer = Piece::text(&solve(prompt).unwrap());
        Act::Stream(vec![Piece::Await(signal), answer, Piece::end("stop")])
    });
    let node = upstream.node().start();
    let flags = ["--tasks", "1", "--burst", "8", "--concurrency", "1"];
    let round = Orchestrator::fresh().round(&[&node.url], &flags);
    let (result, burst) = (&round.nodes[0], &round.nodes[0]["burst"]);
    assert_eq!([&burst["calls"], &burst["sent"], &burst["passed"]], [8, 8, 8]);
    assert_eq!([&result["sent"], &round.score["challenges"]["sent"]], [1, 1]);
    let seconds = burst["elapsed_us"].as_f64().unwrap() / 1e6;
    for (rate, count) in [("answers_per_second", 8.0), ("tokens_per_second", 24.0)] {
        assert!((burst[rate].as_f64().unwrap() - count / seconds).abs() < 0.001, "{burst}");
    }
    assert!(round.ran.stdout.contains("8/8, "));
    assert!(std::fs::read_to_string(round.dir.join("report.html")).unwrap().contains("8 at once"));
}

#[test]
fn of_two_nodes_that_pass_alike_the_one_that_bears_the_burst_ranks_first() {
    let (narrow, wide) = (Upstream::start(), Upstream::start());
    let calls = AtomicUsize::new(0);
    narrow.script(move |prompt| match calls.fetch_add(1, Ordering::SeqCst) {
        0..3 => Act::Say(solve(prompt).unwrap()),
        _ => Act::Raw(500, "no slot".to_owned()),
    });
    wide.script(|prompt| Act::Say(solve(prompt).unwrap()).after(Duration::from_millis(100)));
    let (narrow, wide) = (narrow.node().start(), wide.node().start());
    let round =
        Orchestrator::fresh().round(&[&narrow.url, &wide.url], &["--tasks", "2", "--burst", "4"]);
    assert_eq!(round.nodes[0]["url"], wide.url);
    assert_eq!(causes(&round.nodes[1]["burst"], "failures"), [("refused", 3)]);
    assert_eq!(causes(&round.nodes[1], "failures"), []);
    assert!(round.ran.stdout.contains("burst: 3 × refused"));
}

#[test]
fn a_burst_is_paid_from_what_the_tasks_leave_and_a_part_of_one_has_no_figures() {
    let (double, upstream) = (FacilitatorDouble::start(), solver());
    let nodes = [(); 2].map(|()| upstream.node().flags(double.node_flags()).start());
    let flags = ["--tasks", "2", "--burst", "3", "--budget", "0.008", "--concurrency", "1"];
    let round = Orchestrator::fresh().round(&[&nodes[0].url, &nodes[1].url], &flags);
    assert_eq!(round.score["challenges"]["passed"], 4);
    assert_eq!(round.score["spending"]["spent"], "8000");
    assert_eq!(double.charges().len(), 8);
    let [whole, part] = nodes.each_ref().map(|node| &round.node(&node.url)["burst"]);
    assert!(whole["answers_per_second"].is_number());
    assert_eq!(causes(part, "untested"), [("no_budget", 2)]);
    assert_eq!([&part["answers_per_second"], &part["tokens_per_second"]], [&Value::Null; 2]);
}

#[test]
fn a_burst_is_paid_whatever_the_preferred_scheme() {
    let market = Market::metered(Layout::Single, &[]);
    market.upstream.script(|prompt| Act::Say(solve(prompt).unwrap()));
    for scheme in ["upto", "batch-settlement"] {
        let flags = ["--tasks", "1", "--burst", "4", "--budget", "1", "--pay-scheme", scheme];
        let round = Orchestrator::fresh().round(&[&market.nodes[0].url], &flags);
        assert_eq!(round.nodes[0]["burst"]["passed"], 4);
        assert_eq!(round.nodes[0]["at_risk"], "0");
    }
}

#[test]
fn only_a_keys_holder_that_passed_a_task_gets_a_burst_and_never_of_written_tasks() {
    let (swarm, orchestrator) = (Swarm::start(), Orchestrator::fresh());
    let inputs = json!({"challenge": "Tom is a baker. Ann is a pilot. Who is the baker?"});
    let task = json!({"task_id": "t", "action_type": "generic", "policy_id": "G0_GENERIC_V1", "inputs": inputs, "expected": "Tom"});
    let mut own = json!({"schema": "posw.round.v0", "tasks": [task]});
    orchestrator.write("own.json", &own);
    let urls = swarm.urls(&["honest", "honest-2~honest", "forger", "constant"]);
    let flags = ["--round", "own.json", "--burst", "3"];
    let round = orchestrator.round(&urls, &flags);
    let passed: Vec<_> =
        urls.iter().map(|url| round.node(url)["burst"]["passed"].as_u64()).collect();
    assert_eq!(passed, [Some(3), None, None, None]);
    let evidence = std::fs::read_to_string(round.dir.join("evidence.jsonl")).unwrap();
    assert_eq!(evidence.matches("Tom is a baker").count(), 3);

    own["tasks"][0]["task_id"] = json!("burst-2");
    orchestrator.write("own.json", &own);
    let clash = Ran::of(orchestrator.command("round").args(&urls).args(flags));
    assert!(clash.stderr.contains("another task_id"), "{clash:?}");
}
