//! What an audit and a result proof accept and refuse.

use std::fs::{read_to_string, write};

use serde_json::{Value, json};
use vin_core::posw::Score;
use vin_core::{Digest, SecretKey};
use vin_tests::binaries::{Ran, vin_verify};
use vin_tests::swarm::{Orchestrator, Round, Swarm, key};

struct Case {
    orchestrator: Orchestrator,
    round: Round,
}

impl Case {
    fn new() -> Self {
        let (swarm, orchestrator) = (Swarm::start(), Orchestrator::fresh());
        let urls = swarm.urls(&["honest", "echo", "forger"]);
        let round = orchestrator.round(&urls, &["--tasks", "2", "--burst", "2"]);
        Self { orchestrator, round }
    }

    fn text(&self, file: &str) -> String {
        read_to_string(self.round.dir.join(file)).unwrap()
    }

    fn evidence(&self) -> Vec<Value> {
        self.text("evidence.jsonl")
            .lines()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect()
    }

    /// The reason for which the audit refuses the round with these files replaced.
    #[track_caller]
    fn refusal(&self, files: &[(&str, String)]) -> String {
        let originals: Vec<_> = files.iter().map(|(file, _)| (*file, self.text(file))).collect();
        let put = |(file, text): &(&str, String)| write(self.round.dir.join(file), text).unwrap();
        files.iter().for_each(put);
        let ran = self.orchestrator.audit(&self.round.dir, &[]);
        originals.iter().for_each(put);
        assert_eq!(ran.code, Some(1), "{ran:?}");
        ran.json()["reason"].as_str().unwrap().to_owned()
    }

    /// What the orchestrator itself could sign.
    fn signed(&self, mut score: Value) -> (&'static str, String) {
        let key =
            SecretKey::load(&self.orchestrator.home().join("data/orchestrator.key"), None).unwrap();
        (
            "score.json",
            json!(Score::sign(std::mem::take(score.as_object_mut().unwrap()), &key).unwrap())
                .to_string(),
        )
    }
}

fn joined(lines: &[Value]) -> (&'static str, String) {
    ("evidence.jsonl", lines.iter().map(|line| format!("{line}\n")).collect())
}

/// A copy for each number in a value, with that number raised by one.
fn with_each_number_changed(value: &Value) -> Vec<Value> {
    let children: Vec<(String, &Value)> = match value {
        Value::Number(number) => return vec![json!(number.as_f64().unwrap() as u64 + 1)],
        Value::Object(members) => {
            members.iter().map(|(key, child)| (format!("/{key}"), child)).collect()
        }
        _ => Vec::new(),
    };
    let copies = children.iter().flat_map(|(at, child)| {
        with_each_number_changed(child).into_iter().map(move |changed| {
            let mut copy = value.clone();
            *copy.pointer_mut(at).unwrap() = changed;
            copy
        })
    });
    copies.collect()
}

#[test]
fn an_audit_accepts_a_round_and_says_what_is_testimony() {
    let Case { orchestrator, round } = &Case::new();
    let signer = Ran::of(&mut orchestrator.command("key")).ok().stdout;
    let verdict =
        orchestrator.audit(&round.dir, &["--orchestrator-key", signer.trim()]).ok().json();
    let open = verdict["checks"].as_object().unwrap().iter().filter(|(_, state)| *state != "pass");
    assert_eq!(open.map(|(name, _)| name).collect::<Vec<_>>(), ["model", "testimony"]);
    let other = key("other").public().to_string();
    assert_eq!(
        orchestrator.audit(&round.dir, &["--orchestrator-key", &other]).json()["reason"],
        "signer_mismatch"
    );

    let text = read_to_string(round.dir.join("round.json")).unwrap();
    for (ours, newer) in [("\"format\": 2", "\"format\": 3"), ("grader.v2", "grader.v99")] {
        write(round.dir.join("round.json"), text.replace(ours, newer)).unwrap();
        let ran = orchestrator.audit(&round.dir, &[]);
        assert!(ran.code == Some(2), "{ran:?}");
        assert!(ran.stderr.contains("newer release"), "{ran:?}");
    }
}

#[test]
fn any_changed_figure_is_refused_even_if_it_is_signed_again() {
    let case = Case::new();
    let mut unsigned = case.round.score.clone();
    unsigned.as_object_mut().unwrap().remove("sig");
    let changed = with_each_number_changed(&unsigned);
    assert!(changed.len() > 20);
    for mut score in changed {
        if score["valid_until"] == unsigned["valid_until"] {
            assert_eq!(case.refusal(&[case.signed(score.clone())]), "figures_mismatch");
        }
        score["sig"] = case.round.score["sig"].clone();
        assert_eq!(case.refusal(&[("score.json", score.to_string())]), "signature_invalid");
    }
    for result in with_each_number_changed(&case.round.nodes[0]) {
        let nodes = json!([result, case.round.nodes[1], case.round.nodes[2]]);
        assert_eq!(case.refusal(&[("nodes.json", nodes.to_string())]), "results_mismatch");
    }
    assert_eq!(
        case.refusal(&[("nodes.json", json!(case.round.nodes[..2]).to_string())]),
        "results_mismatch"
    );
    assert_eq!(
        case.refusal(&[("round.json", case.text("round.json").replace("/echo", "/other"))]),
        "round_mismatch"
    );
    assert_eq!(
        case.refusal(&[("report.html", case.text("report.html").replace("2 / 2", "9 / 9"))]),
        "report_mismatch"
    );
}

#[test]
fn changed_evidence_is_refused_even_if_it_is_signed_again() {
    let case = Case::new();
    let lines = case.evidence();
    let passed = |line: &Value| line["receipt"]["node_pubkey"] == json!(key("honest").public());
    let at = lines.iter().position(passed).unwrap();
    assert_eq!(vin_verify(&lines[at], &[])["valid"], true);
    let set = |line: usize, pointer: &str, value: Value| {
        let mut lines = lines.clone();
        *lines[line].pointer_mut(pointer).unwrap() = value;
        lines
    };
    let no_budget = json!({"cause": "no_budget", "detail": ""});
    let unanswered = |observed: Value| {
        let mut lines = set(at, "/observed", observed);
        lines[at].as_object_mut().unwrap().remove("receipt");
        lines
    };
    let held_to = |max_tokens: u64| {
        let mut lines = lines.clone();
        lines[at]["observed"]["adapted"] = json!({"max_tokens": max_tokens});
        lines[at]["request"]["llm"] = json!({"params": {"max_tokens": max_tokens}});
        lines
    };
    let mut changes = vec![
        (set(0, "/seed", json!("00".repeat(32))), "seed_mismatch"),
        (set(at, "/receipt/exp", json!(1_u64 << 40)), "results_mismatch"),
        (set(at, "/output/clean_text", json!("other")), "results_mismatch"),
        (
            set(at, "/request/inputs/messages/0/content", json!("An easier one?")),
            "challenges_mismatch",
        ),
        (set(at, "/observed/at", json!(1_u64 << 40)), "challenges_mismatch"),
        (
            set(at, "/observed", json!({"at": 1, "miss": {"cause": "relayed", "detail": ""}})),
            "challenges_mismatch",
        ),
        ([&lines[..], &lines[at..=at]].concat(), "challenges_mismatch"),
        // A question that was shown cannot be written off as never sent.
        (unanswered(json!({"at": 1, "waited_us": 1, "miss": no_budget})), "challenges_mismatch"),
        (unanswered(json!({"at": 1, "miss": no_budget})), "results_mismatch"),
        (held_to(511), "challenges_mismatch"),
        (held_to(512), "results_mismatch"),
    ];
    changes.extend(
        (1..lines.len())
            .map(|gone| ([&lines[..gone], &lines[gone + 1..]].concat(), "challenges_mismatch")),
    );
    for (lines, reason) in changes {
        let (evidence, mut score) = (joined(&lines), case.round.score.clone());
        case.refusal(std::slice::from_ref(&evidence));
        (score["evidence_hash"], score["evidence_lines"]) =
            (json!(Digest::of(&evidence.1)), json!(lines.len()));
        score.as_object_mut().unwrap().remove("sig");
        assert_eq!(case.refusal(&[evidence, case.signed(score)]), reason);
    }
    assert_eq!(
        case.refusal(&[joined(&set(at, "/observed/latency_us", json!(1)))]),
        "evidence_mismatch"
    );
}

#[test]
fn a_result_proof_holds_for_its_own_result_only() {
    let Case { orchestrator, round } = &Case::new();
    for node in &round.nodes {
        let proof = Ran::of(
            orchestrator.command("proof").arg(&round.dir).arg(node["url"].as_str().unwrap()),
        )
        .ok()
        .json();
        assert!(proof["result"] == *node);
        assert!(vin_verify(&proof, &[])["checks"]["inclusion"] == "pass");
        for (pointer, reason) in [
            ("/result/passed", "result_not_included"),
            ("/index", "result_not_included"),
            ("/score/results_count", "signature_invalid"),
        ] {
            let mut forged = proof.clone();
            *forged.pointer_mut(pointer).unwrap() = json!(7);
            assert_eq!(vin_verify(&forged, &[])["reason"], reason);
        }
    }
}
