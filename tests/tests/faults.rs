//! Paid calls while nodes are killed, buyers hang up, and the facilitator and the backend fail. At the end charges and
//! retrievable answers must match one to one.
//!
//! `VIN_FAULT_CALLS` is how many calls must be answered (2000 in the long form). `VIN_FAULT_SEED` chooses the faults;
//! which call meets which of them also depends on the scheduler.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use futures::StreamExt;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use reqwest::header::HeaderMap;
use serde_json::{Value, json};
use vin_support::now;
use vin_tests::eventually;
use vin_tests::facilitator::market::{Layout, Market, sales};
use vin_tests::facilitator::{Fault, Step, payer, sign};
use vin_tests::node::{Answer, Node, http, request};
use vin_tests::upstream::Act;
use vin_verify::{At, Verifier};
use vin_x402::{SignedPayment, State};

const BUYERS_AT_ONCE: usize = 16;
/// Short, so that some authorizations expire while their sale is open.
const VALIDITY: Duration = Duration::from_secs(6);
const TEXT: &str = "the generated text";
const FLAGS: &str = "--backend-timeout 1 --verify-timeout 1 --settle-margin 1 --settle-wait 600ms --settle-timeout 1 \
                     --lease 1 --reconcile-every 100ms";

const WRONG_REFUSALS: [&str; 5] = [
    "invalid_payload",
    "insufficient_funds",
    "invalid_exact_evm_signature",
    "invalid_exact_evm_failed_to_verify_signature",
    "never_heard_of",
];
/// What the official facilitator says when it verifies but cannot pay for a transaction.
const NO_GAS: &str = "invalid_exact_evm_transaction_failed";

/// How often each fault and each answer came.
type Seen = Arc<Mutex<BTreeMap<String, usize>>>;

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().expect("a number"))
}

fn dice(stream: u64) -> ChaCha8Rng {
    let mut dice = ChaCha8Rng::seed_from_u64(setting("VIN_FAULT_SEED", 402));
    dice.set_stream(stream);
    dice
}

fn millis(dice: &mut ChaCha8Rng, most: u64) -> Duration {
    Duration::from_millis(dice.random_range(0..most))
}

/// One request, with all that its buyer signed and received.
struct Purchase {
    request: Value,
    payments: Vec<SignedPayment>,
    reply: Option<String>,
}

struct Buyers {
    http: reqwest::Client,
    urls: Vec<String>,
    challenge: HeaderMap,
    started: AtomicU64,
    answered: AtomicU64,
    seen: Seen,
}

impl Buyers {
    async fn send(
        &self,
        node: usize,
        request: &Value,
        payment: &SignedPayment,
        wait: Duration,
    ) -> reqwest::Result<(u16, String)> {
        let call =
            self.http.post(&self.urls[node]).header(&payment.header_name, &payment.header_value);
        let response = call.json(request).timeout(wait).send().await?;
        let (status, body) = (response.status().as_u16(), response.text().await?);
        assert_eq!(body.contains(TEXT), status == 200, "{status} {body}");
        Ok((status, body))
    }

    /// Most buyers retry with the same payment, some sign anew each time, and some never come back.
    async fn purchase(&self) -> Purchase {
        let number = self.started.fetch_add(1, SeqCst);
        let mut dice = dice(number + 10);
        let (payer, signs_anew, gives_up) =
            (payer(dice.random_range(0..4)), dice.random_bool(0.3), dice.random_bool(0.1));
        let mut purchase = Purchase {
            request: request(&format!("call {number}")),
            payments: Vec::new(),
            reply: None,
        };
        let (mut must_sign, deadline) = (true, Instant::now() + Duration::from_secs(300));
        loop {
            if must_sign {
                purchase.payments.push(sign(&payer, &self.challenge, b"", VALIDITY));
            }
            let wait = if dice.random_bool(0.15) {
                millis(&mut dice, 150)
            } else {
                Duration::from_secs(60)
            };
            let (node, payment) =
                (dice.random_range(0..self.urls.len()), purchase.payments.last().unwrap());
            let outcome = self.send(node, &purchase.request, payment, wait).await;
            self.note(match &outcome {
                Ok((200, _)) => "200".to_owned(),
                Ok((status, body)) => {
                    format!("{status} {}", serde_json::from_str::<Value>(body).unwrap()["error"])
                }
                Err(error) => if error.is_timeout() { "hung up" } else { "node down" }.to_owned(),
            });
            must_sign = match outcome {
                Ok((200, reply)) => {
                    self.answered.fetch_add(1, SeqCst);
                    return Purchase { reply: Some(reply), ..purchase };
                }
                Ok((402, _)) => true,
                Ok((429 | 500 | 503, _)) => signs_anew,
                Ok(other) => panic!("call {number} got {other:?}"),
                Err(error) => signs_anew && !error.is_connect(),
            };
            if gives_up {
                return purchase;
            }
            assert!(Instant::now() < deadline, "call {number} was never answered");
            tokio::time::sleep(Duration::from_millis(50) + millis(&mut dice, 200)).await;
        }
    }

    fn note(&self, what: String) {
        *self.seen.lock().unwrap().entry(what).or_default() += 1;
    }
}

fn misbehave(market: &Market, seen: Seen) {
    let (backend, runs, mut dice) = (Mutex::new(dice(0)), AtomicU64::new(0), dice(1));
    market.upstream.script(move |_| {
        let dice = &mut *backend.lock().unwrap();
        match dice.random_range(0..100) {
            0..5 => Act::Raw(500, "broken".to_owned()),
            5..7 => Act::Hang,
            _ => Act::Say(format!("{TEXT} {}", runs.fetch_add(1, SeqCst))).after(millis(dice, 60)),
        }
    });
    market.double.skip_signatures();
    let (mut settles, mut outage_ends) = (0, Instant::now());
    let mut draw = move |step| {
        settles += u64::from(step == Step::Settle);
        if step == Step::Settle && settles % 500 == 60 {
            outage_ends = Instant::now() + VALIDITY + millis(&mut dice, 3_000);
        }
        let wrong = WRONG_REFUSALS[dice.random_range(0..WRONG_REFUSALS.len())];
        match (step, dice.random_range(0..100)) {
            (Step::Settle, _) if Instant::now() < outage_ends => Fault::Refuse(NO_GAS),
            (Step::Verify, 6..9) | (Step::Settle, 25..29) => Fault::Refuse(wrong),
            // Some land in time, and some would land after the authorization has expired.
            (Step::Settle, 29..36) => Fault::RefuseThenCharge(wrong, millis(&mut dice, 7_000)),
            (_, 0..4) => Fault::Fail,
            (_, 4..6) => Fault::Hang,
            (Step::Settle, 6..9) => Fault::Refuse("insufficient_funds"),
            (Step::Settle, 9..12) => Fault::Refuse("unexpected_settle_error"),
            (Step::Settle, 12..16) => Fault::ChargeThenFail,
            (Step::Settle, 16..19) => Fault::ChargeThenHang,
            (Step::Settle, 19..21) => Fault::ChargeWithoutHash,
            (Step::Settle, 21..25) => {
                Fault::Pending(Duration::from_millis(1) + millis(&mut dice, 1_500))
            }
            _ => Fault::Slow(millis(&mut dice, 30)),
        }
    };
    market.double.script(move |step| {
        let fault = draw(step);
        let name = match fault {
            Fault::RefuseThenCharge(..) => "late transfer",
            Fault::Refuse(NO_GAS) => "no gas",
            Fault::Refuse(_) => "wrong refusal",
            _ => return fault,
        };
        *seen.lock().unwrap().entry(name.to_owned()).or_default() += 1;
        fault
    });
}

/// Kills go by progress and not by the clock, so that a slow machine sees as many and still gets through.
fn kill_at_random(nodes: &mut [Node], buyers: &Buyers, is_over: impl Fn() -> bool) {
    let mut dice = dice(2);
    while !is_over() {
        let next = buyers.started.load(SeqCst) + dice.random_range(1..30);
        while buyers.started.load(SeqCst) < next && !is_over() {
            std::thread::sleep(Duration::from_millis(2));
        }
        std::thread::sleep(millis(&mut dice, 80));
        nodes[dice.random_range(0..nodes.len())].restart().unwrap();
        buyers.note("SIGKILL".to_owned());
    }
}

async fn charges_match_answers(layout: Layout) {
    let mut market = Market::start(layout, &FLAGS.split(' ').collect::<Vec<_>>());
    let buyers = Buyers {
        http: http(),
        urls: market.nodes.iter().map(|node| format!("{}/v1/generate", node.url)).collect(),
        challenge: Answer::to(market.nodes[0].request("/v1/generate")).await.headers,
        started: 0.into(),
        answered: 0.into(),
        seen: Seen::default(),
    };
    misbehave(&market, buyers.seen.clone());
    let (calls, runtime) = (setting("VIN_FAULT_CALLS", 100), tokio::runtime::Handle::current());
    let wanted = std::iter::repeat(()).take_while(|()| buyers.answered.load(SeqCst) < calls);
    let buying =
        futures::stream::iter(wanted).map(|()| buyers.purchase()).buffer_unordered(BUYERS_AT_ONCE);
    let purchases: Vec<Purchase> = std::thread::scope(|scope| {
        let buying = scope.spawn(|| runtime.block_on(buying.collect()));
        kill_at_random(&mut market.nodes, &buyers, || buying.is_finished());
        buying.join().unwrap()
    });

    // Once every authorization has expired, asking for its answer cannot start a new sale.
    market.double.script(|_| Fault::None);
    let (node, end) = (&market.nodes[0], now() + VALIDITY.as_secs());
    eventually("the authorizations have expired", async || now() > end).await;
    eventually("no sale is open", async || sales(node).iter().all(|sale| !sale.state.is_open()))
        .await;

    let mut answers = BTreeSet::new();
    for purchase in &purchases {
        answers.extend(retrieve(&buyers, purchase, &node.key).await);
    }
    let charges: BTreeSet<String> =
        market.double.charges().iter().map(|charge| json!(charge).to_string()).collect();
    let (paid, refused): (Vec<_>, Vec<_>) =
        sales(node).into_iter().partition(|sale| sale.state == State::Paid);
    let seen = buyers.seen.lock().unwrap();
    let signed: usize = purchases.iter().map(|purchase| purchase.payments.len()).sum();
    println!(
        "{layout:?}: {} requests, {signed} authorizations, {} refused sales",
        purchases.len(),
        refused.len()
    );
    println!("{} charges, {} retrievable answers; {seen:#?}", charges.len(), answers.len());
    assert_eq!(charges.symmetric_difference(&answers).collect::<Vec<_>>(), [""; 0]);
    assert!(paid.len() == charges.len() && charges.len() as u64 >= calls);
    for fault in ["SIGKILL", "hung up", "node down", "wrong refusal", "late transfer", "no gas"] {
        assert!(seen.contains_key(fault), "{fault} never came");
    }
}

/// The payment in the one answer that a purchase can fetch, if it can fetch any.
async fn retrieve(buyers: &Buyers, purchase: &Purchase, node_key: &str) -> Option<String> {
    let mut replies = Vec::new();
    for (index, payment) in purchase.payments.iter().enumerate() {
        let node = index % buyers.urls.len();
        match buyers.send(node, &purchase.request, payment, Duration::from_secs(60)).await.unwrap()
        {
            (200, reply) => replies.push(reply),
            (402, _) => {}
            other => panic!("{} got {other:?}", purchase.request),
        }
    }
    assert!(replies.len() <= 1, "one request was sold twice: {replies:?}");
    assert!(
        purchase.reply.is_none() || purchase.reply.as_ref() == replies.first(),
        "{:?} is lost",
        purchase.reply
    );
    let mut bundle: Value = serde_json::from_str(replies.first()?).unwrap();
    bundle["request"] = purchase.request.clone();
    let payment = bundle["proof_bundle"]["payment"].to_string();
    static VERIFIER: std::sync::LazyLock<Verifier> =
        std::sync::LazyLock::new(|| Verifier::new().unwrap());
    let verdict = json!(VERIFIER.verify(bundle, Some(node_key.parse().unwrap()), At::Unix(now())));
    assert_eq!(
        (&verdict["valid"], &verdict["checks"]["payment"]),
        (&json!(true), &json!("pass")),
        "{verdict}"
    );
    Some(payment)
}

#[tokio::test(flavor = "multi_thread")]
async fn charges_match_answers_on_sled() {
    charges_match_answers(Layout::Single).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL"]
async fn charges_match_answers_on_two_replicas() {
    charges_match_answers(Layout::Replicas).await;
}
