//! What `vin-node payments` says of each sale, and of a period.

use std::time::Duration;

use serde_json::{Value, json};
use vin_tests::facilitator::market::{Layout, Market, authorize, buy};
use vin_tests::facilitator::{FacilitatorDouble, Fault, Step, payer};
use vin_tests::ledger::add_copies;
use vin_tests::metered::{Buyer, SCHEMES, settlement};
use vin_tests::node::{Node, request};
use vin_tests::upstream::Upstream;

use crate::{Files, assert_says, model, request_for};

fn listed(node: &Node, flags: &[&str]) -> Vec<Value> {
    let json = node.run(&[&["payments", "--format", "json"], flags].concat()).ok().json();
    serde_json::from_value(json).unwrap()
}

#[tokio::test]
async fn each_sale_has_its_model_tokens_and_scheme_and_the_summary_counts_what_was_paid() {
    let market = Market::metered(Layout::Single, &[]);
    let node = &market.nodes[0];
    let mut earned = 0;
    for scheme in SCHEMES {
        let answer = Buyer::new(node, payer(1), scheme).buy(&request("hi")).await;
        earned += settlement(&answer.json).transfer.amount.units();
    }
    market.double.next(
        Step::Settle,
        [Fault::RefuseThenCharge("insufficient_funds", Duration::from_secs(86_400))],
    );
    assert_ne!(Buyer::new(node, payer(2), SCHEMES[0]).buy(&request("hi")).await.status, 200);

    let csv = node.run(&["payments", "--format", "csv"]).ok().stdout.replace('"', "");
    assert_says(&csv, "reason,scheme,model,input_tokens,output_tokens");
    for scheme in ["exact", "upto", "batch-settlement"] {
        assert_says(&csv, &format!(",{scheme},test-model,7,3"));
    }
    assert_says(&node.run(&["payments"]).ok().stdout, "7/3");
    assert_eq!(listed(node, &[]).len(), 4);
    let days = listed(node, &["--summary"]);
    let sum = |key| days.iter().map(|day| day[key].as_u64().unwrap()).sum::<u64>();
    assert_eq!(["sales", "input_tokens", "output_tokens"].map(sum), [3, 21, 9]);
    let amounts = days.iter().map(|day| day["amount"].as_str().unwrap().parse::<u128>().unwrap());
    assert_eq!(amounts.sum::<u128>(), earned);
}

#[tokio::test]
async fn a_period_takes_whole_utc_days_and_the_summary_parts_them_by_model() {
    let (files, upstream, double) = (Files::new(), Upstream::start(), FacilitatorDouble::start());
    files.configure(&upstream, &format!("{}price = '0.002'", model("=large", &upstream)));
    let mut node = files.node().flags(double.node_flags()).start();
    assert_eq!(buy(&node, &request("hi"), &authorize(&node, &payer(1)).await).await.status, 200);
    node.kill();
    // The last second of 2026-11-01, both ends of the next day, and the first second after it.
    let times = [1_793_577_599, 1_793_577_600, 1_793_663_999, 1_793_664_000];
    add_copies(&node.data_dir(), 0..4, |number| times[number as usize]).await.unwrap();
    node.restart().unwrap();
    Buyer::new(&node, payer(1), SCHEMES[0]).buy(&request_for("=large")).await;

    let one_day = ["--since", "2026-11-02", "--until", "2026-11-02"];
    let orders: Vec<_> = listed(&node, &one_day).iter().map(|sale| sale["order"].clone()).collect();
    assert_eq!(orders, ["copy-1", "copy-2"]);
    let lines = |flags: &[&str], keys: [&str; 3]| -> Value {
        let lines = listed(&node, &[&["--summary"], flags].concat());
        lines.iter().map(|line| json!(keys.map(|key| &line[key]))).collect()
    };
    assert_eq!(
        lines(&["--until", "2026-11-02"], ["day", "sales", "amount"]),
        json!([["2026-11-01", 1, "1000"], ["2026-11-02", 2, "2000"]])
    );
    let recent = lines(&["--since", "1h"], ["model", "sales", "amount"]);
    assert!(recent.as_array().unwrap().contains(&json!(["=large", 1, "2000"])), "{recent}");
    assert_says(&node.run(&["payments", "--summary", "--format", "csv"]).stdout, "'=large");
    assert_says(&node.run(&["payments", "--summary"]).stdout, "0.007 USDC");

    for (flags, words) in [
        (["--since", "2026-11-03", "--until", "2026-11-02"], "before --since"),
        (["--since", "2026-02-30", "--until", "1d"], "write a date as"),
        (["--since", "2026", "--until", "1d"], "write a date as"),
    ] {
        assert_says(&node.run(&[&["payments"], &flags[..]].concat()).stderr, words);
    }
}
