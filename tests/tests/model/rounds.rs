//! `round --reference` and its audit, on the double.

use std::sync::atomic::{AtomicUsize, Ordering};

use serde_json::{Value, json};
use vin_core::Digest;
use vin_tests::binaries::{Ran, vin_verify};
use vin_tests::facilitator::FacilitatorDouble;
use vin_tests::swarm::{Orchestrator, Round, Swarm, dead_port, solve};
use vin_tests::upstream::{MODEL, Upstream};
use vin_tests::vllm::Vllm;

use crate::{cheaper, honest};

fn checks(round: &Round) -> Vec<(&str, &str)> {
    let check = |node| -> (&str, &str) {
        let node: &Value = node;
        (node["url"].as_str().unwrap(), node["model_check"].as_str().unwrap())
    };
    round.nodes.iter().map(check).collect()
}

fn is_graded(body: &Value) -> bool {
    solve(body["messages"][0]["content"].as_str().unwrap()).is_some()
}

#[test]
fn matching_nodes_rank_first_then_unchecked_ones_then_the_rest() {
    let (reference, swarm, orchestrator) = (Vllm::start(), Swarm::start(), Orchestrator::fresh());
    let (good, bad) = (honest(), cheaper());
    let nodes = [bad.node().start(), good.node().start()];
    let urls = [nodes[0].url.clone(), swarm.url("honest"), nodes[1].url.clone()];
    let round = orchestrator
        .round(&urls, &["--reference", &reference.url(), "--tasks", "2", "--burst", "2"]);
    assert_eq!(
        checks(&round),
        [(&*urls[2], "pass"), (&*urls[1], "not_checked"), (&*urls[0], "fail")]
    );
    for node in &round.nodes {
        assert_eq!((&node["sent"], &node["passed"]), (&json!(2), &json!(2)));
    }
    assert_eq!((good.calls(), round.nodes[0]["model"].as_str()), (2 + 2 + 12, Some(MODEL)));
    assert!(round.ran.stdout.contains("does not match the reference"), "{}", round.ran.stdout);
    assert!(!round.ran.stdout.contains(&reference.url()));

    let proof = Ran::of(orchestrator.command("proof").arg(&round.dir).arg(&urls[0])).ok().json();
    assert!(vin_verify(&proof, &[])["notes"].to_string().contains("DOES NOT MATCH"));
    let page = std::fs::read_to_string(round.dir.join("report.html")).unwrap();
    assert_eq!(
        ["all passed", "its model does not match"].map(|it| page.matches(it).count()),
        [2, 1]
    );

    let alone = orchestrator.audit(&round.dir, &[]).ok().json();
    assert_eq!(alone["checks"]["model"], "not_checked");
    let again = orchestrator.audit(&round.dir, &["--reference", &reference.url()]).ok().json();
    assert_eq!(again["checks"]["model"], "pass");
}

#[test]
fn a_node_cannot_pass_on_part_of_its_answers() {
    let (reference, orchestrator) = (Vllm::start(), Orchestrator::fresh());
    let open_calls = AtomicUsize::new(0);
    let skipping = Vllm::backend(
        |_| 0,
        move |body, reply| {
            if !is_graded(body) && open_calls.fetch_add(1, Ordering::SeqCst) == 3 {
                *reply = json!({"error": "not this one"});
            }
        },
    );
    let with_a_solver = Vllm::backend(
        |_| 0,
        |body, reply| {
            let content = &mut reply["choices"][0]["message"]["content"];
            if is_graded(body) {
                *content = format!(
                    "Having looked it up, I believe that it is {}.",
                    content.as_str().unwrap()
                )
                .into();
            }
        },
    );
    let nodes = [skipping.node().start(), with_a_solver.node().start()];
    let round =
        orchestrator.round(&[&nodes[0].url, &nodes[1].url], &["--reference", &reference.url()]);
    assert_eq!(checks(&round), [(&*nodes[0].url, "not_checked"), (&*nodes[1].url, "fail")]);
    assert!(round.nodes[0]["model_detail"].as_str().unwrap().contains("went unanswered"));
    assert!(round.nodes[1]["model_detail"].as_str().unwrap().contains("graded tasks"));
    assert_eq!(round.nodes[1]["passed"], 5);
}

/// The right model, but for the graded answers from the `first` on, whose message is changed.
fn solving(first: usize, change: fn(&mut Value)) -> Upstream {
    let graded_calls = AtomicUsize::new(0);
    Vllm::backend(
        |_| 0,
        move |body, reply| {
            if is_graded(body) && graded_calls.fetch_add(1, Ordering::SeqCst) >= first {
                change(&mut reply["choices"][0]["message"]);
            }
        },
    )
}

fn append(message: &mut Value, text: &str) {
    message["content"] = format!("{}{text}", message["content"].as_str().unwrap()).into();
}

#[test]
fn a_solver_in_front_of_the_right_model_gets_no_pass() {
    let (reference, orchestrator) = (Vllm::start(), Orchestrator::fresh());
    let too_short_to_fail = solving(0, |message| append(message, ".."));
    let beyond_scoring = solving(4, |message| {
        let call = json!({"name": "note", "arguments": "{}"});
        message["tool_calls"] = json!([{"id": "1", "type": "function", "function": call}]);
    });
    let only_late = solving(12, |message| append(message, " is what I looked up in my own table"));
    for (backend, tasks, check, why) in [
        (too_short_to_fail, 5, "not_checked", "suspect"),
        (beyond_scoring, 5, "not_checked", "a tool call is not scored"),
        (only_late, 40, "fail", "does not match"),
    ] {
        let node = backend.node().start();
        let flags = ["--reference", &reference.url(), "--tasks", &tasks.to_string()];
        let round = orchestrator.round(&[&node.url], &flags);
        let result = &round.nodes[0];
        assert_eq!((&result["passed"], &result["model_check"]), (&json!(tasks), &json!(check)));
        let detail = result["model_detail"].as_str().unwrap();
        assert!(detail.contains(why), "{detail}");
        assert!(detail.contains("in its graded tasks"), "{detail}");
    }
}

#[test]
fn a_challengers_own_task_that_cannot_be_scored_costs_no_node_its_pass() {
    let (reference, backend, orchestrator) = (Vllm::start(), honest(), Orchestrator::fresh());
    let node = backend.node().start();
    let task = |id: &str, members| {
        let task = json!({"task_id": id, "action_type": "generic", "policy_id": "C0_CHAT_V1"});
        vin_tests::chat::with(task, members)
    };
    let sampled = json!({"params": {"temperature": 0.7}});
    let tasks = [
        task("sampled", json!({"family": "locker.v1", "inputs": {}, "llm": sampled})),
        task("written", json!({"inputs": {"messages": [{"role": "user", "content": "Hello."}]}})),
    ];
    orchestrator.write("own.json", json!({"schema": "posw.round.v0", "tasks": tasks}));
    let flags = ["--reference", &reference.url(), "--round", "own.json"];
    let round = orchestrator.round(&[&node.url], &flags);
    assert_eq!(round.nodes[0]["passed"], 2);
    assert_eq!(round.nodes[0]["model_check"], "pass");
}

#[test]
fn a_verdict_stands_only_beside_the_model_that_was_checked() {
    let (reference, orchestrator) = (Vllm::start(), Orchestrator::fresh());
    let backend = Vllm::backend(
        |_| 0,
        |body, reply| {
            assert_eq!(body["model"], MODEL);
            reply["model"] = "Llama-3.1-405B".into();
        },
    );
    let flags = [
        "--backend",
        "openai",
        "--backend-url",
        &backend.url(),
        "--model",
        "Llama-3.1-405B,test-model",
    ];
    let node = vin_tests::node::Node::setup().flags(flags).start();
    let round = orchestrator.round(&[&node.url], &["--reference", &reference.url()]);
    assert_eq!(
        (&round.nodes[0]["model"], &round.nodes[0]["model_check"]),
        (&json!(MODEL), &json!("pass"))
    );
}

#[test]
fn a_script_that_only_signs_a_models_name_is_checked_too() {
    let (reference, swarm, orchestrator) = (Vllm::start(), Swarm::start(), Orchestrator::fresh());
    let named = format!("simulated={}", reference.url());
    let round = orchestrator.round(&swarm.urls(&["verbose"]), &["--reference", &named]);
    assert_eq!(
        (&round.nodes[0]["passed"], &round.nodes[0]["model_check"]),
        (&json!(5), &json!("fail"))
    );
}

#[test]
fn a_node_that_signs_other_weights_is_not_checked() {
    let (reference, backend, orchestrator) = (Vllm::start(), cheaper(), Orchestrator::fresh());
    let node = backend.node().flags(["--weights", &Digest::of("theirs").to_string()]).start();
    let ours = format!("{},weights={}", reference.url(), Digest::of("ours"));
    let round = orchestrator.round(&[&node.url], &["--reference", &ours]);
    assert_eq!(round.nodes[0]["model_check"], "not_checked");
}

#[test]
fn a_reference_for_a_model_that_nobody_offers_is_pointed_out() {
    let (reference, swarm) = (Vllm::start(), Swarm::start());
    let round =
        Orchestrator::fresh().round(&swarm.urls(&["honest"]), &["--reference", &reference.url()]);
    assert!(round.ran.stderr.contains("no node that was tested offers"), "{}", round.ran.stderr);
}

#[tokio::test]
async fn a_nodes_history_shows_that_its_model_did_not_match() {
    let (reference, backend, orchestrator) = (Vllm::start(), cheaper(), Orchestrator::fresh());
    let node = backend.node().start();
    let round = orchestrator.round(&[&node.url], &["--reference", &reference.url()]);
    assert!(round.ran.stderr.contains("node does not match its reference"));
    orchestrator.write("nodes.txt", &node.url);
    let serving = orchestrator.serve(&["--nodes", "nodes.txt", "--every", "1h"]);
    let page = serving.get(&format!("/nodes?node={}", node.key)).await.text;
    assert!(page.contains("<bdi>test-model</bdi> does not match"), "{page}");
    assert!(!page.contains("all passed"));
}

#[test]
fn a_reference_that_is_down_costs_nothing_and_counts_against_nobody() {
    let ((dead, _socket), backend, orchestrator) = (dead_port(), cheaper(), Orchestrator::fresh());
    let node = backend.node().start();
    let round = orchestrator.round(&[&node.url], &["--reference", &format!("{MODEL}={dead}")]);
    assert_eq!(
        (&round.nodes[0]["passed"], &round.nodes[0]["model_check"]),
        (&json!(5), &json!("not_checked"))
    );
    assert_eq!(backend.calls(), 5);
    assert!(round.ran.stderr.contains("its model goes unchecked"));
}

#[test]
fn a_reference_that_hangs_leaves_the_lower_ranks_unchecked_and_unasked() {
    let (reference, orchestrator) = (Vllm::start(), Orchestrator::fresh());
    // Each misses one more of its graded tasks than the one before.
    let backends = [0, 1, 2].map(|misses| {
        let calls = AtomicUsize::new(0);
        Vllm::backend(
            |_| 0,
            move |_, reply| {
                if calls.fetch_add(1, Ordering::SeqCst) < misses {
                    *reply = json!({"error": "not this one"});
                }
            },
        )
    });
    let nodes = backends.each_ref().map(|backend| backend.node().start());
    reference.hang_after(12 + 5 + 3);
    let urls = [&*nodes[2].url, &*nodes[1].url, &*nodes[0].url];
    let flags = ["--reference", &reference.url(), "--timeout", "5", "--concurrency", "1"];
    let round = orchestrator.round(&urls, &flags);
    assert_eq!(
        checks(&round),
        [(urls[2], "pass"), (urls[1], "not_checked"), (urls[0], "not_checked")]
    );
    assert_eq!(backends.each_ref().map(Upstream::calls), [17, 17, 5]);
}

#[test]
fn open_ended_tasks_are_paid_within_the_budget() {
    let (reference, backend, double) = (Vllm::start(), honest(), FacilitatorDouble::start());
    let node = backend.node().flags(double.node_flags()).start();
    for (budget, check, calls) in [("0.017", "pass", 17), ("0.010", "not_checked", 17 + 10)] {
        let flags = ["--reference", &reference.url(), "--budget", budget];
        let round = Orchestrator::fresh().round(&[&node.url], &flags);
        assert_eq!(
            (&round.nodes[0]["passed"], &round.nodes[0]["model_check"]),
            (&json!(5), &json!(check))
        );
        assert_eq!(double.charges().len(), calls);
        assert_eq!(round.nodes[0]["spent"], budget.replace("0.0", "") + "000");
    }
}

#[test]
fn only_a_second_reference_exposes_a_challenger_that_misjudges() {
    let (backend, orchestrator) = (cheaper(), Orchestrator::fresh());
    let node = backend.node().start();
    // A challenger can say anything of its margins. This one's reference finds every token the best.
    let (reference, lenient) = (Vllm::start(), Vllm::approving());
    let round = orchestrator.round(&[&node.url], &["--reference", &lenient.url()]);
    assert_eq!(round.nodes[0]["model_check"], "pass");
    let ran = orchestrator.audit(&round.dir, &["--reference", &reference.url()]);
    assert_eq!((ran.code, &ran.json()["reason"]), (Some(1), &json!("model_mismatch")));
}

#[test]
fn an_audit_points_out_a_limit_that_is_not_the_auditors() {
    let (reference, backend, orchestrator) = (Vllm::start(), cheaper(), Orchestrator::fresh());
    let node = backend.node().start();
    let lax = format!("{},margin=0.45", reference.url());
    let round = orchestrator.round(&[&node.url], &["--reference", &lax]);
    for (ours, is_noted) in [(reference.url(), true), (lax, false)] {
        let verdict = orchestrator.audit(&round.dir, &["--reference", &ours]).ok().json();
        assert_eq!(verdict["notes"].to_string().contains("the round's margin=0.45"), is_noted);
    }
}

#[test]
fn an_audit_refuses_a_verdict_that_the_evidence_cannot_bear() {
    let (reference, backend, orchestrator) = (Vllm::start(), honest(), Orchestrator::fresh());
    let node = backend.node().start();
    let round = orchestrator.round(&[&node.url], &["--reference", &reference.url()]);
    let evidence = std::fs::read_to_string(round.dir.join("evidence.jsonl")).unwrap();
    for (dropped, why) in [
        ("\"task_id\":\"model-", "passes without a valid answer"),
        ("\"task_id\":\"model-1-7\"", "is missing"),
        ("\"model_check\"", "has no model_check line"),
        ("\"offers\"", "what a node offers"),
    ] {
        let kept = evidence.split_inclusive('\n').filter(|line| !line.contains(dropped));
        std::fs::write(round.dir.join("evidence.jsonl"), String::from_iter(kept)).unwrap();
        let verdict = orchestrator.audit(&round.dir, &[]).json();
        assert!(verdict["detail"].as_str().unwrap().contains(why), "{verdict}");
    }
}

#[test]
fn a_reference_that_could_never_work_stops_the_command_before_any_call() {
    let (reference, backend, orchestrator) = (Vllm::start(), honest(), Orchestrator::fresh());
    let node = backend.node().start();
    for (references, why) in [
        (vec![backend.url()], "llama.cpp's own server or vLLM"),
        (vec![reference.url(), reference.url()], "given twice"),
        (vec![format!("{},weights=missing.gguf", reference.url())], "cannot read the weights"),
        (vec!["smollm2=local".to_owned()], "smollm2"),
    ] {
        let flags = references.iter().flat_map(|it| ["--reference", it]);
        let ran = Ran::of(orchestrator.command("round").arg(&node.url).args(flags));
        assert_eq!(ran.code, Some(2));
        assert!(ran.stderr.contains(why), "{ran:?}");
    }
    assert_eq!(backend.calls(), 0);
}
