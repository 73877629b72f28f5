//! Paying the real node, with a facilitator double.

use std::time::Duration;

use futures::future::join_all;
use serde_json::{Value, json};
use vin_tests::binaries::{Ran, binary, vin_verify};
use vin_tests::eventually;
use vin_tests::facilitator::market::{Layout, Market, authorize, buy, paid, sales};
use vin_tests::facilitator::{Fault, PAYER_KEY, Step, payer};
use vin_tests::node::{Answer, Node, http, request};
use vin_tests::upstream::{Act, MODEL};
use vin_x402::State;

fn market() -> Market {
    Market::start(Layout::Single, &[])
}

#[tokio::test]
async fn the_receipt_names_the_payment_and_the_reply_survives_a_crash() {
    let mut market = market();
    let (request, payment) = (request("hello"), authorize(&market.nodes[0], &payer(1)).await);
    let answer = buy(&market.nodes[0], &request, &payment).await;
    let charge = json!(market.double.charges()[0]);
    assert_eq!(answer.json["proof_bundle"]["payment"], charge);
    assert_eq!(answer.json["receipt"]["payment"]["payment_ref"], charge["transaction"]);
    assert!(answer.headers.contains_key("payment-response"));

    let mut bundle = answer.json.clone();
    bundle["request"] = request.clone();
    assert_eq!(vin_verify(&bundle, &["--rpc-url", &market.double.rpc_url()])["valid"], true);

    market.nodes[0].restart().unwrap();
    let node = &market.nodes[0];
    assert_eq!(buy(node, &request, &payment).await.text, answer.text);
    assert_eq!(buy(node, &request, &authorize(node, &payer(1)).await).await.text, answer.text);
    assert_eq!(
        buy(node, &request, &authorize(node, &payer(2)).await).await.refusal(),
        (409, "replay_detected")
    );
    assert_eq!(market.tally(), (1, 1));
}

#[tokio::test]
async fn a_reply_is_owed_after_the_node_has_changed_its_model() {
    let mut market = market();
    let mut generation = request("hello");
    generation["llm"] = json!({ "model_id": MODEL });
    let chat = json!({ "model": MODEL, "messages": [{ "role": "user", "content": "hello" }] });
    let mut bought = Vec::new();
    for (route, body) in [("/v1/generate", generation), ("/v1/chat/completions", chat)] {
        let (url, payment) = (
            format!("{}{route}", market.nodes[0].url),
            authorize(&market.nodes[0], &payer(1)).await,
        );
        let answer = Answer::to(paid(&url, &body, &payment)).await;
        assert_eq!(answer.status, 200, "{}", answer.text);
        bought.push((url, body, payment, answer.json));
    }
    let backend = [
        "--backend",
        "openai",
        "--backend-url",
        &market.upstream.url(),
        "--model",
        "another-model",
    ];
    market.nodes[0].setup = Node::setup().flags(backend).flags(market.double.node_flags());
    market.nodes[0].restart().unwrap();
    for (url, body, payment, reply) in bought {
        assert_eq!(Answer::to(paid(&url, &body, &payment)).await.json, reply);
        assert_eq!(
            Answer::to(paid(&url, &body, &authorize(&market.nodes[0], &payer(2)).await))
                .await
                .status,
            400
        );
    }
    assert_eq!((market.tally(), market.double.calls(Step::Verify)), ((2, 2), 2));
}

#[tokio::test]
async fn a_probe_gets_the_price_and_a_bad_request_gets_400_unpaid() {
    let market = Market::start(Layout::Single, &["--public-url", "https://node.example/vin"]);
    let node = &market.nodes[0];
    for route in ["/v1/generate", "/v1/chat/completions"] {
        let probe = Answer::to(node.request(route)).await;
        assert_eq!((probe.status, &probe.json["x402Version"]), (402, &json!(1)), "{route}");
        assert_eq!(
            probe.json["accepts"][0]["resource"],
            format!("https://node.example/vin{route}")
        );
        let header = &probe.headers["payment-required"];
        let json =
            base64::Engine::decode(&base64::engine::general_purpose::STANDARD, header).unwrap();
        let extensions = serde_json::from_slice::<Value>(&json).unwrap()["extensions"].take();
        assert!(header.len() < 6_000, "{route}");
        assert!(extensions["payment-identifier"].is_object(), "{route}");

        // Every buyer who copies the example gets an answer, and a retry gets the same one.
        let (url, example) =
            (format!("{}{route}", node.url), &extensions["bazaar"]["info"]["input"]["body"]);
        for _ in 0..2 {
            let payment = authorize(node, &payer(1)).await;
            let answer = Answer::to(paid(&url, example, &payment)).await;
            assert_eq!(answer.status, 200, "{route}: {}", answer.text);
            assert_eq!(answer.json["receipt"]["request_id"], example["request_id"]);
            let again = Answer::to(paid(&url, example, &payment)).await;
            assert_eq!((again.status, &again.json["receipt"]), (200, &answer.json["receipt"]));
        }
    }
    assert_eq!(
        buy(node, &json!({ "schema": "other" }), &authorize(node, &payer(1)).await).await.status,
        400
    );
    let garbled = node
        .request("/v1/generate")
        .json(&request("hello"))
        .header("payment-signature", "not base64");
    assert_eq!(Answer::to(garbled).await.refusal(), (400, "invalid_payment"));
    assert_eq!((market.tally(), market.double.calls(Step::Verify)), ((4, 4), 4));
}

#[test]
fn another_token_is_paid_only_by_a_buyer_who_allows_it() {
    let token = format!("0x{}", "77".repeat(20));
    let flags = [
        "--asset",
        &token,
        "--asset-name",
        "Other",
        "--asset-version",
        "1",
        "--asset-decimals",
        "18",
    ];
    let market = Market::start(Layout::Single, &flags);
    let generate = |flags: &[&str]| {
        let mut vin = binary("vin", market.nodes[0].home());
        Ran::of(
            vin.env("VIN_PAYER_KEY", PAYER_KEY)
                .args(["generate", &market.nodes[0].url, "--prompt", "hi"])
                .args(flags),
        )
    };
    assert!(generate(&[]).stderr.contains("is not allowed"));
    generate(&["--pay-token", &format!("base-sepolia,{token},Other,1,18")]).ok();
    let charges = json!(market.double.charges());
    assert_eq!([&charges[0]["asset"], &charges[0]["amount"]], [&token, "1000000000000000"]);
}

#[tokio::test]
async fn a_browser_may_send_a_payment_and_read_the_challenge() {
    let market = market();
    let (node, origin) = (&market.nodes[0], "https://app.example");
    let sent = ["payment-signature", "x-payment", "access-control-expose-headers", "content-type"];
    let preflight = http()
        .request(reqwest::Method::OPTIONS, format!("{}/v1/generate", node.url))
        .header("origin", origin);
    let preflight = preflight.header("access-control-request-method", "POST");
    let preflight =
        Answer::to(preflight.header("access-control-request-headers", sent.join(","))).await;
    let challenge = Answer::to(node.request("/v1/generate").header("origin", origin)).await;
    let read = ["payment-required", "payment-response", "x-payment-response", "retry-after"];
    for (answer, header, names) in [
        (preflight, "access-control-allow-headers", sent),
        (challenge, "access-control-expose-headers", read),
    ] {
        let listed: Vec<_> =
            answer.headers[header].to_str().unwrap().split(',').map(str::trim).collect();
        assert!(
            names.iter().all(|name| listed.contains(name) || listed == ["*"]),
            "{header}: {listed:?}"
        );
    }
}

#[tokio::test]
async fn a_failed_generation_is_not_charged() {
    let market = Market::start(Layout::Single, &["--backend-timeout", "3"]);
    let (node, request) = (&market.nodes[0], request("hello"));
    let payment = authorize(node, &payer(1)).await;
    for act in [Act::Raw(500, "broken".into()), Act::Say(" ".into()), Act::Hang] {
        market.upstream.script(move |_| act.clone());
        assert_eq!(buy(node, &request, &payment).await.refusal(), (500, "generation_failed"));
    }
    assert_eq!(market.double.calls(Step::Settle), 0);
    market.upstream.script(Act::echo);
    assert_eq!(buy(node, &request, &payment).await.status, 200);
}

#[tokio::test]
async fn sigterm_finishes_paid_work_whose_caller_has_gone() {
    let mut market = market();
    market.upstream.script(|prompt| Act::echo(prompt).after(Duration::from_secs(1)));
    market.double.next(Step::Settle, [Fault::Slow(Duration::from_secs(1))]);
    let (request, payment) = (request("hello"), authorize(&market.nodes[0], &payer(1)).await);
    tokio::select! {
        _ = buy(&market.nodes[0], &request, &payment) => {}
        () = market.upstream.reached(1) => {}
    }
    market.nodes[0].terminate();
    // On another thread, so that this one closes the connection meanwhile.
    let mut node = market.nodes.remove(0);
    let (exit, mut node) = tokio::task::spawn_blocking(move || (node.wait(), node)).await.unwrap();
    assert!(exit.success());
    assert_eq!(sales(&node).iter().map(|sale| sale.state).collect::<Vec<_>>(), [State::Paid]);

    node.restart().unwrap();
    assert_eq!((buy(&node, &request, &payment).await.status, market.tally()), (200, (1, 1)));
}

#[tokio::test]
async fn a_crash_between_the_charge_and_the_reply_is_reconciled_unasked() {
    let mut market = market();
    market.double.next(Step::Settle, [Fault::ChargeThenHang]);
    let (request, payment) = (request("hello"), authorize(&market.nodes[0], &payer(1)).await);
    tokio::select! {
        _ = buy(&market.nodes[0], &request, &payment) => {}
        () = eventually("it is charged", async || market.tally() == (1, 1)) => {}
    }
    market.nodes[0].restart().unwrap();
    let node = &market.nodes[0];
    eventually("the sale is paid", async || sales(node)[0].state == State::Paid).await;
    assert_eq!(
        buy(node, &request, &payment).await.json["proof_bundle"]["payment"],
        json!(market.double.charges()[0])
    );
    assert_eq!(market.tally(), (1, 1));
}

#[tokio::test]
async fn an_openai_client_that_retries_after_503_pays_once() {
    let market = market();
    let (node, chat) = (
        &market.nodes[0],
        json!({ "model": MODEL, "messages": [{ "role": "user", "content": "hello" }] }),
    );
    let url = format!("{}/v1/chat/completions", node.url);
    let ask = async || Answer::to(paid(&url, &chat, &authorize(node, &payer(1)).await)).await;
    market.double.next(Step::Settle, [Fault::Pending(Duration::from_secs(5))]);
    let pending = ask().await;
    assert!(pending.status == 503);
    assert!(pending.headers.contains_key("retry-after"));
    assert!(!pending.text.contains("You said"));
    eventually("the retry is answered", async || ask().await.status == 200).await;
    assert_eq!(market.tally(), (1, 1));
    assert_eq!((ask().await.status, market.tally()), (200, (2, 2)));
}

async fn fifty_copies_reach_the_backend_once(layout: Layout) {
    let market = Market::start(layout, &[]);
    market.upstream.script(|prompt| Act::echo(prompt).after(Duration::from_millis(300)));
    market.double.skip_signatures();
    let nodes = || market.nodes.iter().cycle().take(50);

    let (same, payment) = (request("hello"), authorize(&market.nodes[0], &payer(1)).await);
    let answers = join_all(nodes().map(|node| buy(node, &same, &payment))).await;
    assert!(
        answers.iter().all(|answer| (answer.status, &answer.text) == (200, &answers[0].text)),
        "{answers:?}"
    );
    assert_eq!(market.tally(), (1, 1));

    let payment = &authorize(&market.nodes[0], &payer(1)).await;
    let answers = join_all(
        nodes().map(|node| async move { buy(node, &request("hello"), payment).await.status }),
    )
    .await;
    let count = |status| answers.iter().filter(|answer| **answer == status).count();
    assert_eq!((count(200), count(409), market.tally()), (1, 49, (2, 2)), "{answers:?}");
}

#[tokio::test]
async fn fifty_requests_with_one_authorization_reach_the_backend_once() {
    fifty_copies_reach_the_backend_once(Layout::Single).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn fifty_requests_over_two_replicas_reach_the_backend_once() {
    fifty_copies_reach_the_backend_once(Layout::Replicas).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_store_that_is_down_charges_nobody() {
    let mut market = Market::start(Layout::Replicas, &[]);
    let (request, payment) = (request("hello"), authorize(&market.nodes[0], &payer(1)).await);
    market.postgres.as_mut().unwrap().stop().unwrap();
    assert_eq!(
        buy(&market.nodes[0], &request, &payment).await.refusal(),
        (503, "store_unavailable")
    );
    assert_eq!(market.tally(), (0, 0));
    market.postgres.as_mut().unwrap().resume().unwrap();
    eventually("it sells again", async || {
        buy(&market.nodes[0], &request, &payment).await.status == 200
    })
    .await;
}
