//! Paying on a real local chain, with the official facilitator, clients and middleware on the other side.

use std::time::Duration;

use serde_json::{Value, json};
use vin_tests::binaries::{Ran, binary, vin_verify};
use vin_tests::chain::Rig;
use vin_tests::eventually;
use vin_tests::facilitator::market::{authorize, buy, paid, sales};
use vin_tests::facilitator::{PAY_TO, PAYER_KEY, payer, sign};
use vin_tests::node::{Answer, Node, http, request};
use vin_tests::upstream::{Act, Upstream};
use vin_x402::{Amount, Chain, ChainError, Network, Payer, Scheme, Settlement, State, Usage};

const PRICE: u128 = 1_000;

fn funded() -> Payer {
    Payer::from_hex(PAYER_KEY).unwrap()
}

async fn balances(rig: &Rig) -> (u128, u128) {
    (rig.balance(rig.payer()).await.unwrap(), rig.balance(PAY_TO).await.unwrap())
}

/// Checks that exactly the price has moved since `before`, by the transaction that the receipt names.
async fn assert_paid_once(rig: &Rig, before: (u128, u128), request: &Value, mut bundle: Value) {
    assert_eq!(balances(rig).await, (before.0 - PRICE, before.1 + PRICE));
    let filter =
        json!([{ "fromBlock": "earliest", "address": bundle["proof_bundle"]["payment"]["asset"] }]);
    let logs = rig.rpc("eth_getLogs", filter).await.unwrap();
    let last_transfer = logs.as_array().unwrap().last().unwrap();
    assert_eq!(bundle["receipt"]["payment"]["payment_ref"], last_transfer["transactionHash"]);
    bundle["request"] = request.clone();
    let verdict = vin_verify(&bundle, &["--rpc-url", rig.rpc_url(), "--require", "settlement"]);
    assert_eq!(verdict["valid"], true, "{verdict}");
}

#[tokio::test]
#[ignore = "needs the x402 rig and the rigs' Python"]
async fn each_client_pays_exactly_the_price() {
    let (rig, upstream) = (Rig::start().unwrap(), Upstream::start());
    let node = upstream.node().flags(rig.node_flags()).start();
    for (script, version, network) in [
        ("pay.mjs", "2", "eip155:84532"),
        ("pay.mjs", "1", "base-sepolia"),
        ("pay.py", "2", "eip155:84532"),
    ] {
        let (before, request, mut client) =
            (balances(&rig).await, request("hello"), rig.script(script));
        client
            .env("X402_VERSION", version)
            .args([format!("{}/v1/generate", node.url), request.to_string()]);
        let report = Ran::of(&mut client).ok().json();
        let reply: Value = serde_json::from_str(report["body"].as_str().unwrap()).unwrap();
        assert_eq!(report["settlement"]["network"], network);
        assert_eq!(report["settlement"]["transaction"], reply["receipt"]["payment"]["payment_ref"]);
        assert_paid_once(&rig, before, &request, reply).await;
    }

    let (before, mut vin) = (balances(&rig).await, binary("vin", node.home()));
    vin.env("VIN_PAYER_KEY", PAYER_KEY)
        .args(["generate", &node.url, "--prompt", "hello", "--out", "-"]);
    let bundle = Ran::of(&mut vin).ok().json();
    assert_paid_once(&rig, before, &bundle["request"], bundle.clone()).await;

    let unfunded = buy(&node, &request("hello"), &authorize(&node, &payer(1)).await).await;
    assert_eq!(
        (unfunded.refusal(), upstream.calls()),
        ((402, "invalid_exact_evm_insufficient_balance"), 4)
    );
}

#[tokio::test]
#[ignore = "needs the x402 rig"]
async fn our_payer_pays_the_official_middleware_and_the_chain_reader_follows() {
    let rig = Rig::start().unwrap();
    let (server, before, body) = (
        rig.reference_server(Scheme::Exact).unwrap(),
        balances(&rig).await,
        json!({ "prompt": "hello" }),
    );
    let challenge = Answer::to(http().post(server.said("url")).json(&body)).await;
    let [payment, cancelled, unsent] =
        [(); 3].map(|()| sign(&funded(), &challenge.headers, b"", Duration::from_secs(60)));
    assert_eq!(
        Answer::to(paid(server.said("url"), &body, &payment)).await.json["text"],
        "echo: hello"
    );
    assert_eq!(balances(&rig).await, (before.0 - PRICE, before.1 + PRICE));

    let chain = Chain::new(rig.rpc_url()).unwrap();
    let usage = async |of: &vin_x402::SignedPayment| {
        chain.usage(&of.transfer, of.signed_at, of.valid_before).await.unwrap()
    };
    rig.cancel(&cancelled.transfer).await.unwrap();
    assert_eq!((usage(&cancelled).await, usage(&unsent).await), (Usage::Voided, Usage::Open));
    // An hour later, and more blocks than one query of logs covers.
    rig.rpc("anvil_mine", json!([600, 6])).await.unwrap();
    assert_eq!(usage(&unsent).await, Usage::Expired);
    rig.cancel(&unsent.transfer).await.unwrap();
    assert_eq!(usage(&unsent).await, Usage::Expired);

    let Usage::Paid(transaction) = usage(&payment).await else {
        panic!("the payment is not found")
    };
    let mut fields = json!(payment.transfer);
    fields["transaction"] = json!(transaction);
    let mut settlement: Settlement = serde_json::from_value(fields).unwrap();
    assert!(chain.confirms(&settlement).await.unwrap());
    settlement.transfer.amount = Amount::from_units(PRICE + 1);
    assert!(!chain.confirms(&settlement).await.unwrap());
    settlement.transfer.network = Network::BASE;
    assert!(matches!(
        chain.confirms(&settlement).await,
        Err(ChainError::WrongChain { found: 84532, .. })
    ));
}

/// With no blocks being made, a call gets 503 and no text. Then `meanwhile` runs, and the buyer tries again.
async fn pending_then(rig: &Rig, node: &mut Node, meanwhile: impl AsyncFnOnce(&mut Node)) {
    let (before, request, payment) =
        (balances(rig).await, request("hello"), authorize(node, &funded()).await);
    rig.pause_mining().await.unwrap();
    let pending = buy(node, &request, &payment).await;
    assert_eq!(pending.refusal(), (503, "settlement_pending"));
    assert!(pending.headers.contains_key("retry-after"));
    assert!(!pending.text.contains("You said"));
    let resigned = buy(node, &request, &authorize(node, &funded()).await).await;
    assert_eq!((resigned.status, balances(rig).await), (503, before));

    meanwhile(node).await;
    eventually("the reconciler is done", async || {
        sales(node).iter().all(|sale| sale.state == State::Paid)
    })
    .await;
    assert_paid_once(rig, before, &request, buy(node, &request, &payment).await.json).await;
}

#[tokio::test]
#[ignore = "needs the x402 rig"]
async fn a_pending_settlement_is_answered_once_its_block_is_mined() {
    let (rig, upstream) =
        (Rig::with_receipt_wait(Duration::from_secs(1)).unwrap(), Upstream::start());
    let setup = upstream.node().flags(rig.node_flags()).flags(["--reconcile-every", "200ms"]);
    let mut through_facilitator = setup.clone().start();
    pending_then(&rig, &mut through_facilitator, async |_| rig.resume_mining().await.unwrap())
        .await;

    let mut through_logs = setup.flags(["--rpc-url", rig.rpc_url()]).start();
    let crash = async |node: &mut Node| {
        node.kill();
        rig.resume_mining().await.unwrap();
        node.restart().unwrap();
    };
    pending_then(&rig, &mut through_logs, crash).await;
    assert_eq!(upstream.calls(), 2);
}

#[tokio::test]
#[ignore = "needs the x402 rig"]
async fn a_payer_who_cancels_during_the_work_gets_no_text() {
    let (rig, upstream) = (Rig::start().unwrap(), Upstream::start());
    let node = upstream.node().flags(rig.node_flags()).flags(["--rpc-url", rig.rpc_url()]).start();
    let (payment, request) = (authorize(&node, &funded()).await, request("hello"));
    let ((reached, mut called), (cancelled, wait)) =
        (tokio::sync::mpsc::unbounded_channel(), std::sync::mpsc::channel());
    let wait = std::sync::Mutex::new(wait);
    upstream.script(move |prompt| {
        reached.send(()).unwrap();
        wait.lock().unwrap().recv().map_or(Act::Hang, |()| Act::echo(prompt))
    });
    let cancel = async {
        called.recv().await;
        rig.cancel(&payment.transfer).await.unwrap();
        cancelled.send(()).unwrap();
    };
    let (answer, ()) = tokio::join!(buy(&node, &request, &payment), cancel);
    assert_eq!((answer.refusal(), balances(&rig).await.1), ((402, "authorization_voided"), 0));
}
