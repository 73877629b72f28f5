//! Who passes a round, and who is named for what.

use std::process::Command;

use serde_json::json;
use vin_support::now;
use vin_tests::binaries::{Ran, binary_path, checkout, vin_verify};
use vin_tests::dstack::{Agent, Forgery};
use vin_tests::node::Node;
use vin_tests::swarm::{Orchestrator, Swarm, dead_port, key, solve};
use vin_tests::upstream::{Act, Upstream};

use crate::causes;

const CHEATS: [(&str, &str); 9] = [
    ("echo", "echo"),
    ("constant", "constant_answer"),
    ("forger", "forged_signature"),
    ("relay", "relayed"),
    ("replay", "replayed_receipt"),
    ("backdated", "outside_round"),
    ("endless", "endless_reply"),
    ("redirect", "refused"),
    ("garbage", "malformed_reply"),
];

/// Runs a round over these nodes, every cheat, a dead port, and ten URLs with one key.
fn round_among_cheats(honest: &[String], tasks: u64) -> vin_tests::swarm::Round {
    let (swarm, (dead, _socket)) = (Swarm::start(), dead_port());
    let mut cheats = CHEATS.map(|(kind, cause)| (swarm.url(kind), cause)).to_vec();
    cheats.push((dead, "unreachable"));
    let aliases = (0..10).map(|number| swarm.url(&format!("honest-{number}~one")));
    let urls: Vec<_> =
        honest.iter().chain(cheats.iter().map(|(url, _)| url)).cloned().chain(aliases).collect();
    let round =
        Orchestrator::fresh().round(&urls, &["--tasks", &tasks.to_string(), "--timeout", "120"]);
    for (url, cause) in &cheats {
        assert_eq!(
            (&round.node(url)["passed"], causes(round.node(url), "failures")),
            (&json!(0), vec![(*cause, tasks)])
        );
        assert!(round.ran.stdout.contains(cause));
    }
    let nodes = (honest.len() + cheats.len() + 1) as u64;
    assert_eq!(
        [&round.score["nodes_tested"], &round.score["challenges"]["sent"]],
        [nodes, nodes * tasks]
    );
    assert_eq!(round.nodes.iter().filter(|node| node["status"] == "duplicate").count(), 9);
    round
}

#[test]
fn cheats_pass_nothing_and_are_named() {
    let upstream = Upstream::start();
    upstream.script(|prompt| {
        Act::Say(format!("Certainly! From the text, that would be {}.", solve(prompt).unwrap()))
    });
    let node = upstream.node().start();
    let round = round_among_cheats(std::slice::from_ref(&node.url), 5);
    let result = round.node(&node.url);
    assert_eq!(
        [&result["passed"], &result["confidence"], &result["node_pubkey"]],
        [&json!(5), &json!(0.5655), &json!(node.key)]
    );
    // Of 12 nodes, 9 answer; of those, 4 have valid receipts; of those, 2 are right.
    let rates = ["completion_rate", "receipt_valid_rate", "answer_correct_rate"]
        .map(|it| &round.score["signals"][it]);
    assert_eq!(rates, [0.75, 0.4444, 0.5]);
    assert_eq!(vin_verify(&round.score, &[])["valid"], true);
}

#[test]
#[ignore = "needs the embedded model's weights and Node.js"]
fn three_real_nodes_pass_the_default_tier_among_cheats() {
    let nodes = [(); 3].map(|()| Node::setup().start());
    let round = round_among_cheats(&nodes.each_ref().map(|node| node.url.clone()), 40);
    let passed: u64 =
        nodes.iter().map(|node| round.node(&node.url)["passed"].as_u64().unwrap()).sum();
    println!("{}", round.ran.stdout);
    assert!(passed >= 108, "{passed} of 120");
    assert_eq!(vin_verify(&round.score, &[])["valid"], true);
    Ran::of(
        Command::new("node")
            .arg(checkout().join("examples/js/verify.mjs"))
            .arg(round.dir.join("score.json")),
    )
    .ok();
}

#[test]
fn every_question_of_both_tiers_has_the_answer_that_its_text_gives() {
    let swarm = Swarm::start();
    for tier in ["basic", "hard"] {
        let urls = swarm.urls(&["honest", "verbose", "echo", "constant"]);
        let round = Orchestrator::fresh().round(&urls, &["--tier", tier, "--tasks", "60"]);
        assert_eq!(
            urls.iter().map(|url| &round.node(url)["passed"]).collect::<Vec<_>>(),
            [60, 60, 0, 0],
            "{tier}"
        );
    }
}

#[test]
fn a_claim_to_a_key_neither_blames_nor_displaces_its_holder() {
    let (swarm, orchestrator) = (Swarm::start(), Orchestrator::fresh());
    let urls =
        swarm.urls(&["forger~honest", "relay~honest", "replay~honest", "rude~honest", "honest"]);
    let (round, holder) = (orchestrator.round(&urls, &[]), key("honest").public().to_string());
    for impostor in &urls[..4] {
        assert!(round.node(impostor)["node_pubkey"].is_null());
        assert!(round.node(impostor)["claimed_pubkey"] == holder);
    }
    let proof = Ran::of(orchestrator.command("proof").arg(&round.dir).arg(&holder)).ok().json();
    assert!(proof["result"]["url"] == urls[4]);
    assert!(proof["result"]["passed"] == 5);
    assert!(round.score["nodes_tested"] == 1);

    // A pin is the challenger's word on who answers for a key, whatever the order.
    let pinned =
        orchestrator.round(&[swarm.url("honest-2~honest"), format!("{},{holder}", urls[3])], &[]);
    assert!(pinned.node(&urls[3])["node_pubkey"] == holder);
    assert!(pinned.score["challenges"]["passed"] == 0);
}

#[test]
fn a_proxy_that_drops_answers_does_not_lower_the_keys_score() {
    let (swarm, orchestrator) = (Swarm::start(), Orchestrator::fresh());
    let holders = |names: &[&str]| {
        let round = orchestrator.round(&swarm.urls(names), &[]);
        assert_eq!(round.score["nodes_tested"], 1);
        let holds = |url: &String| !round.node(url)["node_pubkey"].is_null();
        swarm.urls(names).iter().map(holds).collect::<Vec<_>>()
    };
    assert_eq!(holders(&["dropper~one", "honest~one", "honest-2~one"]), [false, true, false]);
    assert_eq!(holders(&["dropper~one", "dropper-2~one", "rude~one"]), [true, false, false]);
    // Wrong answers under the key's own signature earn no second try.
    assert_eq!(holders(&["echo~one", "honest~one"]), [true, false]);
}

#[test]
fn a_round_that_tested_nothing_shows_no_figure_as_measured() {
    let (swarm, orchestrator) = (Swarm::start(), Orchestrator::fresh());
    let round = orchestrator.round(&[swarm.url("greedy")], &[]);
    assert_eq!(round.ran.stdout.matches("not measured").count(), 2);
    assert!(!std::fs::read_to_string(round.dir.join("report.html")).unwrap().contains("<b>0.0%"));
    let proof =
        Ran::of(orchestrator.command("proof").arg(&round.dir).arg(swarm.url("greedy"))).ok().json();
    assert!(vin_verify(&proof, &[]).to_string().contains("was not tested"));
}

#[test]
fn a_file_in_place_of_a_folder_or_a_url_is_understood() {
    let (swarm, orchestrator) = (Swarm::start(), Orchestrator::fresh());
    let round = orchestrator.round(&[swarm.url("honest")], &[]);
    orchestrator.audit(&round.dir.join("score.json"), &[]).ok();
    // Any other file would seem to have been audited.
    let other = round.dir.join("other.json");
    std::fs::write(&other, "{}").unwrap();
    assert!(orchestrator.audit(&other, &[]).stderr.contains("give the folder"));
    assert!(Ran::of(orchestrator.command("round").arg(&other)).stderr.contains("with --nodes"));
}

#[test]
fn a_huge_price_is_shown_and_a_selective_one_fails() {
    let swarm = Swarm::start();
    let round = Orchestrator::fresh().round(&swarm.urls(&["greedy", "dodger"]), &["--budget", "1"]);
    let (greedy, dodger) = (round.node(&swarm.url("greedy")), round.node(&swarm.url("dodger")));
    assert_eq!(
        (causes(greedy, "untested"), causes(greedy, "failures")),
        (vec![("overpriced", 5)], vec![])
    );
    assert!(greedy["rank"].is_null());
    assert!(greedy["price"] == "1000000000");
    assert!(round.score["nodes_untested"] == 1);
    assert!(round.ran.stdout.contains("it asks 1000, and --max-price is 0.01"));
    // It names no price until it has seen a question.
    assert_eq!(causes(dodger, "failures"), [("price_dodge", 2)]);
    assert_eq!(dodger["sent"], 5);
}

#[test]
fn a_challengers_own_round_is_graded_and_ends_when_it_expires() {
    let (swarm, orchestrator) = (Swarm::start(), Orchestrator::fresh());
    let task = |id, expected| {
        let inputs = json!({"challenge": "Tom is a baker. Ann is a pilot. Who is the baker?"});
        json!({"task_id": id, "action_type": "generic", "policy_id": "G0_GENERIC_V1", "inputs": inputs, "expected": expected})
    };
    let tasks = [task("right", json!("Tom")), task("ungraded", json!(null))];
    let mut own = json!({"schema": "posw.round.v0", "round_id": "../mine", "tasks": tasks});
    orchestrator.write("own.json", &own);
    let round = orchestrator.round(&swarm.urls(&["honest", "constant"]), &["--round", "own.json"]);
    assert_eq!(round.score["round_id"], "../mine");
    assert_eq!(
        ["passed", "answers_graded", "answers_correct"].map(|it| &round.score["challenges"][it]),
        [3, 2, 1]
    );

    own["expires_at"] = json!(now() + 6);
    orchestrator.write("own.json", &own);
    let silent = format!("{},{}", swarm.url("silent"), key("silent").public());
    let result =
        &orchestrator.round(&[&silent], &["--round", "own.json", "--timeout", "600"]).nodes[0];
    assert_eq!(
        (causes(result, "failures"), causes(result, "untested")),
        (vec![("timeout", 1)], vec![("round_over", 1)])
    );
    let late = Ran::of(orchestrator.command("round").args([&silent, "--round", "own.json"]));
    assert!(late.code == Some(2), "{late:?}");
    assert!(late.stderr.contains("own.json: the round expired"), "{late:?}");
}

#[test]
fn a_swarm_larger_than_the_open_file_limit_is_tested_whole() {
    let (swarm, orchestrator) =
        (Swarm::with_delay(std::time::Duration::from_millis(20)), Orchestrator::fresh());
    let mut shell = Command::new("sh");
    shell.args(["-c", "ulimit -n 64 && exec \"$@\"", "sh"]).arg(binary_path("posw-orchestrator"));
    shell.args(["round", "--json", "--tasks", "1", "--data-dir"]).arg(orchestrator.home());
    let score = Ran::of(shell.args((0..320).map(|number| swarm.url(&format!("honest-{number}")))))
        .ok()
        .json();
    assert_eq!(score["challenges"]["passed"], 320);
}

#[test]
fn attestation_is_required_in_the_round_or_by_the_auditor() {
    let (upstream, agent, orchestrator) =
        (Upstream::start(), Agent::start("app", Forgery::Edited), Orchestrator::fresh());
    upstream.script(|prompt| Act::Say(solve(prompt).unwrap()));
    let (plain, forged) = (upstream.node().start(), upstream.node().flags(agent.flags()).start());
    orchestrator.write("trust.toml", "schema = 'vin.trust.v0'");
    let (urls, strict) = (
        [&plain.url, &forged.url],
        ["--trust", "trust.toml", "--require-attestation", "--tasks", "1"],
    );
    let passed = |round: &vin_tests::swarm::Round| {
        urls.map(|url| round.node(url)["passed"].as_u64().unwrap())
    };

    let lax = orchestrator.round(&urls, &["--tasks", "1"]);
    assert_eq!(passed(&lax), [1, 1]);
    assert_eq!(orchestrator.audit(&lax.dir, &strict[..3]).json()["reason"], "results_mismatch");
    // A burst is due only to a node whose receipts count, yet the round left no task out.
    let with_burst = orchestrator.round(&urls, &["--tasks", "1", "--burst", "2"]);
    for flags in [&strict[..3], &strict[2..3]] {
        let verdict = orchestrator.audit(&with_burst.dir, flags).json();
        assert_eq!(verdict["reason"], "results_mismatch");
        assert_eq!(verdict["checks"]["challenges"], "pass");
        assert!(verdict["detail"].as_str().unwrap().contains("under its own attestation rules"));
    }
    std::fs::write(with_burst.dir.join("nodes.json"), "[]").unwrap();
    let changed = orchestrator.audit(&with_burst.dir, &strict[..3]).json();
    assert!(changed["detail"].as_str().unwrap().starts_with("nodes.json: it has 0 results"));
    assert_eq!(
        passed(&orchestrator.round(&urls, &["--trust", "trust.toml", "--tasks", "1"])),
        [1, 0]
    );
    let required = orchestrator.round(&urls, &strict);
    assert!(
        required.nodes.iter().all(|node| causes(node, "failures") == [("attestation_invalid", 1)])
    );
}
