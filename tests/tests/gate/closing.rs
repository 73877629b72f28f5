//! Writing a sale off.

use vin_store::{Commit, Store, Table, Write};
use vin_support::now;
use vin_tests::facilitator::{Fault, Step};
use vin_x402::{State, WriteOffError, ledger, write_off};

use crate::shop::*;

#[tokio::test]
async fn a_write_off_frees_the_payers_place_and_stays_in_the_ledger() {
    let shop = Shop::with(|config| {
        config.chain = None;
        config.max_unsettled_per_payer = 1;
    });
    let payment = shop.pay(1);
    shop.double.next(Step::Settle, [Fault::ChargeThenFail]);
    until(async || {
        shop.buy("a", &payment).await.unwrap_err();
        write_off(&*shop.link, &payment.transfer, now()).await.is_ok()
    })
    .await;
    assert_eq!(refusal(shop.buy("a", &payment).await), "409 written_off");
    shop.buy("b", &shop.pay(1)).await.unwrap();

    let later = now() + 10 * 365 * 86_400;
    let listed = ledger(&*shop.link, None, 9, later).await.unwrap().entries;
    assert_eq!(listed.iter().map(|sale| sale.state).collect::<Vec<_>>(), [State::WrittenOff]);
    assert!(listed[0].reason.as_ref().unwrap().contains("nonce_already_used"));
    assert_eq!(shop.link.count(Table::new("goods")).await.unwrap(), 1);
}

#[tokio::test]
async fn a_sale_that_has_ended_or_can_still_be_charged_is_not_written_off() {
    let shop = Shop::new();
    let (paid, open) = (shop.pay(1), shop.pay(1));
    let error = async |transfer| write_off(&*shop.link, transfer, now()).await.unwrap_err();
    assert!(matches!(error(&paid.transfer).await, WriteOffError::NotFound));
    shop.buy("a", &paid).await.unwrap();
    assert!(matches!(error(&paid.transfer).await, WriteOffError::NotStuck(State::Paid)));
    shop.double.script(|step| refusing(step, "invalid_payload"));
    shop.buy("b", &open).await.unwrap_err();
    assert!(matches!(error(&open.transfer).await, WriteOffError::StillValid(_)));
}

/// Each line of the fixture is a record: its format's number, then its JSON.
#[tokio::test]
async fn a_stored_sale_of_every_state_and_format_is_listed_whole() {
    let shop = Shop::new();
    let fixture = vin_tests::binaries::checkout().join("tests/fixtures/0.1/sales.txt");
    let lines = std::fs::read_to_string(fixture).unwrap();
    let records = lines.lines().map(|line| line.split_once(' ').unwrap());
    let writes = records.clone().zip(0_u8..).map(|((format, json), key)| {
        let record = [&[format.parse().unwrap()], json.as_bytes()].concat();
        Write::put(Table::new("sales"), [key], record)
    });
    assert_eq!(shop.link.commit(writes.collect(), now()).await.unwrap(), Commit::Applied);
    let listed = shop.ledger().await;
    assert_eq!(listed.len(), 7);
    for ((_, json), entry) in records.zip(listed) {
        let stored: serde_json::Value = serde_json::from_str(json).unwrap();
        let entry = serde_json::json!(entry);
        for name in ["state", "order", "transaction", "reason", "created_at", "updated_at"] {
            assert_eq!(entry[name], stored[name], "{name} in {json}");
        }
        assert_eq!(entry["nonce"], stored["transfer"]["nonce"]);
    }
}

#[tokio::test]
async fn a_flagged_sale_that_was_never_collected_blocks_no_new_purchase_once_written_off() {
    let shop = Shop::new();
    let payment = shop.pay(1);
    shop.double.next(Step::Settle, [Fault::Invent]);
    let (release, call) = shop.begin("made up 1", &payment).await;
    call.abort();
    call.await.unwrap_err();
    drop(release);
    tokio::spawn(shop.gate.clone().reconcile());
    until(async || write_off(&*shop.link, &payment.transfer, payment.valid_before).await.is_ok())
        .await;
    shop.buy_with("made up 2", "made up 1", &shop.pay(1), async { Ok(()) }).await.unwrap();
}
