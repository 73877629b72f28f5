//! A node under a test guest agent, and `vin tee` on its reports and on genuine ones.

use std::path::Path;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64URL;
use serde_json::{Value, json};
use vin_core::{Digest, NodeKey, SecretKey};
use vin_support::now;
use vin_tests::binaries::{Ran, binary, vin_verify};
use vin_tests::dstack::{APP_COMPOSE, Agent, Forgery, Pccs, genuine_report};
use vin_tests::eventually;
use vin_tests::facilitator::market::{Layout, Market, authorize, buy};
use vin_tests::facilitator::payer;
use vin_tests::node::{Answer, Node, request};
use vin_tests::upstream::Upstream;

const DAY: u64 = 86_400;
const KEY_PATH: &str = "vin/node/receipt-key/v0";

struct Cvm {
    node: Node,
    agent: Agent,
    _upstream: Upstream,
}

fn cvm(forgery: Forgery, flags: &[&str]) -> Cvm {
    let (agent, upstream) = (Agent::start("app one", forgery), Upstream::start());
    Cvm {
        node: upstream.node().flags(agent.flags()).flags(flags).start(),
        agent,
        _upstream: upstream,
    }
}

fn decoded(report: &Value) -> Vec<u8> {
    BASE64URL.decode(report.as_str().unwrap()).unwrap()
}

async fn report(node: &Node, query: &str) -> (Digest, Value) {
    let answer = node.get(&format!("/v1/attestation{query}")).await;
    assert_eq!((answer.status, &answer.json["type"]), (200, &json!("dstack")), "{}", answer.text);
    assert_eq!(answer.json["measurement"], json!(Digest::of(APP_COMPOSE)));
    let bytes = decoded(&answer.json["report"]);
    (Digest::of(&bytes), serde_json::from_slice(&bytes).unwrap())
}

#[track_caller]
fn assert_binds(report: &Value, key: &str, nonce: &str) {
    let key = Digest::of(
        [b"vin.attestation.v0".as_slice(), key.parse::<NodeKey>().unwrap().as_bytes()].concat(),
    );
    assert_eq!(report["quote"].as_str().unwrap()[2 * 568..2 * 632], format!("{key}{nonce:0<64}"));
}

fn vin_tee(args: &[&str], input: &Value) -> Ran {
    Ran::fed(
        binary("vin", &std::env::temp_dir()).arg("tee").args(args),
        input.to_string().as_bytes(),
    )
}

fn with_state(verdict: &Value, state: &str) -> Vec<String> {
    let checks = verdict["checks"].as_object().unwrap();
    checks.iter().filter(|(_, check)| *check == state).map(|(name, _)| name.clone()).collect()
}

fn any_file_holds(folder: &Path, secret: &[u8]) -> bool {
    std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).any(|path| {
        match path.is_dir() {
            true => any_file_holds(&path, secret),
            false => {
                std::fs::read(&path).unwrap().windows(secret.len()).any(|window| window == secret)
            }
        }
    })
}

#[tokio::test]
async fn the_derived_key_is_stable_bound_and_never_on_disk() {
    let Cvm { mut node, agent, _upstream } = cvm(Forgery::Edited, &["--log-level", "debug"]);
    let seed = agent.seed(KEY_PATH);
    assert_eq!(node.key, SecretKey::from_seed(&seed).public().to_string());
    let first = node.key.clone();
    node.bundle(&request("hello")).await;
    node.restart().unwrap();
    assert_eq!(node.key, first);

    let (_, report) = report(&node, "").await;
    assert_binds(&report, &node.key, "");
    assert_eq!(
        (&report["schema"], &report["app_compose"]),
        (&json!("vin.dstack_report.v0"), &json!(APP_COMPOSE))
    );
    node.kill();
    assert!(!node.data_dir().join("node.key").exists());
    assert!(!any_file_holds(node.home(), &seed));
    assert!(!any_file_holds(node.home(), hex::encode(seed).as_bytes()));
}

#[tokio::test]
async fn receipts_name_the_served_report_and_no_generation_needs_the_agent() {
    let Cvm { node, agent, _upstream } = cvm(Forgery::Edited, &[]);
    agent.break_down();
    let (hash, _) = report(&node, "").await;
    let named =
        json!({"type": "dstack", "report_hash": hash, "measurement": Digest::of(APP_COMPOSE)});
    let bundle = node.bundle(&request("hello")).await;
    assert_eq!(bundle["receipt"]["attestation"], named);
    assert_eq!(Digest::of(decoded(&bundle["proof_bundle"]["attestation_report"])), hash);

    let lean = Answer::to(
        node.request("/v1/generate").header("vin-attestation", "omit").json(&request("hi")),
    )
    .await;
    assert_eq!(
        (&lean.json["receipt"]["attestation"], &lean.json["proof_bundle"]["attestation_report"]),
        (&named, &Value::Null)
    );
    assert_eq!(agent.quotes(), 1);
    let fresh = node.get(&format!("/v1/attestation?nonce={}", "ab".repeat(32))).await;
    assert_eq!(fresh.refusal(), (503, "attestation_unavailable"));
}

#[tokio::test]
async fn a_fresh_key_changes_at_each_start_and_the_earlier_report_stays() {
    let Cvm { mut node, agent: _agent, _upstream } = cvm(Forgery::Edited, &["--tee-key", "fresh"]);
    let (first_key, first) = (node.key.clone(), report(&node, "").await);
    node.restart().unwrap();
    assert_ne!(node.key, first_key);
    assert_binds(&report(&node, "").await.1, &node.key, "");
    assert_eq!(report(&node, &format!("?hash={}", first.0)).await, first);
    assert_eq!(
        node.get(&format!("/v1/attestation?hash={}", Digest::of("other"))).await.refusal(),
        (404, "not_found")
    );
}

#[tokio::test]
async fn a_nonce_gets_a_fresh_quote_within_the_limit() {
    let Cvm { node, agent, _upstream } = cvm(Forgery::Edited, &["--quotes-per-minute", "1"]);
    let (nonce, before) = ("5a".repeat(32), report(&node, "").await);
    for query in ["nonce=", "nonce=abc", "hash=zz", &format!("nonce={nonce}&hash={nonce}")] {
        assert_eq!(
            node.get(&format!("/v1/attestation?{query}")).await.refusal(),
            (400, "invalid_request")
        );
    }
    assert_binds(&report(&node, &format!("?nonce={nonce}")).await.1, &node.key, &nonce);
    let limited = node.get(&format!("/v1/attestation?nonce={nonce}")).await;
    assert_eq!(
        (limited.refusal(), limited.headers.contains_key("retry-after")),
        ((429, "rate_limited"), true)
    );
    assert_eq!((report(&node, "").await, agent.quotes()), (before, 2));
}

#[test]
fn without_a_working_agent_the_node_does_not_start() {
    let (upstream, agent, empty) =
        (Upstream::start(), Agent::start("app", Forgery::Edited), tempfile::tempdir().unwrap());
    let refusal =
        |flags: &[&str]| upstream.node().flags(flags).try_start().unwrap_err().to_string();
    let absent = empty.path().join("absent.sock");
    let error = refusal(&["--tee", "dstack", "--dstack-socket", absent.to_str().unwrap()]);
    assert!(error.contains("needs the guest agent"), "{error}");
    assert!(error.contains("absent.sock"), "{error}");
    assert!(refusal(&agent.flags()[2..]).contains("no effect without --tee dstack"));
    agent.break_down();
    assert!(refusal(&agent.flags()).contains("the test agent refuses"));
}

#[test]
fn a_key_file_or_passphrase_is_not_ignored_in_silence() {
    let (upstream, agent) = (Upstream::start(), Agent::start("app", Forgery::Edited));
    let setup = || upstream.node().flags(agent.flags());
    let setups = [
        setup(),
        setup().flags(["--key-file", "old.key"]),
        setup().env("VIN_KEY_PASSPHRASE", "words"),
    ];
    assert_eq!(
        setups.map(|setup| setup.start().log().contains("drop --key-file")),
        [false, true, true]
    );
}

#[tokio::test]
async fn fetched_collateral_takes_the_place_of_the_reports_own() {
    let (pccs, Cvm { node, agent: _agent, _upstream }) =
        (Pccs::start(), cvm(Forgery::Certified, &[]));
    let bare = report(&node, "").await.1;
    for command in [&["verify", "-", "--node-key", &node.key][..], &["trust", "-"]] {
        let says = |flags: &[&str], code, words: &str| {
            let ran = vin_tee(&[command, flags].concat(), &bare);
            assert!(ran.code == Some(code), "{ran:?}");
            assert!((ran.stdout.contains(words) || ran.stderr.contains(words)), "{ran:?}");
        };
        let fetch = ["--fetch-collateral", &pccs.url];
        says(&[], 1, "--fetch-collateral URL gets the missing collateral");
        pccs.serve(None);
        says(&fetch, 2, "from the PCCS: it answered 503");
        pccs.serve(Some(DAY..2 * DAY));
        says(&fetch, 1, "the collateral expired at 1970-01-03");
        pccs.serve(Some(now() - DAY..now() + DAY));
        says(&fetch, 1, "does not verify up to Intel's root");
    }
}

#[tokio::test]
async fn collateral_is_fetched_renewed_and_kept_through_an_outage() {
    let pccs = Pccs::start();
    let Cvm { node, agent, _upstream } =
        cvm(Forgery::Certified, &["--pccs-url", &pccs.url, "--collateral-refresh", "100ms"]);
    let logged = async |words: &str| {
        let before = node.log().matches(words).count();
        eventually(words, async || node.log().matches(words).count() > before).await;
    };
    let renewed = async |old: Digest| {
        eventually("the report changed", async || report(&node, "").await.0 != old).await;
        report(&node, "").await
    };
    // It would expire before the receipts that name it.
    pccs.serve(Some(now() - DAY..now() + DAY / 2));
    logged("about to expire").await;
    let bare = report(&node, "").await;
    assert_eq!(bare.1["collateral"], Value::Null);

    pccs.serve(Some(now() - DAY..now() + 29 * DAY));
    let first = renewed(bare.0).await;
    assert!(
        first.1["collateral"]["tcb_info_issuer_chain"]
            .as_str()
            .unwrap()
            .starts_with("-----BEGIN CERTIFICATE-----")
    );
    assert_eq!(
        report(&node, &format!("?nonce={}", "01".repeat(32))).await.1["collateral"],
        first.1["collateral"]
    );
    pccs.serve(None);
    logged("503 Service Unavailable").await;
    assert_eq!(report(&node, "").await, first);

    pccs.serve(Some(now() - 60..now() + 30 * DAY));
    let second = renewed(first.0).await;
    assert_eq!(
        node.bundle(&request("hello")).await["receipt"]["attestation"]["report_hash"],
        json!(second.0)
    );
    assert_eq!((report(&node, &format!("?hash={}", first.0)).await, agent.quotes()), (first, 2));
}

#[tokio::test]
async fn collateral_is_dropped_before_it_expires() {
    let pccs = Pccs::start();
    let flags = [
        "--pccs-url",
        &pccs.url,
        "--collateral-refresh",
        "100ms",
        "--window",
        "1s",
        "--reply-retention",
        "1s",
    ];
    let Cvm { node, agent: _agent, _upstream } = cvm(Forgery::Certified, &flags);
    let has_collateral = async || !report(&node, "").await.1["collateral"].is_null();
    eventually(
        "the node took collateral with just over its two minutes of margin left",
        async || {
            pccs.serve(Some(now() - DAY..now() + 125));
            has_collateral().await
        },
    )
    .await;
    pccs.serve(None);
    eventually("the node dropped it", async || !has_collateral().await).await;
}

#[tokio::test]
async fn every_verifier_refuses_the_test_agents_quotes() {
    let pccs = Pccs::start();
    pccs.serve(Some(now() - DAY..now() + 29 * DAY));
    for (forgery, cause) in
        [(Forgery::Edited, "edited or simulated"), (Forgery::Certified, "up to Intel's root")]
    {
        let Cvm { node, agent: _agent, _upstream } = cvm(forgery, &["--pccs-url", &pccs.url]);
        let bundle = node.bundle(&request("hello")).await;
        let (reply, raw) = (node.get("/v1/attestation").await.json, report(&node, "").await.1);
        for (source, input) in
            [("-", &bundle), ("-", &reply), ("-", &raw), (&node.url, &Value::Null)]
        {
            let ran = vin_tee(&["verify", source, "--node-key", &node.key, "--json"], input);
            assert_eq!(
                (ran.code, with_state(&ran.json(), "fail")),
                (Some(1), vec!["quote".to_owned()]),
                "{ran:?}"
            );
            assert_eq!(with_state(&ran.json(), "not_checked").len(), 7);
            assert!(ran.json()["detail"].as_str().unwrap().contains(cause), "{ran:?}");
            assert_eq!(
                ran.stdout.contains("only the report was checked"),
                *input == bundle,
                "{ran:?}"
            );
        }
        for verdict in [vin_verify(&bundle, &[]), node.post("/v1/verify", &bundle).await.json] {
            assert_eq!(
                (&verdict["reason"], with_state(&verdict, "fail")),
                (&json!("attestation_invalid"), vec!["attestation".to_owned()])
            );
        }
        let draft = vin_tee(&["trust", &node.url], &Value::Null);
        assert_eq!((draft.code, draft.stdout.as_str()), (Some(1), ""));
        let check = node.setup.run("check");
        assert!(check.code == Some(1), "{check:?}");
        assert!(check.stdout.contains(cause), "{check:?}");
        assert!(node.log().contains(cause), "{check:?}");
    }
}

#[tokio::test]
async fn a_report_that_buyers_would_refuse_stops_sales_but_not_what_is_owed() {
    let agent = Agent::start("app", Forgery::Edited);
    let mut market =
        Market::start(Layout::Single, &[&agent.flags()[..], &["--allow-invalid-report"]].concat());
    let (sold, payment) = (request("hello"), authorize(&market.nodes[0], &payer(1)).await);
    let reply = buy(&market.nodes[0], &sold, &payment).await;
    assert_eq!((reply.status, market.nodes[0].get("/ready").await.status), (200, 200));

    market.nodes[0].setup =
        market.upstream.node().flags(market.double.node_flags()).flags(agent.flags());
    market.nodes[0].restart().unwrap();
    let node = &market.nodes[0];
    let refused = buy(node, &request("more"), &authorize(node, &payer(1)).await).await;
    assert_eq!(refused.refusal(), (503, "attestation_unavailable"));
    assert_eq!(node.get("/ready").await.json["checks"]["attestation"], false);
    assert_eq!(buy(node, &sold, &payment).await.json["receipt"], reply.json["receipt"]);
    assert_eq!(market.tally(), (1, 1));
}

#[tokio::test]
async fn a_missing_report_or_collateral_is_not_checked_and_a_swapped_report_fails() {
    let Cvm { node, agent: _agent, _upstream } = cvm(Forgery::Certified, &[]);
    let mut bundle = node.bundle(&request("hello")).await;
    let alone = vin_tee(&["verify", "-", "--node-key", &node.key, "--json"], &bundle);
    assert_eq!((alone.code, with_state(&alone.json(), "not_checked").len()), (Some(1), 8));

    let embedded = bundle["proof_bundle"]["attestation_report"].take();
    for (report, note) in [(embedded, "no collateral"), (Value::Null, "/v1/attestation?hash=")] {
        bundle["proof_bundle"]["attestation_report"] = report;
        let verdict = vin_verify(&bundle, &[]);
        assert_eq!(
            (&verdict["valid"], &verdict["checks"]["attestation"]),
            (&json!(true), &json!("not_checked"))
        );
        assert!(verdict["notes"].to_string().contains(note), "{verdict}");
        assert_eq!(
            vin_verify(&bundle, &["--require", "attestation"])["reason"],
            "attestation_invalid"
        );
    }
    let other =
        node.get(&format!("/v1/attestation?nonce={}", "01".repeat(32))).await.json["report"].take();
    for report in [other, json!("not base64!"), json!(7)] {
        bundle["proof_bundle"]["attestation_report"] = report;
        assert_eq!(vin_verify(&bundle, &[])["reason"], "attestation_invalid");
    }
}

#[test]
fn what_is_not_a_report_gets_a_clear_answer() {
    let key = SecretKey::from_seed(&[1; 32]).public().to_string();
    for (input, words) in [
        (json!({"type": "none"}), "not attested"),
        (json!({"schema": "vin.dstack_report.v9"}), "its schema is \"vin.dstack_report.v9\""),
        (json!({"type": "dstack", "report": "!"}), "not base64url"),
    ] {
        let ran = vin_tee(&["verify", "-", "--node-key", &key], &input);
        assert!(ran.code == Some(1), "{ran:?}");
        assert!(ran.stdout.contains(words), "{ran:?}");
    }
    assert_eq!(vin_tee(&["verify", "absent.json", "--node-key", &key], &Value::Null).code, Some(2));
    assert!(vin_tee(&["verify", "-"], &Value::Null).stderr.contains("--node-key"));
    assert!(
        vin_tee(&["trust", "127.0.0.1:3402"], &Value::Null)
            .stderr
            .contains("write https://127.0.0.1:3402")
    );
}

#[test]
#[ignore = "needs the vectors in $VIN_VECTORS"]
fn a_genuine_report_passes_all_but_key_binding_under_its_drafted_trust_file() {
    let (report, key) = (genuine_report(), SecretKey::from_seed(&[1; 32]).public().to_string());
    let draft = vin_tee(&["trust", "-", "--at", "1786622400"], &report).ok();
    assert!(draft.stdout.contains("# CONFIRM"), "{draft:?}");
    assert!(draft.stderr.contains("Docker socket"), "{draft:?}");
    let app = vin_tee(&["trust", "-", "--at", "issued", "--show-app"], &report).ok();
    assert!(app.stdout.contains("\n        image: nearone/mpc-launcher@sha256:"), "{app:?}");
    assert!(vin_tee(&["trust", "-", "--at", "1789171032"], &report).stderr.contains("--at issued"));
    let trust = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&trust, draft.stdout).unwrap();
    let verify = |input: &Value, flags: &[&str]| {
        vin_tee(&[&["verify", "-", "--json", "--node-key", &key], flags].concat(), input).json()
    };
    let trusting = ["--at", "1786622400", "--trust", trust.path().to_str().unwrap()];
    let verdict = verify(&report, &trusting);
    assert_eq!(
        (with_state(&verdict, "fail"), with_state(&verdict, "pass").len()),
        (vec!["key_binding".to_owned()], 7)
    );
    assert_eq!(
        with_state(&verify(&report, &["--at", "issued"]), "not_checked"),
        ["app_trusted", "os_trusted", "key_provider"]
    );
    assert_eq!(with_state(&verify(&report, &["--at", "1789171032"]), "fail"), ["quote"]);
    let misstated = json!({"type": "dstack", "measurement": "00", "report": BASE64URL.encode(report.to_string())});
    assert_eq!(with_state(&verify(&misstated, &trusting), "fail"), ["key_binding", "compose_hash"]);
}

#[test]
#[ignore = "needs the vectors in $VIN_VECTORS"]
fn a_genuine_report_of_another_key_does_not_attest_a_receipt() {
    let report = genuine_report().to_string();
    let request = vin_core::ActionRequest::from_value(request("hello")).unwrap();
    let output = vin_core::Output::plain("hello".to_owned());
    let receipt =
        vin_core::ReceiptDraft::new(&request, &output, vin_core::Nonce::random().unwrap())
            .attested(
                "dstack",
                Digest::of(&report),
                "2911e1f733466216dedb862d6d669e11256ee7a34ce4dbc66c4b807ba7a9c895",
            )
            .sign(&SecretKey::from_seed(&[1; 32]), 1_786_622_400, 1_786_623_000);
    let proof = json!({"attestation_report": BASE64URL.encode(report)});
    let bundle =
        json!({"request": request, "output": output, "receipt": receipt, "proof_bundle": proof});
    let verdict = vin_verify(&bundle, &["--at", "issued"]);
    assert_eq!(verdict["detail"], "key_binding: the quote does not bind this node key");
}
