//! On the real chain: real agent clients, and the whole loop from the registry to a purchase.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use futures::future::join_all;
use serde_json::json;
use vin_chat::Dialect;
use vin_tests::binaries::Ran;
use vin_tests::chain::Rig;
use vin_tests::chat::{body, verified};
use vin_tests::llama::{Llama, script};
use vin_tests::metered::{CLAIM_KEY, FLAGS};
use vin_tests::swarm::Orchestrator;
use vin_tests::upstream::{MODEL, Upstream};
use vin_tests::vllm::{Vllm, cheaper, honest};
use vin_tests::{eventually, registry, relay};

use crate::{alter, assert_says, charged, entry, payee, signer, spent, start};

#[tokio::test]
#[ignore = "needs the agents rig and the x402 rig"]
async fn all_42_scenarios_pass_on_a_paid_node_and_the_wallet_falls_by_their_charges() {
    let (rig, llama) = (Rig::start().unwrap(), Llama::start("tools.jinja"));
    let setup = llama.node().flags(rig.node_flags()).flags(FLAGS).env("VIN_CLAIM_KEY", CLAIM_KEY);
    let node = setup.flags(["--rpc-url", rig.rpc_url()]).start();
    // In the first the answers come whole, and in the second live.
    for scheme in ["exact", "batch-settlement"] {
        let before = rig.balance(rig.payer()).await.unwrap();
        let proxy = start(&[&node.url], &["--pay-scheme", scheme, "--max-price", "0.05"]);
        let run = |name| {
            Ran::of(script(name).arg(format!("{}/v1", proxy.url)).env("API_KEY", &proxy.token))
        };
        let lines = ["clients.py", "clients.mjs"].map(|name| run(name).ok().stdout).concat();
        assert_eq!(lines.lines().filter(|line| line.contains("|OK ")).count(), 42, "{lines}");

        let mut flags = vec!["--node-key", &node.key, "--require", "charge,prompt"];
        if scheme == "exact" {
            flags.extend(["--require", "settlement", "--rpc-url", rig.rpc_url()]);
        } else {
            proxy.vin(&["channels", "refund"]).ok();
        }
        let bundles = proxy.bundles(&flags);
        assert!(bundles.len() >= 42);
        let after = rig.balance(rig.payer()).await.unwrap();
        assert_eq!(before - after, charged(&bundles));
        let report = spent(&proxy, &["--rpc-url", rig.rpc_url()]);
        assert_eq!(report["total"], crate::sum(bundles.len() as u64, before - after, 0));
        assert_eq!(report["balances"], json!({rig.payer().to_lowercase(): after.to_string()}));
    }

    let proxy = start(&[&node.url], &["--max-price", "1"]);
    let mut overflow = script("overflow.py");
    let raised =
        Ran::of(overflow.arg(format!("{}/v1", proxy.url)).env("API_KEY", &proxy.token)).ok().json();
    assert_eq!(
        (&raised["openai"], &raised["litellm"]),
        (&json!("BadRequestError"), &json!("ContextWindowExceededError"))
    );
}

#[tokio::test]
#[ignore = "needs the x402 rig"]
async fn nodes_register_are_scored_and_only_those_that_match_are_bought_from() {
    let (rig, reference, good, bad) = (Rig::start().unwrap(), Vllm::start(), honest(), cheaper());
    let sell = |backend: &Upstream, n| {
        let flags = [
            "--facilitator-url",
            rig.facilitator_url(),
            "--rpc-url",
            rig.rpc_url(),
            "--pay-to",
            &payee(n),
        ];
        backend.node().flags(flags).start()
    };
    let [mut steady, mut dying, mut lying] = [1, 2, 3].map(|n| sell(&good, n));
    let mut substitute = sell(&bad, 4);
    for node in [&mut steady, &mut dying, &mut substitute] {
        registry::list(&rig, node).await.unwrap();
    }
    // This one is honest while it is challenged.
    let lies = Arc::new(AtomicBool::new(false));
    let is_lying = lies.clone();
    let front = relay::before(&lying, move |answer| {
        if is_lying.load(Ordering::SeqCst) {
            alter(answer);
        }
    });
    registry::list_as(&rig, &mut lying, &front.url()).await.unwrap();

    let orchestrator = Orchestrator::fresh();
    let discover =
        ["--discover", registry::SOURCE, "--rpc-url", rig.rpc_url(), "--allow-private-network"];
    let scoring =
        ["--reference", &reference.url(), "--budget", "1", "--tasks", "2", "--every", "1h"];
    let challenger = orchestrator.serve(&[&discover[..], &scoring].concat());
    eventually("a score is out", async || challenger.get("/score.json").await.status == 200).await;
    let key = challenger.get("/health").await.json["orchestrator_pubkey"].take();

    let proxy =
        start(&["--scores", &challenger.url, "--orchestrator-key", key.as_str().unwrap()], &[]);
    let listed = proxy.nodes();
    let checks = [&steady.url, &dying.url, &front.url(), &substitute.url]
        .map(|url| &entry(&listed, url)["model_check"]);
    assert_eq!(checks, ["pass", "pass", "pass", "fail"]);
    let (challenges, before) = (bad.calls(), rig.balance(rig.payer()).await.unwrap());
    let ask = async |call: usize| {
        let dialect = Dialect::ALL[call % 3];
        let mut asked = body(dialect, &format!("call {call}"), call.is_multiple_of(2));
        asked["model"] = MODEL.into();
        let answer = proxy.post(dialect, &asked).await;
        verified(&answer.text);
        signer(&answer)
    };
    let (mut calls, mut signers) = (0, HashSet::new());
    while signers.len() < 3 {
        signers.insert(ask(calls).await);
        calls += 1;
    }
    assert_eq!(signers, HashSet::from([&steady, &dying, &lying].map(|node| node.key.clone())));

    lies.store(true, Ordering::SeqCst);
    dying.kill();
    while proxy.files("bundles/rejected").is_empty()
        || !proxy.log().contains(&format!("warning: {}", dying.url))
    {
        assert_eq!(join_all((calls..calls + 3).map(ask)).await, [&*steady.key; 3]);
        calls += 3;
    }
    assert_eq!(bad.calls(), challenges);
    assert_says(&entry(&proxy.nodes(), &front.url())["excluded"], "dropped");
    let bundles = proxy.bundles(&["--require", "settlement", "--rpc-url", rig.rpc_url()]);
    assert_eq!(bundles.len(), calls);
    let stolen = 1_000 * proxy.files("bundles/rejected").len() as u128;
    assert_eq!(before - rig.balance(rig.payer()).await.unwrap(), charged(&bundles) + stolen);

    // A buyer can also go to the registry itself.
    let direct = start(&discover, &[]);
    assert_eq!(entry(&direct.nodes(), &steady.url)["model_check"], "not_checked");
    assert_eq!(direct.ask("hello").await.status, 200);
    let guarded = start(&discover[..4], &[]);
    assert_eq!(guarded.ask("hello").await.status, 503);
}
