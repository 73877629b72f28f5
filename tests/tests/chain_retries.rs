//! Chat callers without an idempotency key who hang up and sign anew, on a real local chain.

use std::process::Stdio;
use std::sync::{Mutex, mpsc};

use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use vin_tests::binaries::vin_verify;
use vin_tests::chain::Rig;
use vin_tests::eventually;
use vin_tests::facilitator::market::{authorize, paid, sales};
use vin_tests::facilitator::{PAY_TO, PAYER_KEY};
use vin_tests::node::{Answer, Node};
use vin_tests::upstream::{Act, Upstream};
use vin_x402::{Payer, State};

/// Makes the backend tell of each call, and hold it until the sender is dropped.
fn hold(upstream: &Upstream) -> (UnboundedReceiver<()>, mpsc::Sender<()>) {
    let ((reached, called), (held, released)) = (unbounded_channel(), mpsc::channel());
    let released = Mutex::new(released);
    upstream.script(move |prompt| {
        let _unheard = reached.send(());
        let _dropped = released.lock().unwrap().recv();
        Act::echo(prompt)
    });
    (called, held)
}

/// The completion is the answer, its payment is on the chain, and so far there were this many sales and no more.
async fn assert_sold(
    rig: &Rig,
    node: &Node,
    upstream: &Upstream,
    completion: &Value,
    count: usize,
) {
    assert_eq!(completion["choices"][0]["message"]["content"], "You said: Hello", "{completion}");
    let verdict = vin_verify(completion, &["--rpc-url", rig.rpc_url(), "--require", "settlement"]);
    assert_eq!(verdict["valid"], true, "{verdict}");
    let earned = rig.balance(PAY_TO).await.unwrap();
    assert_eq!(
        (sales(node).len(), upstream.calls(), earned),
        (count, count, 1_000 * count as u128)
    );
}

#[tokio::test]
#[ignore = "needs the x402 rig"]
async fn the_openai_package_times_out_twice_and_pays_once() {
    let (rig, upstream) = (Rig::start().unwrap(), Upstream::start());
    let node = upstream.node().flags(rig.node_flags()).start();
    let (mut called, held) = hold(&upstream);
    let mut client = tokio::process::Command::from(rig.script("impatient.mjs"));
    client
        .arg(format!("{}/v1", node.url))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .kill_on_drop(true);
    let mut client = client.spawn().unwrap();
    let (input, mut lines) =
        (client.stdin.take(), BufReader::new(client.stdout.take().unwrap()).lines());
    tokio::select! {
        _ = called.recv() => drop(input),
        ended = client.wait() => panic!("the client never reached the backend: {ended:?}"),
    }
    assert_eq!(lines.next_line().await.unwrap().as_deref(), Some("hung up"));
    drop(held);
    let completion =
        serde_json::from_str(&lines.next_line().await.unwrap().expect("an answer")).unwrap();
    assert_sold(&rig, &node, &upstream, &completion, 1).await;
}

#[tokio::test]
#[ignore = "needs the x402 rig"]
async fn a_caller_who_hung_up_and_was_charged_collects_with_a_new_signature() {
    let (rig, upstream) = (Rig::start().unwrap(), Upstream::start());
    let node = upstream.node().flags(rig.node_flags()).start();
    let (mut called, held) = hold(&upstream);
    let (url, payer) =
        (format!("{}/v1/chat/completions", node.url), Payer::from_hex(PAYER_KEY).unwrap());
    let body = json!({"messages": [{"role": "user", "content": "Hello"}]});
    let call = async || Answer::to(paid(&url, &body, &authorize(&node, &payer).await)).await;
    tokio::select! {
        _ = called.recv() => {}
        answer = call() => panic!("answered while the backend was held: {answer:?}"),
    }
    // A round trip, in which the dropped call's connection closes.
    node.get("/health").await;
    drop(held);
    eventually("it is charged", async || sales(&node).iter().any(|sale| sale.state == State::Paid))
        .await;
    assert_sold(&rig, &node, &upstream, &call().await.json, 1).await;
    // Now that the reply has been handed over, the same content is a new purchase.
    assert_sold(&rig, &node, &upstream, &call().await.json, 2).await;
}
