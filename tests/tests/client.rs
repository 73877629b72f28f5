//! `vin generate` and `vin verify` against the real node, with the facilitator double and with the real chain.

use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use serde_json::{Value, json};
use vin_client::{Amount, Check, Client, Error, Journal, Order, Payer, Policy, confirm_settlement};
use vin_tests::binaries::{Ran, binary};
use vin_tests::chain::Rig;
use vin_tests::dstack::{Agent, Forgery};
use vin_tests::eventually;
use vin_tests::facilitator::{FacilitatorDouble, Fault, PAY_TO, PAYER_KEY, Step};
use vin_tests::node::Node;
use vin_tests::upstream::{Act, Upstream};
use vin_verify::{At, Verifier};
use vin_x402::Chain;

const ANSWER: &str = "You said: tides\n";

fn generate(node: &Node) -> Command {
    let mut command = binary("vin", node.home());
    command
        .args(["generate", &node.url, "--prompt", "tides", "--node-key", &node.key])
        .env("VIN_PAYER_KEY", PAYER_KEY);
    command
}

fn vin(node: &Node, args: &[&str]) -> Ran {
    Ran::of(binary("vin", node.home()).args(args))
}

fn read(folder: &Path, name: &str) -> Value {
    serde_json::from_slice(&std::fs::read(folder.join(name)).unwrap()).unwrap()
}

/// Starts `vin generate`, kills it with SIGKILL once the condition holds, and gives the nonce that it had signed.
async fn crash_when(node: &Node, condition: impl AsyncFn() -> bool) -> Value {
    let mut run = generate(node).stderr(Stdio::null()).spawn().unwrap();
    eventually("the purchase is under way", condition).await;
    run.kill().unwrap();
    run.wait().unwrap();
    assert!(!node.home().join("bundle.json").exists());
    vin(node, &["pending", "--json"]).ok().json()[0]["transfer"]["nonce"].clone()
}

/// Runs the command again with no key, so that it cannot sign anew.
fn assert_resumes(node: &Node, nonce: &Value) {
    assert_eq!(Ran::of(generate(node).env_remove("VIN_PAYER_KEY")).ok().stdout, ANSWER);
    assert_eq!(&read(node.home(), "bundle.json")["proof_bundle"]["payment"]["nonce"], nonce);
    assert_eq!(vin(node, &["pending", "--json"]).ok().json(), json!([]));
}

#[test]
fn a_post_verifies_from_its_printed_text() {
    let upstream = Upstream::start();
    let node = upstream.node().start();
    let flags = [
        "--policy",
        "P0_COMPOSE_POST_V1",
        "--seed",
        "7",
        "--max-tokens",
        "9",
        "--require",
        "prompt,manifest",
    ];
    std::fs::write(node.home().join("post.txt"), Ran::of(generate(&node).args(flags)).ok().stdout)
        .unwrap();
    assert_eq!(upstream.last_call().1["seed"], 7);
    vin(&node, &["verify", "--text", "post.txt", "--node-key", &node.key]).ok();
    vin(&node, &["verify", "bundle.json", "--text", "post.txt", "--require", "text"]).ok();
}

#[tokio::test]
async fn a_chat_completion_verifies_as_saved_streamed_or_not() {
    let upstream = Upstream::start();
    let node = upstream.node().start();
    for stream in [false, true] {
        let chat = json!({"model": "test-model", "messages": [{"role": "user", "content": "tides"}], "stream": stream});
        let saved = node.post("/v1/chat/completions", &chat).await.text;
        let verify = |text: &str| {
            Ran::fed(binary("vin", node.home()).args(["verify", "-", "--json"]), text.as_bytes())
        };
        assert_eq!(verify(&saved).ok().json()["signer"], node.key);
        let edited = saved.replacen("\"content\":\"You", "\"content\":\"Who", 1);
        assert_eq!(verify(&edited).json()["reason"], "output_hash_mismatch");
        let renamed = saved.replacen("\"model\":\"", "\"model\":\"big-", 1);
        assert_eq!(verify(&renamed).json()["valid"], false);
        if stream {
            let (first, rest) = saved.split_once("\n\n").unwrap();
            let mut chunk: Value =
                serde_json::from_str(first.strip_prefix("data: ").unwrap()).unwrap();
            chunk["usage"] =
                json!({"prompt_tokens": 900, "completion_tokens": 900, "total_tokens": 1800});
            assert_eq!(verify(&format!("data: {chunk}\n\n{rest}")).json()["valid"], false);
        }
    }
}

#[tokio::test]
async fn under_a_trust_file_neither_a_forged_nor_a_missing_attestation_passes() {
    let (upstream, agent) = (Upstream::start(), Agent::start("app", Forgery::Edited));
    let (forged, plain) = (upstream.node().flags(agent.flags()).start(), upstream.node().start());
    let strict = ["--trust", "trust.toml", "--require", "attestation"];
    for (node, cause) in [(forged, "edited or simulated"), (plain, "no attestation report")] {
        std::fs::write(node.home().join("trust.toml"), "schema = 'vin.trust.v0'").unwrap();
        let refused = Ran::of(generate(&node).args(strict));
        assert!(refused.code == Some(1), "{refused:?}");
        assert!(refused.stdout.is_empty(), "{refused:?}");
        assert!(refused.stderr.contains(cause), "{refused:?}");
        let bundle = node.bundle(&vin_tests::node::request("hello")).await;
        std::fs::write(node.home().join("bundle.json"), bundle.to_string()).unwrap();
        let verdict =
            vin(&node, &[&["verify", "bundle.json", "--json"][..], &strict].concat()).json();
        assert_eq!(verdict["reason"], "attestation_invalid");
    }
}

#[test]
fn the_signed_model_and_a_cut_are_reported() {
    let upstream = Upstream::start();
    let node = upstream.node().start();
    let whole = Ran::of(&mut generate(&node)).ok().stderr;
    let model = read(node.home(), "bundle.json")["proof_bundle"]["provenance"]["model"].to_string();
    assert!(whole.contains(&model), "{whole}");
    assert!(!whole.contains("cut short"), "{whole}");

    let cut = Ran::of(generate(&node).args(["--max-chars", "5", "--out", "cut.json"])).ok().stderr;
    for said in [cut, vin(&node, &["verify", "cut.json"]).ok().stdout] {
        assert!(said.contains(&model), "{said}");
        assert!(said.contains("cut short"), "{said}");
    }
    let notes = vin(&node, &["verify", "cut.json", "--json"]).ok().json()["notes"].take();
    let cut = "the text was cut short by max_tokens or max_chars";
    assert_eq!(notes, json!([format!("the node says that it ran the model {model}"), cut]));
}

#[tokio::test]
async fn a_crash_after_the_charge_loses_nothing() {
    let (upstream, facilitator) = (Upstream::start(), FacilitatorDouble::start());
    let mut node = upstream.node().flags(facilitator.node_flags()).start();
    // The node cannot learn of the charge until it is given a chain to read.
    facilitator.next(Step::Settle, [Fault::ChargeThenHang]);
    let nonce = crash_when(&node, async || facilitator.charges().len() == 1).await;

    node.setup = node.setup.clone().flags(["--rpc-url", &facilitator.rpc_url()]);
    node.restart().unwrap();
    assert_resumes(&node, &nonce);
    assert_eq!((facilitator.charges().len(), upstream.calls()), (1, 1));
}

#[test]
fn a_pending_settlement_is_waited_for() {
    let (upstream, facilitator) = (Upstream::start(), FacilitatorDouble::start());
    let patience = [
        "--settle-wait",
        "200ms",
        "--reconcile-every",
        "200ms",
        "--rpc-url",
        &facilitator.rpc_url(),
    ];
    let node = upstream.node().flags(facilitator.node_flags()).flags(patience).start();
    facilitator.next(Step::Settle, [Fault::Pending(Duration::from_secs(3))]);
    assert_eq!(Ran::of(&mut generate(&node)).ok().stdout, ANSWER);
    assert_eq!((facilitator.charges().len(), upstream.calls()), (1, 1));
}

#[test]
fn a_failed_generation_is_retried_on_the_same_authorization() {
    let (upstream, facilitator) = (Upstream::start(), FacilitatorDouble::start());
    let node = upstream.node().flags(facilitator.node_flags()).start();
    upstream.script(|_| Act::Raw(500, "out of memory".into()));
    let failed = Ran::of(&mut generate(&node));
    assert!(failed.code == Some(3), "{failed:?}");
    assert!(failed.stderr.contains("generation_failed"), "{failed:?}");
    assert!(facilitator.charges().is_empty());

    upstream.script(Act::echo);
    assert_resumes(&node, &vin(&node, &["pending", "--json"]).json()[0]["transfer"]["nonce"]);
    assert_eq!(facilitator.charges().len(), 1);
}

#[test]
fn a_chosen_request_id_is_charged_once() {
    let (upstream, facilitator) = (Upstream::start(), FacilitatorDouble::start());
    let node = upstream.node().flags(facilitator.node_flags()).start();
    let [_, again] = [(); 2].map(|()| Ran::of(generate(&node).args(["--request-id", "once"])).ok());
    assert!(again.stderr.contains("an earlier authorization"), "{again:?}");
    assert_eq!(read(node.home(), "bundle.json"), read(node.home(), "bundle-2.json"));
    assert_eq!(facilitator.charges().len(), 1);
}

#[tokio::test]
#[ignore = "needs the x402 rig"]
async fn on_a_real_chain_a_killed_purchase_resumes_with_one_charge() {
    let (upstream, rig) = (Upstream::start(), Rig::start().unwrap());
    let node = upstream.node().flags(rig.node_flags()).flags(["--rpc-url", rig.rpc_url()]).start();
    let balances =
        async || (rig.balance(rig.payer()).await.unwrap(), rig.balance(PAY_TO).await.unwrap());
    let (payer, payee) = balances().await;

    rig.pause_mining().await.unwrap();
    let is_broadcast =
        async || rig.rpc("txpool_status", json!([])).await.unwrap()["pending"] == "0x1";
    let nonce = crash_when(&node, is_broadcast).await;
    rig.resume_mining().await.unwrap();
    assert_resumes(&node, &nonce);
    assert_eq!((balances().await, upstream.calls()), ((payer - 1_000, payee + 1_000), 1));

    let verify =
        |node: &Node| vin(node, &["verify", "bundle.json", "--json", "--rpc-url", rig.rpc_url()]);
    assert_eq!(verify(&node).ok().json()["checks"]["settlement"], "pass");

    // A node can sign for a transfer that never happened. Only the chain tells.
    let facilitator = FacilitatorDouble::start();
    let liar = upstream.node().flags(facilitator.node_flags()).start();
    Ran::of(&mut generate(&liar)).ok();
    assert_eq!(verify(&liar).json()["checks"]["settlement"], "fail");
    let no_chain = vin(&liar, &["verify", "bundle.json", "--rpc-url", &liar.url]);
    assert!(no_chain.code == Some(2), "{no_chain:?}");
    assert!(no_chain.stderr.contains("cannot confirm the payment"), "{no_chain:?}");
}

#[tokio::test]
async fn a_required_settlement_passes_once_the_chain_is_asked() {
    let (upstream, facilitator) = (Upstream::start(), FacilitatorDouble::start());
    let node = upstream.node().flags(facilitator.node_flags()).start();
    let chain = Chain::new(&facilitator.rpc_url()).unwrap();
    let requiring = || Verifier::new().unwrap().requiring("settlement");
    let client = Client::new()
        .unwrap()
        .with_journal(Journal::at(&node.home().join("buyer")))
        .with_payer(Payer::from_hex(PAYER_KEY).unwrap(), Policy::usdc(Amount::from_units(1_000)))
        .with_verifier(requiring());
    let order = Order::prompt(node.url.parse().unwrap(), "tides").unwrap();

    assert!(matches!(client.generate(order.clone()).await, Err(Error::Setup(_))));
    assert_eq!(facilitator.charges().len(), 0);
    let generation = client.with_chain(chain.clone()).generate(order).await.unwrap();
    assert_eq!(generation.verdict().check("settlement"), Check::Pass);

    let bundle = generation.finish().unwrap();
    let mut verdict = requiring().verify_bundle(&bundle, None, At::Issued);
    assert!(!verdict.is_valid());
    confirm_settlement(&chain, &bundle, &mut verdict).await.unwrap();
    assert!(verdict.is_valid(), "{verdict:?}");
}
