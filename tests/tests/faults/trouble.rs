//! What goes wrong.

use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use rand::RngExt;
use serde_json::json;
use vin_tests::facilitator::market::Market;
use vin_tests::facilitator::{Fault, Step};
use vin_tests::metered::counted;
use vin_tests::node::Node;
use vin_tests::upstream::{Act, Piece, chunk};
use vin_x402::B256;

use crate::buyers::Buyers;
use crate::{Seen, TEXT, VALIDITY, calls, dice, millis};

const WRONG_REFUSALS: [&str; 5] = [
    "invalid_payload",
    "insufficient_funds",
    "invalid_exact_evm_signature",
    "invalid_exact_evm_failed_to_verify_signature",
    "never_heard_of",
];
/// What the official facilitator says when it verifies but cannot pay for a transaction.
const NO_GAS: &str = "invalid_exact_evm_transaction_failed";

pub(crate) fn misbehave(market: &Market, seen: Seen) {
    let (backend, runs, mut dice) = (Mutex::new(dice(0)), AtomicU64::new(0), dice(1));
    market.upstream.script_by_body(move |body| {
        let dice = &mut *backend.lock().unwrap();
        let text = format!("{TEXT} {}", runs.fetch_add(1, SeqCst));
        let (read, written) = (dice.random_range(1..200), dice.random_range(1..1_100));
        let mut end = chunk(json!({}), Some("stop"));
        end["usage"] = json!({"prompt_tokens": read, "completion_tokens": written});
        let start = [Piece::text(&text), Piece::Pause(millis(dice, 60))];
        match (dice.random_range(0..100), body["stream"] == true) {
            (0..5, false) | (0..2, true) => Act::Raw(500, "broken".to_owned()),
            (5..7, _) => Act::Hang,
            (_, false) => counted(&text, read, written).after(millis(dice, 60)),
            (2..5, true) => Act::Stream([&start[..], &[Piece::Break]].concat()),
            (_, true) => Act::Stream([start, [Piece::event(end), Piece::event("[DONE]")]].concat()),
        }
    });
    market.double.skip_signatures();
    let (mut settles, mut outage_ends) = (0, Instant::now());
    let mut draw = move |step| {
        settles += u64::from(step == Step::Settle);
        if step == Step::Settle && settles % 500.max(calls() / 4) == 60 {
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
        seen.note(name);
        fault
    });
}

/// Kills go by progress and not by the clock, so that a slow machine sees as many and still gets through.
///
/// Once, past the middle, all nodes are down while payers begin to withdraw. It gives those channels.
pub(crate) fn kill_at_random(
    market: &mut Market,
    buyers: &Buyers,
    is_over: impl Fn() -> bool,
) -> Vec<B256> {
    let mut dice = dice(2);
    let mut withdrawing = Vec::new();
    while !is_over() {
        let next = buyers.started.load(SeqCst) + dice.random_range(1..30.max(calls() / 100));
        while buyers.started.load(SeqCst) < next && !is_over() {
            std::thread::sleep(Duration::from_millis(2));
        }
        std::thread::sleep(millis(&mut dice, 80));
        let victim = dice.random_range(0..market.nodes.len());
        let mut victims = victim..victim + 1;
        if withdrawing.is_empty() && next > calls() / 2 {
            market.nodes.iter_mut().for_each(Node::kill);
            withdrawing = buyers.idle_channels();
            withdrawing.truncate(4);
            withdrawing.iter().for_each(|id| market.double.begin_withdrawal(*id));
            victims = 0..market.nodes.len();
        }
        market.nodes[victims].iter_mut().for_each(|node| node.restart().unwrap());
        buyers.seen.note("SIGKILL");
    }
    withdrawing
}
