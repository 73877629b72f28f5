//! The caps, the choice of a scheme, and `vin spending`.

use futures::future::join_all;
use serde_json::json;
use vin_chat::Dialect;
use vin_tests::chat::{body, verified};
use vin_tests::facilitator::market::{Layout, Market};
use vin_tests::metered::{USED, settlement};
use vin_tests::upstream::{Act, MODEL};
use vin_x402::Scheme;

use crate::{BY_VOUCHER, asking, assert_says, refusal, signer, spent, start, sum};

const EVERY_SCHEME: [&str; 4] =
    ["--pay-scheme", "exact,upto,batch-settlement", "--max-price", "0.02"];

#[tokio::test]
async fn parallel_calls_stop_at_the_budget_with_a_402_in_every_form() {
    let market = Market::start(Layout::Single, &[]);
    let proxy = start(&[&market.nodes[0].url], &["--daily-budget", "0.007"]);
    let answers = join_all((0..30).map(async |call| proxy.ask(&call.to_string()).await)).await;
    let count = |status| answers.iter().filter(|answer| answer.status == status).count();
    assert_eq!((count(200), count(402), market.double.gained()), (7, 23, 7_000));
    for (dialect, is_streamed) in vin_tests::chat::every_form() {
        let answer = proxy.post(dialect, &body(dialect, "hello", is_streamed)).await;
        assert_eq!(refusal(&answer), (402, "budget_exhausted"));
        assert_says(&answer.json["error"]["message"], "0.007 of the daily budget of 0.007");
    }
}

#[tokio::test]
async fn the_proxy_and_vin_generate_count_each_others_payments() {
    let market = Market::start(Layout::Single, &[]);
    let url = &market.nodes[0].url;
    let proxy = start(&[url], &["--daily-budget", "0.002"]);
    proxy.vin(&["generate", url, "--prompt", "hello"]).ok();
    let named = asking("hello", json!({"model": MODEL}));
    assert_eq!(proxy.post(Dialect::Chat, &named).await.status, 200);
    assert_eq!(proxy.post(Dialect::Chat, &named).await.status, 402);
    let over = proxy.vin(&["generate", url, "--prompt", "hello", "--daily-budget", "0.002"]);
    assert_eq!(over.code, Some(2));
    assert!(over.stderr.contains("--daily-budget raises"), "{}", over.stderr);

    let report = spent(&proxy, &[]);
    assert_eq!(report["by_node"], json!({url: sum(2, 2_000, 0)}));
    assert_eq!(
        report["by_model"],
        json!({MODEL: sum(1, 1_000, 0), "(not named)": sum(1, 1_000, 0)})
    );
    assert!(proxy.vin(&["spending"]).ok().stdout.contains("In all 0.002 is spent and 0 at risk"));
    assert_eq!(market.double.gained(), 2_000);
}

#[tokio::test]
async fn a_free_node_goes_on_when_the_budget_is_used_up() {
    let market = Market::start(Layout::Single, &[]);
    let free = market.upstream.node().start();
    let proxy = start(&[&market.nodes[0].url, &free.url], &["--daily-budget", "0"]);
    assert_eq!(signer(&proxy.ask("hello").await), free.key);
}

#[tokio::test]
async fn the_cheapest_allowed_scheme_is_taken() {
    let metered = Market::metered(Layout::Single, &[]);
    let flat = Market::start(Layout::Single, &["--scheme", "upto"]);
    let no_deposit = [&EVERY_SCHEME[..], &["--max-deposit", "0"]].concat();
    for (market, flags, scheme) in [
        (&metered, &EVERY_SCHEME[2..], Scheme::Exact),
        (&metered, &EVERY_SCHEME[..], Scheme::BatchSettlement),
        (&metered, &no_deposit, Scheme::Upto),
        (&flat, &EVERY_SCHEME[..], Scheme::Exact),
    ] {
        let answer = start(&[&market.nodes[0].url], flags).ask("hello").await;
        assert_eq!(settlement(&verified(&answer.text)).scheme, scheme, "{flags:?}");
    }
    let unoffered = start(&[&flat.nodes[0].url], &BY_VOUCHER).ask("hello").await;
    assert_says(&unoffered.json["error"]["message"], "see --pay-scheme");
}

#[tokio::test]
async fn a_metered_call_counts_its_charge_once_no_node_can_take_more() {
    const CEILING: u128 = 11_388;
    let market = Market::metered(Layout::Single, &[]);
    let rpc_url = market.double.rpc_url();
    let upto = ["--pay-scheme", "upto", "--max-price", "0.02", "--rpc-url", &rpc_url];
    for (flags, counted) in
        [(&BY_VOUCHER[..], 2 * USED + CEILING), (&upto, 3 * USED), (&upto[..4], 3 * CEILING)]
    {
        let proxy = start(&[&market.nodes[0].url], flags);
        for _ in 0..3 {
            assert_eq!(proxy.ask("hello").await.status, 200);
        }
        let report = spent(&proxy, &[]);
        assert_eq!(report["total"], sum(3, 3 * USED, 0));
        let left = if flags == BY_VOUCHER { 250_000 - 3 * USED } else { 0 };
        assert_eq!(report["in_channels"], left.to_string());
        assert_eq!(report["counted_now"], counted.to_string(), "{flags:?}");
    }
}

#[tokio::test]
async fn a_failed_call_is_at_risk_and_its_retry_signs_nothing_new() {
    let market = Market::start(Layout::Single, &[]);
    market.upstream.always(Act::Raw(500, "broken".to_owned()));
    let proxy = start(&[&market.nodes[0].url], &[]);
    for _ in 0..3 {
        assert_eq!(refusal(&proxy.ask("hello").await), (502, "node_failed"));
    }
    assert_eq!(spent(&proxy, &[])["total"], sum(0, 0, 1_000));
    market.upstream.always(Act::echo("hello"));
    assert_eq!(proxy.ask("hello").await.status, 200);
    assert_eq!(spent(&proxy, &[])["total"], sum(1, 1_000, 0));
}

#[tokio::test]
async fn the_chain_frees_what_expired_unused() {
    let market = Market::start(Layout::Single, &[]);
    market.upstream.always(Act::Raw(500, "broken".to_owned()));
    let mut proxy = start(&[&market.nodes[0].url], &[]);
    proxy.ask("hello").await;
    proxy.kill();
    let day =
        proxy.state_dir().join("spending").read_dir().unwrap().map(|file| file.unwrap().path());
    let day = day.into_iter().find(|path| path.extension().is_some()).unwrap();
    let mut line: serde_json::Value =
        serde_json::from_slice(&std::fs::read(&day).unwrap()).unwrap();
    line["valid_before"] = line["signed_at"].clone();
    std::fs::write(&day, format!("{line}\n")).unwrap();
    market.double.skip(60);
    assert_eq!(spent(&proxy, &[])["counted_now"], "1000");
    let report = spent(&proxy, &["--rpc-url", &market.double.rpc_url()]);
    assert_eq!((&report["counted_now"], &report["total"]), (&json!("0"), &sum(0, 0, 0)));
}

#[tokio::test]
async fn nothing_is_paid_while_the_record_is_damaged() {
    let market = Market::start(Layout::Single, &[]);
    let proxy = start(&[&market.nodes[0].url], &[]);
    let today = jiff::Timestamp::now().strftime("spending/%Y-%m-%d.jsonl").to_string();
    vin_support::files::replace(&proxy.state_dir().join(today), b"junk\n").unwrap();
    let answer = proxy.ask("hello").await;
    assert_eq!(refusal(&answer), (500, "proxy_failed"));
    assert_says(&answer.json["error"]["message"], "is damaged");
    assert_eq!(market.tally(), (0, 0));
}
