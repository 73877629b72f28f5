//! The examples pay on the local chain, and the independent JavaScript verifier agrees with ours.

use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};
use vin_tests::binaries::{
    Ran, binary, binary_path, checkout, isolated, vectors, verify_in_javascript, vin_verify,
};
use vin_tests::chain::Rig;
use vin_tests::facilitator::{FacilitatorDouble, PAY_TO, PAYER_KEY};
use vin_tests::upstream::{Act, MODEL, Upstream};

/// A copy of the JavaScript example, with the rig's packages in place of `npm install`.
fn javascript(home: &Path) -> Command {
    for name in ["generate.mjs", "verify.mjs"] {
        std::fs::copy(checkout().join("examples/js").join(name), home.join(name)).unwrap();
    }
    std::os::unix::fs::symlink(
        checkout().join("tests/rigs/x402/node_modules"),
        home.join("node_modules"),
    )
    .unwrap();
    let mut command = Command::new("node");
    command.arg("generate.mjs");
    command
}

fn python(_: &Path) -> Command {
    let mut command = Command::new(checkout().join("tests/rigs/.venv/bin/python"));
    command
        .arg(checkout().join("examples/python/generate.py"))
        .env("PATH", binary_path("vin").parent().unwrap());
    command
}

fn rust(home: &Path) -> Command {
    binary("examples/generate", home)
}

#[tokio::test]
#[ignore = "needs the x402 rig and the Python packages"]
async fn each_example_pays_generates_and_verifies() {
    let (upstream, rig) = (Upstream::start(), Rig::start().unwrap());
    let node = upstream.node().flags(rig.node_flags()).start();
    let stranger = vin_core::SecretKey::generate().unwrap().public().to_string();
    for example in [rust, javascript, python] {
        let run = |node_key: &str| {
            let home = tempfile::tempdir().unwrap();
            let mut command = example(home.path());
            command.args([&node.url, "tides", node_key]).current_dir(home.path());
            (Ran::of(command.env("VIN_PAYER_KEY", PAYER_KEY).env("NO_PROXY", "127.0.0.1")), home)
        };
        let before = rig.balance(PAY_TO).await.unwrap();
        let (ran, home) = run(&node.key);
        let ran = ran.ok();
        assert_eq!(ran.stdout, "You said: tides\n");
        assert_eq!(rig.balance(PAY_TO).await.unwrap() - before, 1_000);
        let file = ran.stderr.lines().find_map(|line| line.strip_prefix("saved ")).unwrap();
        let on_chain = ["--rpc-url", rig.rpc_url(), "--require", "settlement"];
        Ran::of(binary("vin", home.path()).args(["verify", file]).args(on_chain)).ok();

        let (refused, _) = run(&stranger);
        let says_why =
            ["signer_mismatch", "not the expected"].iter().any(|why| refused.stderr.contains(why));
        assert!(refused.code != Some(0), "{refused:?}");
        assert!(refused.stdout.is_empty(), "{refused:?}");
        assert!(says_why, "{refused:?}");
    }
}

/// `examples/paid-call` before this backend, with `scratch` as its temporary folder.
fn paid_call(upstream: &Upstream, scratch: &Path) -> Ran {
    let mut example = isolated(checkout().join("examples/paid-call"), scratch);
    example.args(["--backend", "openai", "--backend-url", &upstream.url(), "--model", MODEL]);
    example.env("VIN_BINARIES", binary_path("vin").parent().unwrap()).env("TMPDIR", scratch);
    // A user's own setting, which the example must not follow.
    Ran::of(example.env("VIN_NETWORK", "base"))
}

#[test]
#[ignore = "needs the x402 rig and curl"]
fn the_paid_call_is_found_on_the_chain_and_leaves_nothing_behind() {
    let (upstream, scratch) = (Upstream::start(), tempfile::tempdir().unwrap());
    let printed = paid_call(&upstream, scratch.path()).ok().stdout;
    assert!(printed.contains("You said: The spare key"), "{printed}");
    assert!(printed.contains("pass         settlement"), "{printed}");
    assert_eq!(scratch.path().read_dir().unwrap().count(), 0);

    upstream.always(Act::Raw(500, "out of memory".to_owned()));
    let failed = paid_call(&upstream, scratch.path());
    assert_eq!(failed.code, Some(1));
    assert!(failed.stderr.contains("the call failed"), "{failed:?}");
    assert_eq!(scratch.path().read_dir().unwrap().count(), 0);
}

#[test]
#[ignore = "needs Node.js"]
fn the_javascript_verifier_accepts_our_bundles_and_refuses_edited_ones() {
    let (upstream, facilitator) = (Upstream::start(), FacilitatorDouble::start());
    let node = upstream.node().flags(facilitator.node_flags()).start();
    // The two keys sort one way in UTF-8 and the other way in UTF-16.
    let inputs = json!({"topic": "café \"a\":\n", "😀": [1e21, 0.1, -0.0, null], "\u{ff5e}": {"10": 1, "9": 2}});
    let request = json!({"policy_id": "P0_COMPOSE_POST_V1", "inputs": inputs, "constraints": {"max_chars": 99}});
    let mut generate = binary("vin", node.home());
    generate.args(["generate", &node.url, "--request", "-", "--seed", "1", "--out", "-"]);
    let saved =
        Ran::fed(generate.env("VIN_PAYER_KEY", PAYER_KEY), request.to_string().as_bytes()).ok();
    assert_eq!(verify_in_javascript(&saved.stdout, &[]).ok().json()["signer"], node.key);

    for (pointer, value, reason) in [
        ("/request/request_id", json!("other"), "commitment_mismatch"),
        ("/request/inputs/topic", json!("other"), "commitment_mismatch"),
        ("/request/constraints/max_chars", json!(98), "commitment_mismatch"),
        ("/request/llm/params/seed", json!(2), "commitment_mismatch"),
        ("/output/clean_text", json!("other"), "output_hash_mismatch"),
        ("/output/text", json!("other"), "output_hash_mismatch"),
        ("/receipt/iat", json!(1), "signature_invalid"),
        ("/receipt/payment/payment_ref", json!("0x1"), "signature_invalid"),
        ("/proof_bundle/provenance/model", json!("other"), "provenance_invalid"),
        ("/proof_bundle/payment/amount", json!("1"), "payment_mismatch"),
    ] {
        let mut edited = saved.json();
        *edited.pointer_mut(pointer).unwrap() = value;
        let theirs = verify_in_javascript(&edited.to_string(), &[]);
        assert_eq!((theirs.code, &theirs.json()["reason"]), (Some(1), &json!(reason)), "{pointer}");
        assert_eq!(vin_verify(&edited, &[])["reason"], reason, "{pointer}");
    }
    let repeated = saved.stdout.replacen('{', "{\"output\": 1,", 1);
    assert_eq!(verify_in_javascript(&repeated, &[]).json()["reason"], "schema_invalid");
}

#[test]
#[ignore = "needs Node.js and the vectors"]
fn the_javascript_verifier_gives_the_vectors_their_verdicts() {
    for file in ["vin/receipts.json", "vin/scores.json"] {
        let cases: Vec<Value> =
            serde_json::from_slice(&std::fs::read(vectors(file)).unwrap()).unwrap();
        assert!(!cases.is_empty());
        for case in cases {
            let verdict =
                verify_in_javascript(&case["body"].to_string(), &[&format!("--at={}", case["at"])])
                    .json();
            for (key, expected) in case["expect"].as_object().unwrap() {
                assert_eq!(&verdict[key], expected, "{}", case["name"]);
            }
        }
    }
}
