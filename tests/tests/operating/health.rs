//! `check`, `/ready` and `/metrics` say what callers would find.

use std::process::Stdio;

use serde_json::json;
use vin_tests::binaries::Ran;
use vin_tests::eventually;
use vin_tests::facilitator::FacilitatorDouble;
use vin_tests::node::{Node, request};
use vin_tests::upstream::{Act, Upstream};

use crate::{Files, TLS, assert_says, model, request_for};

async fn becomes(node: &Node, models: serde_json::Value) {
    let is_so = async || node.get("/ready").await.json["models"] == models;
    eventually(&format!("/ready says {models}"), is_so).await;
}

#[tokio::test]
async fn a_model_that_is_listed_but_fails_is_named_with_its_cause_and_recovers() {
    let (files, sound, failing) = (Files::new(), Upstream::start(), Upstream::start());
    files.configure(&sound, &model("other", &failing));
    let node = files.node().start();
    for (act, cause, words) in [
        (Act::Raw(401, "sk-secret is wrong".into()), "unauthorized", "401"),
        (Act::Raw(404, String::new()), "not_found", "404"),
        (Act::Raw(500, String::new()), "bad_answer", "500"),
        (Act::Raw(200, "<html>".into()), "bad_answer", "other"),
        (Act::Later(429, "1".into()), "rate_limited", "other"),
        (Act::Later(503, "1".into()), "busy", "other"),
    ] {
        failing.always(act);
        let checked = node.setup.run("check");
        assert_eq!(checked.code, Some(1), "{cause}");
        assert_says(&checked.stdout, "ok    model        test-model answers");
        let line = checked.stdout.lines().find(|line| line.starts_with("FAIL  model")).unwrap();
        assert_says(line, words);
        assert!(!checked.stdout.contains("sk-secret"));

        assert_ne!(node.post("/v1/generate", &request_for("other")).await.status, 200);
        becomes(&node, json!({"test-model": "ok", "other": cause})).await;
        let ready = node.get("/ready").await;
        assert_eq!(ready.status, 503);
        assert_says(ready.json["reason"].as_str().unwrap(), "other: the backend");
        let metrics = node.get("/metrics").await.text;
        assert_says(&metrics, &format!("failures_total{{model=\"other\",cause=\"{cause}\"}}"));
        assert_says(&metrics, "vin_model_up{model=\"other\"} 0");
        assert_says(&metrics, "vin_model_up{model=\"test-model\"} 1");

        failing.script(Act::echo);
        becomes(&node, json!({"test-model": "ok", "other": "ok"})).await;
    }
}

#[tokio::test]
async fn a_backend_that_hangs_is_not_ready_and_the_metrics_recover_unasked() {
    let upstream = Upstream::start();
    upstream.always(Act::Hang);
    let node = upstream.node().flags(["--backend-timeout", "1s"]).start();
    assert_says(&node.setup.run("check").stdout, "no answer within 1s");
    for _ in 0..3 {
        assert_eq!(node.post("/v1/generate", &request("hi")).await.status, 500);
    }
    assert_eq!(node.get("/ready").await.json["models"], json!({"test-model": "timeout"}));
    upstream.script(Act::echo);
    let is_up = async || node.get("/metrics").await.text.contains("up{model=\"test-model\"} 1");
    eventually("it is up", is_up).await;
}

#[tokio::test]
async fn a_caller_whose_own_prompts_fail_does_not_make_the_node_unready() {
    let upstream = Upstream::start();
    let node = upstream.node().start();
    for status in [400, 500] {
        upstream.script(move |prompt| match prompt {
            "poison" => Act::Raw(status, String::new()),
            other => Act::echo(other),
        });
        for _ in 0..5 {
            assert_ne!(node.post("/v1/generate", &request("poison")).await.status, 200);
        }
        becomes(&node, json!({"test-model": "ok"})).await;
    }
}

#[tokio::test]
async fn asking_a_sound_node_whether_it_is_ready_costs_no_more_generations() {
    let upstream = Upstream::start();
    let node = upstream.node().start();
    node.bundle(&request("hi")).await;
    for route in ["/ready", "/metrics", "/ready"] {
        assert_eq!(node.get(route).await.status, 200);
    }
    assert_eq!(upstream.calls(), 1);
}

#[test]
fn check_reads_the_dates_of_the_certificate() {
    let (files, upstream) = (Files::new(), Upstream::start());
    files.configure(&upstream, TLS);
    for (from, until, code, words) in [
        (2020, 2021, 1, "FAIL  tls          a certificate in --tls-cert expired on 2021-01-01"),
        (2200, 2201, 1, "not valid before 2200-01-01"),
        (2020, 2200, 0, "ok    tls          valid until 2200-01-01"),
    ] {
        files.certify(from, until);
        let checked = files.node().run("check");
        assert_says(&checked.stdout, words);
        assert_eq!(checked.code, Some(code));
    }
    let expired = files.certify(2020, 2022);
    files.write("cert.pem", files.certify(2020, 2200) + &expired);
    assert_says(&files.node().run("check").stdout, "expired on 2022-01-01");
}

#[tokio::test]
async fn test_money_is_called_so_on_the_page_in_the_banner_and_in_check() {
    let (upstream, double) = (Upstream::start(), FacilitatorDouble::start());
    let node = upstream.node().flags(double.node_flags()).start();
    let home = tempfile::tempdir().unwrap();
    let mut second = node.setup.command_with(home.path(), &[]);
    let mut second = second.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let lines = std::io::BufRead::lines(std::io::BufReader::new(second.stdout.take().unwrap()));
    let banner: String = lines.take(4).map(Result::unwrap).collect();
    second.kill().and_then(|()| second.wait()).unwrap();
    for text in [banner, node.get("/").await.text, node.setup.run("check").stdout] {
        assert_says(&text, "on Base Sepolia (test money)");
    }
}

#[test]
fn a_command_whose_reader_has_left_ends_quietly() {
    let (upstream, home) = (Upstream::start(), tempfile::tempdir().unwrap());
    let setup = upstream.node().env("VIN_PUBLIC_URL", "https://node.example");
    let setup = setup.env("VIN_DATA_DIR", home.path().display());
    drop(setup.clone().start());
    for (words, code) in [
        (&["check"][..], 0),
        (&["register"], 0),
        (&["--help"], 0),
        (&["check", "--policies", "missing"], 1),
    ] {
        let (reader, closed) = std::io::pipe().unwrap();
        drop(reader);
        let mut command = setup.command_with(home.path(), words);
        let ran = Ran::of(command.stdout(closed.try_clone().unwrap()));
        assert_eq!(ran.code, Some(code), "{words:?}: {ran:?}");
        assert_eq!(Ran::of(command.stderr(closed)).code, Some(code), "{words:?}");
    }
    for program in ["vin", "vin-node", "posw-orchestrator"] {
        let (reader, closed) = std::io::pipe().unwrap();
        drop(reader);
        let mut command = vin_tests::binaries::binary(program, home.path());
        let ran = Ran::of(command.args(["completions", "bash"]).stdout(closed));
        assert_eq!((ran.code, ran.stderr.as_str()), (Some(0), ""), "{program}");
    }
}
