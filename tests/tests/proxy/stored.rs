//! What an earlier release's buyer stored still opens. The files in `fixtures/` are never made again.

use std::process::Command;

use serde_json::{Value, json};
use vin_chat::Dialect;
use vin_tests::binaries::{Ran, checkout};
use vin_tests::node::Answer;
use vin_tests::proxy::Proxy;
use vin_tests::upstream::{MODEL, Upstream};

use crate::{asking, assert_says, spent, start, sum};

fn restore(proxy: &Proxy, fixture: &str) {
    let folder = checkout().join("tests/fixtures/0.1").join(fixture).join(".");
    Ran::of(Command::new("cp").arg("-R").arg(folder).arg(proxy.state_dir())).ok();
}

#[tokio::test]
async fn a_challengers_spending_record_of_format_1_opens() {
    let proxy = start(&["http://127.0.0.1:1"], &[]);
    restore(&proxy, "spending-1");
    assert_eq!(spent(&proxy, &[])["by_day"], json!({"2026-12-25": sum(0, 0, 2_000)}));
}

#[tokio::test]
async fn a_proxys_state_folder_opens() {
    let upstream = Upstream::start();
    let node = upstream.node().start();
    let proxy = start(&[&node.url], &[]);
    restore(&proxy, "proxy");
    assert_eq!(spent(&proxy, &[])["by_model"], json!({MODEL: sum(1, 1_044, 11_388)}));

    let retry = proxy.request(Dialect::Chat, &asking("hello", json!({"model": MODEL})));
    let answer = Answer::to(retry.header("idempotency-key", "first")).await;
    assert_eq!(proxy.bundles(&["--at", "issued"]), [answer.json["x_vin"].clone()]);
    assert_eq!(upstream.calls(), 0);

    let path = proxy.state_dir().join("choice.json");
    let mut choice: Value = serde_json::from_slice(&std::fs::read(&path).unwrap()).unwrap();
    choice["dropped"][0]["url"] = node.url.clone().into();
    choice["dropped"][0]["until"] = (vin_support::now() + 600).into();
    std::fs::write(&path, choice.to_string()).unwrap();
    assert_says(&proxy.nodes()[0]["excluded"], "dropped");
    choice["schema"] = "vin.choice.v1".into();
    std::fs::write(&path, choice.to_string()).unwrap();
    assert!(proxy.vin(&["nodes", &node.url]).stderr.contains("needs a newer release"));
}
