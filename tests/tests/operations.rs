//! What an operator relies on: settings, `check`, the ledger, readiness, metrics, TLS and discovery.

use std::process::Command;

use serde_json::{Value, json};
use vin_tests::binaries::{Ran, binary, binary_path, isolated, vin_verify};
use vin_tests::eventually;
use vin_tests::facilitator::{FacilitatorDouble, PAY_TO, PAYER_KEY, Step};
use vin_tests::node::{Answer, Node, NodeSetup, http, request};
use vin_tests::upstream::{Act, Upstream};

fn refusal(setup: NodeSetup) -> String {
    setup.try_start().unwrap_err().to_string()
}

fn buy(node: &Node, request: &Value) -> Command {
    let mut vin = binary("vin", node.home());
    let path = node.home().join(format!("{}.json", vin_core::Digest::of_json(request)));
    std::fs::write(&path, request.to_string()).unwrap();
    vin.args(["generate", &node.url, "--request"]).arg(path).env("VIN_PAYER_KEY", PAYER_KEY);
    vin
}

#[test]
fn a_node_is_never_free_by_accident() {
    let upstream = Upstream::start();
    assert!(refusal(upstream.node().flags(["--price", "0.01"])).contains("nobody would be paid"));
    assert!(
        refusal(upstream.node().flags(["--pay-to", PAY_TO])).contains("needs --facilitator-url")
    );
}

#[test]
fn a_facilitator_without_the_network_stops_the_node() {
    let (upstream, facilitator) = (Upstream::start(), FacilitatorDouble::start());
    let flags =
        facilitator.node_flags().into_iter().map(|flag| flag.replace("eip155:84532", "base"));
    assert!(refusal(upstream.node().flags(flags)).contains("eip155:8453"));
}

#[test]
fn a_damaged_key_stops_the_node_and_stays() {
    let upstream = Upstream::start();
    let mut node = upstream.node().start();
    let path = node.data_dir().join("node.key");
    std::fs::write(&path, "damaged").unwrap();
    assert!(node.restart().unwrap_err().to_string().contains("node.key"));
    assert_eq!(std::fs::read_to_string(path).unwrap(), "damaged");
}

#[test]
fn a_used_store_takes_a_new_key_only_when_told_to() {
    let upstream = Upstream::start();
    let mut node = upstream.node().start();
    let (old, path) = (node.key.clone(), node.data_dir().join("node.key"));
    let old_file = std::fs::read(&path).unwrap();
    std::fs::remove_file(&path).unwrap();
    assert!(node.restart().unwrap_err().to_string().contains("--allow-new-key"));
    assert!(!path.exists());
    for setup in [upstream.node().flags(["--allow-new-key"]), upstream.node()] {
        node.setup = setup;
        node.restart().unwrap();
        assert_ne!(node.key, old);
    }

    std::fs::write(&path, old_file).unwrap();
    assert!(node.restart().unwrap_err().to_string().contains("one that it replaced"));
    for setup in [upstream.node().flags(["--allow-new-key"]), upstream.node()] {
        node.setup = setup;
        node.restart().unwrap();
        assert_eq!(node.key, old);
    }
}

#[test]
fn a_node_that_would_take_any_key_says_so() {
    let upstream = Upstream::start();
    for (flags, is_warned) in [(&["--allow-new-key"][..], true), (&[], false)] {
        let setup = upstream.node().flags(flags.iter().copied());
        assert_eq!(setup.clone().run("check").stdout.contains("even a leaked one"), is_warned);
        assert_eq!(setup.start().log().contains("even a leaked one"), is_warned);
    }
}

#[test]
fn a_secret_in_place_of_its_file_is_not_shown() {
    let upstream = Upstream::start();
    let error = refusal(upstream.node().env("VIN_KEY_PASSPHRASE_FILE", "hunter2"));
    assert!(error.contains("VIN_KEY_PASSPHRASE_FILE"), "{error}");
    assert!(!error.contains("hunter2"), "{error}");
}

#[tokio::test]
async fn a_config_file_and_an_own_policy_are_served() {
    let (upstream, dir) = (Upstream::start(), tempfile::tempdir().unwrap());
    let (policies, config) = (dir.path().join("policies"), dir.path().join("node.toml"));
    std::fs::create_dir(&policies).unwrap();
    let policy = "schema = 'vin.policy.v0'\nid = 'MINE'\naction_type = 'generic'\ntemplate = 'Shout {{ text.prompt }}'";
    std::fs::write(policies.join("mine.toml"), policy).unwrap();
    std::fs::write(
        &config,
        format!("backend = 'openai'\nbackend_url = '{}'\npolicies = {policies:?}", upstream.url()),
    )
    .unwrap();
    let setup = Node::setup().flags(["--config", config.to_str().unwrap()]);
    let node = setup.clone().start();

    let mut request = request("hi");
    request["policy_id"] = json!("MINE");
    let bundle = node.bundle(&request).await;
    assert_eq!(bundle["output"]["text"], "You said: Shout hi");
    assert_eq!(vin_verify(&bundle, &[])["checks"]["prompt"], "not_checked");
    assert_eq!(
        vin_verify(&bundle, &["--policies", policies.to_str().unwrap()])["checks"]["prompt"],
        "pass"
    );

    std::fs::write(&config, "\nbakend = 'openai'").unwrap();
    assert!(
        refusal(setup)
            .contains("node.toml line 2: unknown key \"bakend\"; did you mean \"backend\"?")
    );
}

#[tokio::test]
async fn check_and_readiness_follow_each_dependency() {
    let (upstream, facilitator) = (Upstream::start(), FacilitatorDouble::start());
    let node = upstream.node().flags(facilitator.node_flags()).start();
    node.setup.run("check").ok();
    node.run(&["health"]).ok();
    let ready = node.get("/ready").await;
    assert_eq!(
        (ready.status, &ready.json["checks"]),
        (200, &json!({"backend": true, "facilitator": true, "store": true}))
    );

    drop((upstream, facilitator));
    let checked = node.setup.run("check");
    let failed: Vec<_> = checked
        .stdout
        .lines()
        .filter_map(|line| line.strip_prefix("FAIL")?.split_whitespace().next())
        .collect();
    assert_eq!((checked.code, failed), (Some(1), vec!["backend", "facilitator"]));
    let expected = json!({"backend": false, "facilitator": false, "store": true});
    eventually("it is not ready", async || node.get("/ready").await.json["checks"] == expected)
        .await;
    assert_eq!(node.get("/ready").await.status, 503);
}

#[test]
fn check_does_not_pass_a_model_that_the_backend_does_not_list() {
    let upstream = Upstream::start();
    assert!(upstream.node().run("check").ok().stdout.contains("ok    backend"));
    let said = upstream.node().flags(["--model", "other"]).run("check").ok().stdout;
    assert!(said.contains("does not list the model \"other\""), "{said}");
    assert!(!said.contains("ok    backend"), "{said}");
}

#[test]
fn bash_completes_a_flag_after_a_subcommand() {
    let script = r#"source <("$0" completions bash); COMP_WORDS=("$@"); COMP_CWORD=2
        [[ $(complete -p "$1") =~ -F\ ([^ ]+) ]] && "${BASH_REMATCH[1]}" "$1" "$3" "$2"; echo "${COMPREPLY[@]}""#;
    for (typed, flag) in [
        (["vin", "generate", "--max-p"], "--max-price"),
        (["vin-node", "check", "--data-"], "--data-dir"),
        (["posw-orchestrator", "round", "--budg"], "--budget"),
    ] {
        let mut bash = isolated("bash", &std::env::temp_dir());
        let ran = Ran::of(bash.args(["-c", script]).arg(binary_path(typed[0])).args(typed)).ok();
        assert_eq!(ran.stdout.trim(), flag);
    }
}

#[tokio::test]
async fn the_ledger_and_the_metrics_show_a_sale_running_or_stopped() {
    let (upstream, facilitator) = (Upstream::start(), FacilitatorDouble::start());
    let mut node =
        upstream.node().flags(facilitator.node_flags()).env("VIN_METRICS_TOKEN", "t").start();
    let mut request = request("a private prompt");
    request["request_id"] = json!("=HYPERLINK(\"x\");=1");
    Ran::of(&mut buy(&node, &request)).ok();

    assert_eq!(node.get("/metrics").await.status, 401);
    let metrics =
        Answer::to(http().get(format!("{}/metrics", node.url)).bearer_auth("t")).await.text;
    for line in
        ["vin_payments_total{outcome=\"paid\"} 1", "vin_stage_seconds_count{stage=\"settle\"} 1"]
    {
        assert!(metrics.contains(line), "{metrics}");
    }
    let ledger = node.run(&["payments", "--format", "json"]).ok();
    assert_eq!(ledger.json()[0]["transaction"], json!(facilitator.charges()[0].transaction));
    assert!(!ledger.stdout.contains("private"));
    assert_eq!(node.run(&["payments", "--format", "json", "--unresolved"]).json(), json!([]));
    assert!(
        node.run(&["payments", "--format", "csv"]).stdout.contains(r#","'=HYPERLINK(""x"");=1","#)
    );

    node.kill();
    assert_eq!(node.run(&["health"]).code, Some(1));
    assert!(node.run(&["payments"]).ok().stdout.contains("0.001 USDC"));
}

#[tokio::test]
async fn overload_is_refused_before_a_payment_is_taken() {
    let (upstream, facilitator) = (Upstream::start(), FacilitatorDouble::start());
    upstream.script(|_| Act::Hang);
    let node =
        upstream.node().flags(facilitator.node_flags()).flags(["--max-generations", "1"]).start();
    let _slow = tokio::process::Command::from(buy(&node, &request("slow")))
        .kill_on_drop(true)
        .spawn()
        .unwrap();
    upstream.reached(1).await;
    let refused = Ran::of(buy(&node, &request("next")).args(["--wait", "5"]));
    assert!(refused.code != Some(0), "{refused:?}");
    assert!(refused.stderr.contains("overloaded"), "{refused:?}");
    assert_eq!((upstream.calls(), facilitator.calls(Step::Settle)), (1, 0));
}

#[tokio::test]
async fn a_paid_node_describes_itself_at_its_public_url() {
    let (upstream, facilitator) = (Upstream::start(), FacilitatorDouble::start());
    let registration = "eip155:84532:0x8004A818BFB912233c491871b3d84c89A494BD9e:7";
    let flags = ["--public-url", "https://node.example/vin/", "--registration", registration];
    let node = upstream.node().flags(facilitator.node_flags()).flags(flags).start();

    let offer = node.get("/v1/policies").await.json;
    assert_eq!(
        (&offer["price"]["amount"], &offer["models"]),
        (&json!("1000"), &json!(["test-model"]))
    );
    assert!(offer["policies"][0]["inputs"]["properties"]["topic"].is_object());
    let file = node.get("/.well-known/agent-registration.json").await.json;
    assert_eq!(
        (&file["x402Support"], &file["registrations"][0]["agentId"]),
        (&json!(true), &json!(7))
    );
    assert_eq!(file["services"][1]["endpoint"], "https://node.example/vin");

    for route in ["/v1/generate", "/v1/chat/completions"] {
        let probe = Answer::to(node.request(route)).await;
        let header = base64::Engine::decode(
            &base64::prelude::BASE64_STANDARD,
            &probe.headers["payment-required"],
        );
        let challenge: Value = serde_json::from_slice(&header.unwrap()).unwrap();
        assert_eq!(
            (probe.status, &challenge["resource"]["url"]),
            (402, &json!(format!("https://node.example/vin{route}")))
        );
        assert!(challenge["extensions"]["bazaar"].is_object());
        assert!(challenge["extensions"]["payment-identifier"].is_object());
        assert_eq!(node.post(route, &json!({"nonsense": 1})).await.status, 400);
    }
}

#[tokio::test]
async fn a_private_node_with_a_remote_backend_is_closed_to_web_pages() {
    let upstream = Upstream::start();
    for (flags, allowed) in
        [(&[][..], false), (&["--free"], true), (&["--cors-origin", "https://app.example"], true)]
    {
        let node = upstream.node().flags(flags).start();
        let answer = Answer::to(
            node.request("/v1/verify").header("origin", "https://app.example").body("{}"),
        )
        .await;
        assert_eq!(
            answer.headers.contains_key("access-control-allow-origin"),
            allowed,
            "{flags:?}"
        );
    }
}

#[test]
fn https_works_for_a_client_that_trusts_the_certificate() {
    let (upstream, dir) = (Upstream::start(), tempfile::tempdir().unwrap());
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    let (cert, key) = (dir.path().join("cert.pem"), dir.path().join("key.pem"));
    std::fs::write(&cert, made.cert.pem()).unwrap();
    std::fs::write(&key, made.signing_key.serialize_pem()).unwrap();
    let node = upstream
        .node()
        .env("VIN_TLS_CERT", cert.display())
        .env("VIN_TLS_KEY", key.display())
        .start();
    assert!(node.url.starts_with("https://"));
    assert_eq!(Ran::of(&mut buy(&node, &request("hi"))).code, Some(2));
    assert_eq!(
        Ran::of(buy(&node, &request("hi")).env("SSL_CERT_FILE", cert)).ok().stdout.trim(),
        "You said: hi"
    );
}

#[tokio::test]
async fn json_logs_carry_the_id_that_the_caller_gets() {
    let upstream = Upstream::start();
    let node = upstream.node().flags(["--log-format", "json"]).start();
    let request = request("hi");
    let answer = node.post("/v1/generate", &request).await;
    eventually("it is logged", async || node.log().contains("answered")).await;
    let line: Value = serde_json::from_str(node.log().lines().last().unwrap()).unwrap();
    assert_eq!(line["span"]["id"], answer.headers["x-request-id"].to_str().unwrap());
    assert_eq!(
        (&line["span"]["request_id"], &line["status"]),
        (&request["request_id"], &json!(200))
    );
}
