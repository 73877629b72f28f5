//! Paid calls in every scheme, streamed and not, while nodes are killed, buyers hang up, and the facilitator and the
//! backend fail. At the end the payee must have gained exactly the charges of the answers that can be fetched.
//!
//! `VIN_FAULT_CALLS` is how many calls must be answered (20000 in the long form). `VIN_FAULT_SEED` chooses the faults;
//! which call meets which of them also depends on the scheduler.

mod buyers;
mod trouble;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures::StreamExt;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde_json::json;
use vin_support::now;
use vin_tests::eventually;
use vin_tests::facilitator::Fault;
use vin_tests::facilitator::market::{Layout, Market, sales, unclaimed};
use vin_tests::upstream::Act;
use vin_x402::{Settlement, State, Unclaimed};

use self::buyers::{Buyers, Purchase};
use self::trouble::{kill_at_random, misbehave};

/// Short, so that some authorizations expire while their sale is open.
const VALIDITY: Duration = Duration::from_secs(6);
const TEXT: &str = "the generated text";
const FLAGS: &str = "--backend-timeout 1 --verify-timeout 1 --settle-margin 1 --settle-wait 600ms --settle-timeout 1 \
                     --lease 1 --allow-credit";

/// How often each fault and each answer came.
#[derive(Clone, Default)]
struct Seen(Arc<Mutex<BTreeMap<String, usize>>>);

impl Seen {
    fn note(&self, what: impl ToString) {
        *self.0.lock().unwrap().entry(what.to_string()).or_default() += 1;
    }
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().expect("a number"))
}

fn calls() -> u64 {
    setting("VIN_FAULT_CALLS", 200)
}

fn buyers_at_once() -> u32 {
    (calls() / 200).clamp(16, 64) as u32
}

fn dice(stream: u64) -> ChaCha8Rng {
    let mut dice = ChaCha8Rng::seed_from_u64(setting("VIN_FAULT_SEED", 402));
    dice.set_stream(stream);
    dice
}

fn millis(dice: &mut ChaCha8Rng, most: u64) -> Duration {
    Duration::from_millis(dice.random_range(0..most))
}

async fn gains_match_answers(layout: Layout) {
    let mut market = Market::metered(layout, &FLAGS.split_whitespace().collect::<Vec<_>>());
    let buyers = Buyers::of(&market).await;
    misbehave(&market, buyers.seen.clone());
    let runtime = tokio::runtime::Handle::current();
    let wanted = std::iter::repeat(()).take_while(|()| buyers.answered.load(SeqCst) < calls());
    let buying = futures::stream::iter(wanted).map(|()| buyers.purchase());
    let buying = buying.buffer_unordered(buyers_at_once() as usize);
    let (purchases, withdrawing) = std::thread::scope(|scope| {
        let buying = scope.spawn(|| runtime.block_on(buying.collect::<Vec<Purchase>>()));
        let withdrawing = kill_at_random(&mut market, &buyers, || buying.is_finished());
        (buying.join().unwrap(), withdrawing)
    });

    // From here on, asking for an answer cannot make a new one.
    market.double.script(|_| Fault::None);
    market.upstream.always(Act::Raw(500, "closed".to_owned()));
    let (node, end) = (&market.nodes[0], now() + VALIDITY.as_secs());
    eventually("the authorizations have expired", async || now() > end).await;
    eventually("no sale is open", async || sales(node).iter().all(|sale| !sale.state.is_open()))
        .await;
    let is_safe = |owed: &Unclaimed| {
        let funds = market.double.funds(owed.channel_id);
        funds.claimed + owed.amount.units() + funds.withdrawing <= funds.balance
    };
    eventually("no withdrawal can take earnings", async || unclaimed(node).iter().all(is_safe))
        .await;
    withdrawing.iter().for_each(|id| market.double.finish_withdrawal(*id));

    let fetching = futures::stream::iter(&purchases).map(|it| buyers.retrieve(it, &node.key));
    let answers: Vec<_> = fetching.buffer_unordered(8).collect().await;
    let answers: Vec<Settlement> = answers.into_iter().flatten().collect();
    for node in &mut market.nodes {
        node.terminate();
        assert!(node.wait().success());
    }

    let charged: u128 = answers.iter().map(|paid| paid.transfer.amount.units()).sum();
    let gained = market.double.gained();
    let seen = buyers.seen.0.lock().unwrap();
    println!(
        "{layout:?}: {} requests, {} answers that cost {charged}; the payee gained {gained}, by {} \
         transfers and {} claims; {} withdrawals; {seen:#?}",
        purchases.len(),
        answers.len(),
        market.double.charges().len(),
        market.double.claims(),
        withdrawing.len(),
    );
    assert_eq!(gained, charged);
    let named = |paid: &Settlement| json!(paid).to_string();
    let transfers: BTreeSet<_> = market.double.charges().iter().map(named).collect();
    let by_transfer = answers.iter().filter(|paid| paid.voucher.is_none()).map(named).collect();
    assert_eq!(transfers.symmetric_difference(&by_transfer).collect::<Vec<_>>(), [""; 0]);
    let paid = sales(&market.nodes[0]).into_iter().filter(|sale| sale.state == State::Paid).count();
    assert_eq!(paid, answers.len());
    assert!(paid as u64 >= calls());
    assert!(!withdrawing.is_empty());
    let forms =
        vin_tests::metered::SCHEMES.map(|it| [format!("{it} whole"), format!("{it} stream")]);
    let faults = ["SIGKILL", "hung up", "node down", "wrong refusal", "late transfer", "no gas"];
    for what in forms.as_flattened().iter().map(String::as_str).chain(faults) {
        assert!(seen.contains_key(what), "{what} never came");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn gains_match_answers_on_sled() {
    gains_match_answers(Layout::Single).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL"]
async fn gains_match_answers_on_two_replicas() {
    gains_match_answers(Layout::Replicas).await;
}
