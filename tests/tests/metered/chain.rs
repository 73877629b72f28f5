//! The metered schemes on a real chain, with the official facilitator, clients and middleware.

use std::time::Duration;

use serde_json::{Value, json};
use vin_chat::Dialect;
use vin_support::now;
use vin_tests::binaries::{Ran, vin_verify};
use vin_tests::chain::Rig;
use vin_tests::chat::{body, last, with};
use vin_tests::eventually;
use vin_tests::facilitator::market::sales;
use vin_tests::facilitator::{PAY_TO, PAYER_KEY};
use vin_tests::metered::{Buyer, CLAIM_KEY, FLAGS, SCHEMES, USED, settlement};
use vin_tests::node::{Answer, Node, NodeSetup, http, request};
use vin_tests::upstream::{Act, Upstream};
use vin_x402::{Chain, Payer, Scheme, SignedPayment, State, Usage};

use crate::buyer::{channels, generate, vin};
use crate::{bundle, charge};

fn setup(rig: &Rig, upstream: &Upstream) -> NodeSetup {
    let flags = ["--rpc-url", rig.rpc_url(), "--reconcile-every", "200ms"];
    upstream
        .node()
        .flags(rig.node_flags())
        .flags(FLAGS)
        .flags(flags)
        .env("VIN_CLAIM_KEY", CLAIM_KEY)
}

fn funded() -> Payer {
    Payer::from_hex(PAYER_KEY).unwrap()
}

async fn balances(rig: &Rig) -> [u128; 2] {
    [rig.balance(rig.payer()).await.unwrap(), rig.balance(PAY_TO).await.unwrap()]
}

async fn assert_moved(rig: &Rig, [payer, payee]: [u128; 2], units: u128) {
    eventually("it is paid out", async || balances(rig).await[1] >= payee + units).await;
    assert_eq!(balances(rig).await, [payer - units, payee + units]);
}

/// The bundle of each reply that an official client got.
fn official(rig: &Rig, node: &Node, script: &str, scheme: Scheme, steps: &[String]) -> Vec<Value> {
    let mut client = rig.script(script);
    client.env("SCHEME", scheme.as_str()).arg(format!("{}{}", node.url, Dialect::Chat.route()));
    let lines = Ran::of(client.args(steps)).ok().stdout;
    let lines = lines.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    let bundle = |line: Value| {
        let text = line["body"].as_str().or(line["lost"].as_str())?;
        Some(serde_json::from_str(text).unwrap_or_else(|_| last(text))["x_vin"].take())
    };
    lines.filter_map(bundle).collect()
}

fn chat(prompt: &str, is_streamed: bool) -> String {
    body(Dialect::Chat, prompt, is_streamed).to_string()
}

async fn approved(rig: &Rig, buyer: &mut Buyer, body: &Value) -> SignedPayment {
    let quote = buyer.quote(body).await;
    let mut payment = buyer.sign_for(&quote);
    let nonce = Chain::new(rig.rpc_url()).unwrap().approval_nonce(&payment.transfer).await.unwrap();
    buyer.payer.approve(&mut payment, quote.token(), nonce.unwrap()).unwrap();
    payment
}

#[tokio::test]
#[ignore = "needs the x402 rig and the rigs' Python"]
async fn the_official_clients_pay_in_each_scheme_and_exactly_the_signed_charges_move() {
    let (rig, upstream) = (Rig::start().unwrap(), Upstream::start());
    let node = setup(&rig, &upstream).start();
    let long = "a longer prompt ".repeat(50);
    let steps = [
        chat("hi", false),
        chat(&long, false),
        chat("hi", true),
        chat("hi", true),
        chat("hi", false),
    ];
    for (script, scheme) in
        ["pay.mjs", "pay.py"].into_iter().flat_map(|it| SCHEMES.map(|scheme| (it, scheme)))
    {
        let before = balances(&rig).await;
        let bundles = official(&rig, &node, script, scheme, &steps);
        assert!(bundles.iter().all(|it| settlement(it).scheme == scheme), "{script} {scheme}");
        let charged: u128 = bundles.iter().map(charge).sum();
        assert_eq!(charged == 5 * USED, scheme != Scheme::Exact, "{script} {scheme}");
        if scheme == Scheme::BatchSettlement {
            official(&rig, &node, "pay.mjs", scheme, &["refund".to_owned()]);
        } else {
            let flags = ["--rpc-url", rig.rpc_url(), "--require", "settlement"];
            bundles.iter().for_each(|it| assert_eq!(vin_verify(it, &flags)["valid"], true));
        }
        assert_moved(&rig, before, charged).await;
    }
    assert_eq!(upstream.calls(), 30);
}

#[tokio::test]
#[ignore = "needs the x402 rig"]
async fn the_official_batch_client_pays_once_for_a_lost_reply_and_passes_a_used_amount() {
    let (rig, upstream) = (Rig::start().unwrap(), Upstream::start());
    let node = setup(&rig, &upstream).start();
    let limited = |prompt, max_tokens: u32| {
        with(body(Dialect::Chat, prompt, false), json!({"max_tokens": max_tokens})).to_string()
    };
    // The last call's voucher would be, byte for byte, that of the one before.
    let (large, small) = (limited("hello, madam", 204), limited("hello,", 100));
    let hi = chat("hi", false);
    let steps = [format!("lose:{hi}"), hi, large, small, "refund".to_owned()];
    let before = balances(&rig).await;
    let bundles = official(&rig, &node, "pay.mjs", Scheme::BatchSettlement, &steps);
    assert_eq!(bundles[0]["receipt"], bundles[1]["receipt"]);
    let [used, next] =
        [2, 3].map(|n| settlement(&bundles[n]).voucher.unwrap().max_claimable.units());
    assert_eq!((next, upstream.calls()), (used + 1, 3));
    assert_moved(&rig, before, 3 * USED).await;
}

#[tokio::test]
#[ignore = "needs the x402 rig"]
async fn our_payer_pays_the_official_middleware_in_both_metered_schemes() {
    let rig = Rig::start().unwrap();
    for scheme in [Scheme::Upto, Scheme::BatchSettlement] {
        let server = rig.reference_server(scheme).unwrap();
        let before = balances(&rig).await;
        let url = server.said("url").to_owned();
        let mut buyer = Buyer { payer: funded(), scheme, url: url.clone(), channel: None };
        for charge in [700, 300, 45] {
            let body = json!({"prompt": "hello", "charge": charge});
            let answer = match scheme {
                Scheme::Upto => {
                    let payment = approved(&rig, &mut buyer, &body).await;
                    buyer.send(&body, &payment).await
                }
                _ => buyer.buy(&body).await,
            };
            assert_eq!(answer.json["text"], "echo: hello", "{answer:?}");
        }
        if let Some(channel) = buyer.channel {
            assert_eq!(channel.total.units(), 1_045);
            Answer::to(http().post(url.replace("/v1/generate", "/collect"))).await;
            assert_eq!(buyer.refund().await.status, 200);
        }
        assert_moved(&rig, before, 1_045).await;
    }
}

#[tokio::test]
#[ignore = "needs the x402 rig"]
async fn vin_approves_without_gas_also_for_calls_in_parallel() {
    let (rig, upstream) = (Rig::start().unwrap(), Upstream::start());
    upstream.script(|prompt| Act::echo(prompt).after(Duration::from_millis(300)));
    let node = setup(&rig, &upstream).start();
    let before = balances(&rig).await;
    let run = || generate(node.home(), &node.url, Scheme::Upto, &["--out", "-"]).ok().json();
    let bundles =
        std::thread::scope(|scope| [(); 4].map(|()| scope.spawn(run)).map(|it| it.join().unwrap()));
    assert_eq!((bundles.iter().map(charge).sum(), upstream.calls()), (4 * USED, 4));

    let blind = upstream
        .node()
        .flags(rig.node_flags())
        .flags(&FLAGS[2..])
        .flags(["--scheme", "upto"])
        .start();
    let unapproved = generate(node.home(), &blind.url, Scheme::Upto, &[]);
    assert!(unapproved.stderr.contains("again with --rpc-url"), "{}", unapproved.stderr);
    generate(node.home(), &blind.url, Scheme::Upto, &["--rpc-url", rig.rpc_url()]).ok();
    assert_moved(&rig, before, 5 * USED).await;
}

#[tokio::test]
#[ignore = "needs the x402 rig"]
async fn a_permit_that_lands_while_the_node_is_down_is_found_and_a_cancelled_one_is_not() {
    let (rig, upstream) =
        (Rig::with_receipt_wait(Duration::from_secs(1)).unwrap(), Upstream::start());
    let mut node = setup(&rig, &upstream).flags(["--settle-wait", "2s"]).start();
    let mut buyer = Buyer::new(&node, funded(), Scheme::Upto);
    let (before, request) = (balances(&rig).await, request("hello"));
    let payment = approved(&rig, &mut buyer, &request).await;
    rig.pause_mining().await.unwrap();
    assert_eq!(buyer.send(&request, &payment).await.refusal(), (503, "settlement_pending"));
    node.kill();
    rig.resume_mining().await.unwrap();
    node.restart().unwrap();
    let is_confirmed =
        |it: &vin_x402::LedgerEntry| (it.state, it.on_chain) == (State::Paid, Some(true));
    eventually("it is found", async || sales(&node).iter().all(is_confirmed)).await;
    assert_eq!(charge(&bundle(&request, &buyer.send(&request, &payment).await)), USED);
    assert_moved(&rig, before, USED).await;

    let chain = Chain::new(rig.rpc_url()).unwrap();
    let usage = async |it: &SignedPayment| {
        chain.permit_usage(&it.transfer, now(), it.valid_before).await.unwrap()
    };
    let (cancelled, unsent) = (buyer.sign(&request).await, buyer.sign(&request).await);
    let nonce = alloy_primitives::U256::from_be_bytes(cancelled.transfer.nonce.0);
    // invalidateUnorderedNonces(uint256 word, uint256 mask)
    let data = format!(
        "0x3ff9dcb1{:064x}{:064x}",
        nonce >> 8,
        alloy_primitives::U256::ONE << nonce.byte(0)
    );
    rig.transact(rig.payer(), "0x000000000022D473030F116dDEE9F6B43aC78BA3", &data).await.unwrap();
    assert_eq!((usage(&cancelled).await, usage(&unsent).await), (Usage::Voided, Usage::Open));
    rig.rpc("anvil_mine", json!([60, 60])).await.unwrap();
    assert_eq!(usage(&unsent).await, Usage::Expired);
}

#[tokio::test]
#[ignore = "needs the x402 rig"]
async fn a_buyer_withdraws_by_the_printed_transactions_and_a_node_that_returns_claims_in_time() {
    let (rig, upstream) = (Rig::start().unwrap(), Upstream::start());
    let mut node = setup(&rig, &upstream).start();
    let home = tempfile::tempdir().unwrap();
    let before = balances(&rig).await;
    for _ in 0..2 {
        generate(home.path(), &node.url, Scheme::BatchSettlement, &[]).ok();
    }
    node.kill();
    let gone = Ran::of(&mut vin(home.path(), &["channels", "refund"]));
    assert!(gone.stderr.contains("see `vin channels withdraw`"), "{}", gone.stderr);
    let id = channels(home.path(), &[])[0]["id"].as_str().unwrap()[..10].to_owned();
    let plan = Ran::of(&mut vin(home.path(), &["channels", "withdraw", &id, "--json"])).ok().json();
    let send = async |step: usize| {
        let [to, data] =
            ["to", "data"].map(|name| plan["transactions"][step][name].as_str().unwrap());
        rig.transact(plan["from"].as_str().unwrap(), to, data).await
    };
    send(0).await.unwrap();
    assert_eq!(channels(home.path(), &["--rpc-url", rig.rpc_url()])[0]["state"], "withdrawing");

    node.restart().unwrap();
    eventually("it is claimed", async || balances(&rig).await[1] == before[1] + 2 * USED).await;
    rig.rpc("evm_increaseTime", json!([plan["delay_seconds"]])).await.unwrap();
    send(1).await.unwrap();
    assert_moved(&rig, before, 2 * USED).await;
    assert_eq!(channels(home.path(), &["--rpc-url", rig.rpc_url()])[0]["left"], "0");
}
