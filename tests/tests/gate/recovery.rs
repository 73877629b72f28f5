//! Callers, replicas and stores that go away.

use std::time::Duration;

use vin_tests::facilitator::Step;
use vin_x402::{Config, State};

use crate::shop::*;

fn short_lease(config: &mut Config) {
    config.lease = Duration::from_secs(1);
}

#[tokio::test]
async fn a_sale_outlives_its_caller_and_a_drain_waits_for_it() {
    let shop = Shop::new();
    let payment = shop.pay(1);
    let (release, call) = shop.begin("a", &payment).await;
    call.abort();
    let mut drained = Box::pin(shop.gate.drain());
    assert!(futures::poll!(&mut drained).is_pending());
    assert_eq!(refusal(shop.buy("b", &shop.pay(1)).await), "503 shutting_down");
    drop(release);
    drained.await;
    assert_eq!(shop.states().await, [State::Paid]);
    assert_eq!(shop.double.charges(), [shop.buy("a", &payment).await.unwrap().settlement]);
}

#[tokio::test]
async fn nobody_is_charged_unless_the_draft_is_stored() {
    for commits in [0, 1] {
        let shop = Shop::with(|config| config.sole_owner = true);
        let payment = shop.pay(1);
        shop.link.cut_after(commits);
        assert_eq!(refusal(shop.buy("a", &payment).await), "503 store_unavailable");
        assert_eq!((shop.tally(), shop.double.calls(Step::Settle)), ((commits, 0), 0));
        shop.link.cut_after(usize::MAX);
        shop.buy("a", &payment).await.unwrap();
    }
}

#[tokio::test]
async fn a_hash_is_held_until_the_store_is_back() {
    let shop = Shop::with(|config| {
        (config.chain, config.sole_owner, config.settle_wait) = (None, true, Duration::from_secs(1))
    });
    let payment = shop.pay(1);
    shop.link.cut_after(2);
    assert_eq!(refusal(shop.buy("a", &payment).await), "503 settlement_pending");
    shop.link.cut_after(usize::MAX);
    until(async || shop.states().await == [State::Paid]).await;
    assert_eq!(shop.double.charges(), [shop.buy("a", &payment).await.unwrap().settlement]);
}

#[tokio::test]
async fn a_replica_finishes_the_sale_of_one_that_died_after_charging() {
    let dead = Shop::with(|config| {
        (config.sole_owner, config.lease, config.settle_wait) =
            (true, Duration::from_secs(1), Duration::ZERO)
    });
    let payment = dead.pay(1);
    dead.link.cut_after(2);
    assert_eq!(refusal(dead.buy("a", &payment).await), "503 settlement_pending");
    let alive = dead.replica(|_| {});
    alive.reconcile_to(&[State::Paid]).await;
    let sold = alive.buy("a", &payment).await.unwrap();
    // The first one comes back, and must not replace the reply that has been served.
    dead.link.cut_after(usize::MAX);
    dead.gate.drain().await;
    assert_eq!((dead.buy("a", &payment).await.unwrap().reply, alive.tally()), (sold.reply, (1, 1)));
    assert!(!dead.outcomes.0.lock().unwrap().contains(&vin_x402::Outcome::Paid));
}

#[tokio::test]
async fn work_of_a_replica_that_lost_its_lease_is_never_sold() {
    let stalled = Shop::with(short_lease);
    let (alive, payment) = (stalled.replica(|_| {}), stalled.pay(1));
    let (release, call) = stalled.begin("a", &payment).await;
    stalled.link.cut_after(0);
    let sold = alive.buy("a", &payment).await.unwrap();
    stalled.link.cut_after(usize::MAX);
    drop(release);
    assert_eq!(call.await.unwrap().unwrap().reply, sold.reply);
    assert_eq!(alive.double.calls(Step::Settle), 1);
}

#[tokio::test]
async fn a_live_replica_keeps_its_sale_past_the_first_lease() {
    let slow = Shop::with(|config| config.lease = Duration::from_secs(3));
    tokio::spawn(slow.replica(|_| {}).gate.reconcile());
    let (release, call) = slow.begin("a", &slow.pay(1)).await;
    until(async || matches!(&slow.ledger().await[..], [sale] if sale.updated_at > sale.created_at + 4)).await;
    drop(release);
    call.await.unwrap().unwrap();
}

#[tokio::test]
async fn a_sole_owner_clears_leftovers_without_awaiting_their_lease() {
    let dead = Shop::with(|config| config.lease = MINUTES);
    let _running = dead.begin("a", &dead.pay(1)).await;
    let restarted = dead.replica(|config| config.sole_owner = true);
    restarted.reconcile_to(&[]).await;
    restarted.buy("a", &dead.pay(2)).await.unwrap();
}
