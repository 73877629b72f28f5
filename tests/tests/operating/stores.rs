//! A long ledger through an upgrade and a move to PostgreSQL.

use std::collections::BTreeSet;
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use vin_tests::binaries::{Ran, binary};
use vin_tests::eventually;
use vin_tests::facilitator::market::{Layout, Market, authorize, buy, sales, unclaimed};
use vin_tests::facilitator::payer;
use vin_tests::ledger::add_copies;
use vin_tests::metered::{Buyer, SCHEMES};
use vin_tests::node::request;
use vin_tests::postgres::Postgres;
use vin_tests::stored::{fixture, unpack};
use vin_tests::upstream::Upstream;

use crate::assert_says;

fn count_sales(csv: &str) -> usize {
    csv.lines().skip(1).collect::<BTreeSet<_>>().len()
}

fn version(data: &Path) -> String {
    let marker = std::fs::read_to_string(data.join("store.marker")).unwrap();
    marker.lines().next().unwrap().to_owned()
}

fn ledger(data: &Path) -> String {
    let mut payments = binary("vin-node", data);
    Ran::of(payments.args(["payments", "--format", "csv", "--data-dir", "."])).ok().stdout
}

#[tokio::test]
async fn a_long_store_of_version_2_loses_nothing_to_kills_during_its_upgrade() {
    let (upstream, home) = (Upstream::start(), tempfile::tempdir().unwrap());
    let data = home.path();
    unpack(&fixture("long-store-2.tar.gz"), data);
    let before = ledger(data);
    assert_eq!(count_sales(&before), 10_000);
    assert_eq!(version(data), "vin-store 2");

    let setup = upstream.node().env("VIN_DATA_DIR", data.display());
    let log = data.join("store/overflow.sqlite-wal");
    let written = || log.metadata().and_then(|file| file.modified()).ok();
    for pause in [0, 20, 100, 300] {
        let earlier = written();
        let mut node = setup.command_with(data, &[]);
        let mut node = node.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        let has_begun = async || written() != earlier && version(data) == "vin-store 3";
        eventually("entries are moving", has_begun).await;
        tokio::time::sleep(Duration::from_millis(pause)).await;
        node.kill().and_then(|()| node.wait()).unwrap();
        assert!(ledger(data) == before, "killed after {pause} ms");
    }
    let _node = setup.start();
    assert!(ledger(data) == before);
}

#[test]
fn a_store_of_version_3_opens_whole() {
    let data = tempfile::tempdir().unwrap();
    unpack(&fixture("long-store-3.tar.gz"), data.path());
    assert_eq!(version(data.path()), "vin-store 3");
    assert_eq!(count_sales(&ledger(data.path())), 1_500);
}

#[test]
fn a_long_listing_whose_reader_has_left_ends_quietly() {
    let data = tempfile::tempdir().unwrap();
    unpack(&fixture("long-store-3.tar.gz"), data.path());
    for format in ["table", "csv", "json"] {
        let (_, closed) = std::io::pipe().unwrap();
        let mut payments = binary("vin-node", data.path());
        payments.args(["payments", "--data-dir", ".", "--format", format]);
        assert_eq!(Ran::of(payments.stdout(closed)).ok().stderr, "");
    }
}

#[tokio::test]
async fn a_sale_that_has_left_memory_is_still_owed_and_cannot_be_replayed() {
    let mut market = Market::start(Layout::Single, &[]);
    let (order, payment) = (request("hi"), authorize(&market.nodes[0], &payer(1)).await);
    let node = &mut market.nodes[0];
    let reply = buy(node, &order, &payment).await;
    node.kill();
    add_copies(&node.data_dir(), 0..2_000, |_| 0).await.unwrap();
    node.restart().unwrap();
    assert_eq!(version(&node.data_dir()), "vin-store 3");

    assert_eq!(buy(node, &order, &payment).await.text, reply.text);
    assert_eq!(buy(node, &request("another"), &payment).await.status, 409);
    assert_eq!(buy(node, &order, &authorize(node, &payer(2)).await).await.status, 409);
    assert_eq!(market.tally(), (1, 1));
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_node_that_is_copied_to_postgresql_goes_on_where_it_was() {
    let (mut market, postgres) = (Market::metered(Layout::Single, &[]), Postgres::start().unwrap());
    let node = &mut market.nodes[0];
    node.setup = node.setup.clone().env("VIN_STORE_PASSWORD", Postgres::PASSWORD);
    let mut buyer = Buyer::new(node, payer(1), SCHEMES[0]);
    let order = request("hi");
    let payment = buyer.sign(&order).await;
    let reply = buyer.send(&order, &payment).await;
    let mut bundle = reply.json.clone();
    bundle["request"] = order.clone();
    assert_eq!(node.post("/v1/verify", &bundle).await.json["valid"], true);
    node.kill();
    add_copies(&node.data_dir(), 0..2_000, |number| number).await.unwrap();
    node.restart().unwrap();
    let mut by_voucher = Buyer::new(node, payer(2), SCHEMES[2]);
    assert_eq!(by_voucher.buy(&request("hi")).await.status, 200);

    let url = postgres.url();
    let copy = ["store", "copy", "--to", &url];
    assert_says(&node.run(&copy).stderr, "stop it first");
    node.kill();
    let before = (sales(node), unclaimed(node));
    for _ in 0..2 {
        assert_says(&node.run(&copy).ok().stdout, "read each one back");
    }
    assert_says(&node.restart().unwrap_err().to_string(), "has been copied");
    node.setup = node.setup.clone().env("VIN_STORE", &url);
    assert!((sales(node), unclaimed(node)) == before);
    node.restart().unwrap();
    assert_eq!(buyer.send(&order, &payment).await.text, reply.text);
    assert_eq!(node.post("/v1/verify", &bundle).await.json["reason"], "replay_detected");
    assert_eq!(by_voucher.buy(&request("more")).await.status, 200);

    node.kill();
    assert_says(&node.run(&copy).stderr, "holds other entries");
    assert_eq!(sales(node).len(), before.0.len() + 1);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_copy_that_is_killed_or_altered_keeps_nothing_and_can_be_made_again() {
    let (upstream, postgres) = (Upstream::start(), Postgres::start().unwrap());
    let (url, home) = (postgres.url(), tempfile::tempdir().unwrap());
    let data = home.path();
    unpack(&fixture("long-store-2.tar.gz"), data);
    let before = ledger(data);
    vin_store::PostgresStore::connect(&url, Some(Postgres::PASSWORD)).await.unwrap();
    let on_last_table = |action: &str| {
        let sql = format!(
            "CREATE OR REPLACE FUNCTION meddle() RETURNS trigger LANGUAGE plpgsql
             AS $$ BEGIN {action}; RETURN NEW; END $$;
             CREATE OR REPLACE TRIGGER meddle BEFORE INSERT ON vin_entries
             FOR EACH ROW WHEN (NEW.space = 'signers') EXECUTE FUNCTION meddle()"
        );
        postgres.sql(&sql).unwrap();
    };
    let copy = || {
        let mut command = binary("vin-node", data);
        command.args(["store", "copy", "--data-dir", ".", "--to", &url]);
        command.env("VIN_STORE_PASSWORD", Postgres::PASSWORD);
        command
    };
    let moved = upstream.node().env("VIN_DATA_DIR", data.display()).env("VIN_STORE", &url);
    let moved = moved.env("VIN_STORE_PASSWORD", Postgres::PASSWORD);
    let refusal = || moved.clone().try_start().unwrap_err().to_string();

    assert_eq!(Ran::of(copy().env("VIN_STORE_PASSWORD", "wrong")).code, Some(1));
    assert_says(&refusal(), "has not finished");

    on_last_table("PERFORM pg_sleep(600)");
    let mut copying = copy().spawn().unwrap();
    let sleeping = "FROM pg_stat_activity WHERE wait_event = 'PgSleep'";
    let count = format!("SELECT count(*) {sleeping}");
    eventually("the sales are sent", async || postgres.sql(&count).unwrap() == "1").await;
    copying.kill().and_then(|()| copying.wait()).unwrap();
    postgres.sql(&format!("SELECT pg_terminate_backend(pid, 60000) {sleeping}")).unwrap();
    // As a replica would find it, which has a folder of its own.
    std::fs::remove_file(data.join("store.copying")).unwrap();
    assert_says(&refusal(), "into this database has not finished");

    on_last_table("NEW.value = 'altered'");
    assert_says(&Ran::of(&mut copy()).stderr, "did not give back");
    assert_says(&refusal(), "has not finished");
    assert!(ledger(data) == before);

    on_last_table("NULL");
    Ran::of(&mut copy()).ok();
    assert!(moved.start().run(&["payments", "--format", "csv"]).ok().stdout == before);
}
