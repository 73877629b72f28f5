//! What a round says of a node beside its score: model, price, speed and group.

use std::fs::read_to_string;

use serde_json::{Value, json};
use vin_tests::binaries::vin_verify;
use vin_tests::facilitator::{FacilitatorDouble, PAY_TO};
use vin_tests::swarm::{Orchestrator, Round, Swarm, solve};
use vin_tests::upstream::Act;

use crate::solver;

fn evidence(round: &Round) -> Vec<Value> {
    let text = read_to_string(round.dir.join("evidence.jsonl")).unwrap();
    let lines = text.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    lines.filter(|line| line["task_id"].is_string()).collect()
}

fn page(round: &Round) -> String {
    read_to_string(round.dir.join("report.html")).unwrap()
}

/// The rate of so many tokens in the time that a round's one answer took.
fn assert_rate(result: &Value, tokens: f64) {
    let seconds = result["latency_p50_us"].as_f64().unwrap() / 1e6;
    let rate = result["tokens_per_second"].as_f64().unwrap();
    assert!((rate - tokens / seconds).abs() < 0.001, "{result}");
}

#[test]
fn a_real_node_is_reported_with_its_model_price_and_speed() {
    let (double, upstream) = (FacilitatorDouble::start(), solver());
    let free = upstream.node().start();
    let paid = upstream.node().flags(double.node_flags()).start();
    let round =
        Orchestrator::fresh().round(&[&free.url, &paid.url], &["--tasks", "1", "--budget", "1"]);
    for result in &round.nodes {
        assert_eq!(result["model"], "test-model-2026");
        assert_eq!(result["model_varies"], false);
        assert_rate(result, 3.0);
    }
    let (free, paid) = (round.node(&free.url), round.node(&paid.url));
    assert!(
        free["first_token_p50_us"].as_u64().unwrap() <= free["latency_p50_us"].as_u64().unwrap()
    );
    // Under `exact` the text waits for the settlement, so no first token can be seen.
    assert_eq!(paid["first_token_p50_us"], Value::Null);
    assert_eq!([&free["price"], &paid["price"]], [&Value::Null, &json!("1000")]);
    for line in evidence(&round) {
        let flags = ["--require", "provenance", "--require", "prompt"];
        assert_eq!(vin_verify(&line, &flags)["valid"], true);
    }
    for shown in [&round.ran.stdout, &page(&round)] {
        for text in ["test-model-2026", "free", "0.001", "irst token", "okens"] {
            assert!(shown.contains(text), "{text} is not in {shown}");
        }
    }
}

#[test]
fn reasoning_is_a_first_token() {
    let upstream = solver();
    upstream.script(|prompt| {
        Act::Answer(json!({"reasoning": " Let me see.", "content": solve(prompt)}), "stop")
    });
    let node = upstream.node().start();
    let round = Orchestrator::fresh().round(&[&node.url], &["--tasks", "1"]);
    let first = &evidence(&round)[0]["observed"]["first_words"];
    assert_eq!(first["text"], "Let");
    assert_eq!(round.nodes[0]["first_token_p50_us"], first["after_us"]);
}

#[test]
fn a_node_cannot_make_up_its_speed() {
    let swarm = Swarm::start();
    let urls = swarm.urls(&["boastful", "teaser", "honest"]);
    let round = Orchestrator::fresh().round(&urls, &["--tasks", "1"]);
    let [boastful, teaser, silent] = [0, 1, 2].map(|place| round.node(&urls[place]));
    // A locker's number has five digits.
    assert_rate(boastful, 6.0);
    assert_eq!(teaser["passed"], 1);
    assert_eq!(teaser["first_token_p50_us"], Value::Null);
    assert_eq!(silent["tokens_per_second"], Value::Null);
}

#[test]
fn a_model_is_bounded_escaped_and_only_what_the_key_signed() {
    let swarm = Swarm::start();
    let urls = swarm.urls(&["shifty", "hostile", "forger", "relay"]);
    let round = Orchestrator::fresh().round(&urls, &[]);
    let [shifty, hostile, forger, relay] = [0, 1, 2, 3].map(|place| round.node(&urls[place]));
    assert_eq!(shifty["model"], "m".repeat(100) + "…");
    assert_eq!([&shifty["model_varies"], &hostile["model_varies"]], [true, false]);
    assert!(!hostile["model"].as_str().unwrap().contains(['\u{1b}', '\u{202e}']));
    assert_eq!([&forger["model"], &relay["model"]], [&Value::Null; 2]);
    assert!(round.ran.stdout.contains("(varies) mmm"));
    assert!(page(&round).contains("its model varies"));
    assert!(page(&round).contains("model <bdi>&lt;"));
}

#[test]
fn keys_that_share_a_payee_or_a_host_are_one_group_and_keep_their_ranks() {
    let (double, upstream) = (FacilitatorDouble::start(), solver());
    let paid = [(); 2].map(|()| upstream.node().flags(double.node_flags()).start());
    let swarm = Swarm::start();
    let by_name = |url: &str| url.replace("127.0.0.1", "localhost");
    let urls = [paid[0].url.clone(), by_name(&paid[1].url), swarm.url("echo")];
    let round = Orchestrator::fresh().round(&urls, &["--tasks", "1", "--budget", "1"]);
    let groups = urls.each_ref().map(|url| round.node(url)["group"].clone());
    let group = |shares: &[&str]| json!({"id": 1, "keys": 3, "shares": shares});
    assert_eq!(groups, [group(&["host", "payee"]), group(&["payee"]), group(&["host"])]);
    assert!(round.node(&urls[0])["payee"].as_str().unwrap().eq_ignore_ascii_case(PAY_TO));
    assert_eq!(round.node(&urls[2])["rank"], 3);
    assert!(round.ran.stdout.contains("1 (3 keys; host, payee)"));
    assert!(page(&round).contains("group 1 (3 keys; host, payee)"));

    // A payee is known without paying, and one key at two URLs is no group.
    let unpaid = Orchestrator::fresh().round(&urls[..2], &[]);
    assert_eq!(unpaid.nodes[0]["group"], json!({"id": 1, "keys": 2, "shares": ["payee"]}));
    let alone = Orchestrator::fresh().round(&swarm.urls(&["honest", "honest-2~honest"]), &[]);
    assert!(alone.nodes.iter().all(|result| result["group"].is_null()));
}
