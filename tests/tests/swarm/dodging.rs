//! What a node sees before it is paid, and what it gains by not answering: nothing.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use axum::response::Response;
use serde_json::{Value, json};
use vin_tests::facilitator::market::{Layout, Market};
use vin_tests::facilitator::{FacilitatorDouble, Fault, PAYER_KEY};
use vin_tests::metered::USED;
use vin_tests::node::Node;
use vin_tests::swarm::{Call, Front, Move, Orchestrator, Swarm, demand, offer, refusal, solve};
use vin_tests::upstream::{Act, Upstream};
use vin_x402::Payer;

use crate::{causes, solver};

const SCHEMES: [&str; 3] = ["exact", "upto", "batch-settlement"];

/// A node that sells right answers for 1,000 units.
struct Seller {
    node: Node,
    double: Arc<FacilitatorDouble>,
    _upstream: Upstream,
}

impl Seller {
    fn start() -> Self {
        let (double, upstream) = (FacilitatorDouble::start(), solver());
        let node = upstream.node().flags(double.node_flags()).start();
        Self { node, double: Arc::new(double), _upstream: upstream }
    }
}

fn metered() -> Market {
    let market = Market::metered(Layout::Single, &[]);
    market.upstream.script(|prompt| Act::Say(solve(prompt).unwrap()));
    market
}

fn result(front: &Front, flags: &[&str]) -> Value {
    Orchestrator::fresh().round(&[front.url()], flags).nodes.remove(0)
}

fn no_funds() -> Response {
    demand(offer(1_000), "insufficient_funds")
}

fn empty_wallet(double: &FacilitatorDouble) {
    double.empty_account(Payer::from_hex(PAYER_KEY).unwrap().address());
}

/// Any question of the hard tier but the sum.
fn is_hard(call: &Call) -> bool {
    call.question.as_ref().is_some_and(|question| !question.contains("How many"))
}

/// A free node that is wrong in every fifth answer.
fn rival() -> (Node, Upstream) {
    let (upstream, answers) = (Upstream::start(), AtomicUsize::new(0));
    upstream.script(move |prompt| match answers.fetch_add(1, Ordering::SeqCst) % 5 {
        0 => Act::Say("I do not know.".to_owned()),
        _ => Act::Say(solve(prompt).unwrap()),
    });
    (upstream.node().start(), upstream)
}

#[test]
fn a_question_comes_only_with_its_payment_in_every_scheme() {
    for scheme in SCHEMES {
        let market = metered();
        let front = Front::before(&market.nodes[0], |_| Move::Forward);
        let flags = ["--tier", "hard", "--tasks", "3", "--budget", "1", "--pay-scheme", scheme];
        assert_eq!(result(&front, &flags)["passed"], 3, "{scheme}");
        assert!(front.calls().iter().all(|call| call.is_paid == call.question.is_some()));
        assert_eq!(market.upstream.calls(), 3);
    }
}

#[test]
fn a_node_that_is_not_paid_sees_no_question() {
    let seller = Seller::start();
    let front = Front::before(&seller.node, |_| Move::Forward);
    for (flags, cause) in [
        (&[][..], "no_budget"),
        (&["--budget", "1", "--daily-budget", "0.0001"], "no_budget"),
        (&["--budget", "1", "--max-price", "0.0001"], "overpriced"),
        (&["--budget", "1", "--pay-network", "base"], "unpayable"),
    ] {
        let result = result(&front, flags);
        assert_eq!(causes(&result, "untested"), [(cause, 5)]);
        assert_eq!(result["status"], "untested");
    }
    assert!(front.calls().iter().all(|call| call.question.is_none()));
}

#[test]
fn a_free_node_generates_once_for_each_task_and_gets_one_empty_request() {
    let upstream = solver();
    let node = upstream.node().start();
    let front = Front::before(&node, |_| Move::Forward);
    assert_eq!(result(&front, &["--budget", "1"])["passed"], 5);
    assert_eq!(upstream.calls(), 5);
    let others = front.calls().into_iter().filter(|call| call.question.is_none());
    assert_eq!(others.map(|call| call.body).collect::<Vec<_>>(), [json!({})]);
}

#[test]
fn no_excuse_saves_a_question_that_was_seen() {
    fn changed(member: &str, to: &str) -> Response {
        let mut offer = offer(1_000);
        offer[member] = to.into();
        demand(offer, "payment_required")
    }
    const OTHER: &str = "0x1111111111111111111111111111111111111111";
    type Excuse = fn() -> Response;
    let excuses: [(Excuse, &str); 13] = [
        (no_funds, "payment_refused"),
        (|| demand(offer(1_000), "payment_required"), "payment_refused"),
        (|| demand(offer(1), "permit2_allowance_required"), "payment_refused"),
        (|| refusal(402, "payer_blocked"), "payment_refused"),
        (|| changed("amount", "1001"), "price_dodge"),
        (|| changed("amount", "1000000000"), "price_dodge"),
        (|| changed("asset", OTHER), "price_dodge"),
        (|| changed("payTo", OTHER), "price_dodge"),
        (|| changed("scheme", "barter"), "price_dodge"),
        (|| refusal(429, "rate_limited"), "refused"),
        (|| refusal(503, "facilitator_unavailable"), "refused"),
        (|| refusal(403, "policy_not_supported"), "refused"),
        (|| refusal(503, "settlement_pending"), "settlement_pending"),
    ];
    let seller = Seller::start();
    let rpc_url = seller.double.rpc_url();
    for (number, (excuse, cause)) in excuses.into_iter().enumerate() {
        let script =
            move |call: &Call| if is_hard(call) { Move::Answer(excuse()) } else { Move::Forward };
        let flags = ["--tier", "hard", "--tasks", "3", "--budget", "1", "--rpc-url", &rpc_url];
        let result = result(&Front::before(&seller.node, script), &flags);
        assert_eq!(causes(&result, "failures"), [(cause, 2)], "excuse {number}");
        assert_eq!([&result["passed"], &result["sent"]], [1, 3]);
        // The excuse gets it no second authorization.
        assert_eq!([&result["spent"], &result["at_risk"]], ["1000", "2000"]);
    }
}

#[test]
fn a_refused_metered_payment_fails_even_if_the_budget_allows_no_other() {
    let market = metered();
    for scheme in ["upto", "batch-settlement"] {
        for code in ["insufficient_funds", "permit2_allowance_required"] {
            for budget in ["0.01", "1"] {
                let front = Front::before(&market.nodes[0], move |call| match call.question {
                    Some(_) => Move::Answer(demand(offer(1_000), code)),
                    None => Move::Forward,
                });
                let flags = ["--tasks", "1", "--budget", budget, "--pay-scheme", scheme];
                assert_eq!(causes(&result(&front, &flags), "failures"), [("payment_refused", 1)]);
            }
        }
    }
}

#[test]
fn stalling_on_a_paid_question_fails_it() {
    let seller = Seller::start();
    let script = |call: &Call| if call.is_paid { Move::Stall } else { Move::Forward };
    let flags = ["--tasks", "1", "--budget", "1", "--timeout", "2"];
    let result = result(&Front::before(&seller.node, script), &flags);
    assert_eq!(causes(&result, "failures"), [("timeout", 1)]);
}

#[test]
fn ten_answers_of_thirty_rank_below_twenty_four_whether_the_rest_were_seen_or_not() {
    let sellers = [(); 3].map(|()| Seller::start());
    let dear = || Move::Answer(demand(offer(1_000_000_000), "payment_required"));
    let refuser = Front::before(&sellers[0].node, |call| match is_hard(call) {
        true => Move::Answer(no_funds()),
        false => Move::Forward,
    });
    // The order of the families is public, so it needs no question to tell the sums.
    let quotes = AtomicUsize::new(0);
    let picker = Front::before(&sellers[1].node, move |call| {
        let is_stand_in = call.question.is_none() && call.body != json!({});
        let is_unwelcome = is_stand_in && quotes.fetch_add(1, Ordering::SeqCst) % 3 != 1;
        if is_unwelcome { dear() } else { Move::Forward }
    });
    let answers = AtomicUsize::new(0);
    let quitter = Front::before(&sellers[2].node, move |call| {
        let so_far = answers.fetch_add(call.is_paid.into(), Ordering::SeqCst);
        if so_far < 10 { Move::Forward } else { dear() }
    });
    let (rival, _upstream) = rival();
    let urls = [refuser.url(), picker.url(), quitter.url(), rival.url.clone()];
    let round =
        Orchestrator::fresh().round(&urls, &["--tier", "hard", "--tasks", "30", "--budget", "1"]);
    let [refuser, picker, quitter, rival] = urls.map(|url| round.node(&url));
    assert_eq!([&rival["rank"], &rival["passed"]], [1, 24]);
    assert_eq!(causes(refuser, "failures"), [("payment_refused", 20)]);
    for unseen in [picker, quitter] {
        assert_eq!(causes(unseen, "untested"), [("overpriced", 20)]);
        assert_eq!(causes(unseen, "failures"), []);
    }
    for dodger in [refuser, picker, quitter] {
        assert_eq!([&dodger["passed"], &dodger["confidence"]], [&json!(10), &json!(0.1923)]);
    }
    assert!(round.ran.stderr.contains("pass --rpc-url"));
}

#[test]
fn leaving_a_question_out_ranks_below_getting_it_wrong() {
    let (swarm, upstream) = (Swarm::start(), Upstream::start());
    // It passes what the dropper passes, and is far slower.
    upstream.script(|prompt| {
        let answer = solve(prompt).filter(|_| prompt.contains("locker"));
        Act::Say(answer.unwrap_or("No idea.".to_owned()))
            .after(std::time::Duration::from_millis(50))
    });
    let node = upstream.node().start();
    let round = Orchestrator::fresh().round(&[swarm.url("dropper"), node.url.clone()], &[]);
    assert_eq!([&round.nodes[0]["passed"], &round.nodes[1]["passed"]], [2, 2]);
    assert_eq!(round.nodes[0]["url"], node.url);
}

#[test]
fn an_empty_wallet_that_the_chain_shows_fails_no_node_and_shows_no_question() {
    let market = metered();
    empty_wallet(&market.double);
    let front = Front::before(&market.nodes[0], |_| Move::Forward);
    for scheme in SCHEMES {
        let rpc_url = market.double.rpc_url();
        let result =
            result(&front, &["--budget", "1", "--pay-scheme", scheme, "--rpc-url", &rpc_url]);
        assert_eq!(causes(&result, "untested"), [("no_funds", 5)], "{scheme}");
        assert_eq!(result["at_risk"], "0");
    }
    assert!(front.calls().iter().all(|call| call.question.is_none()));
}

#[test]
fn a_wallet_that_empties_while_the_question_is_on_its_way_fails_no_node() {
    for scheme in SCHEMES {
        let Market { nodes, double, upstream: _upstream, .. } = metered();
        let rpc_url = double.rpc_url();
        let front = Front::before(&nodes[0], move |call| {
            if call.is_paid {
                empty_wallet(&double);
                // The double would take a deposit from an empty account.
                double.script(|_| Fault::Refuse("insufficient_funds"));
            }
            Move::Forward
        });
        let flags =
            ["--tasks", "1", "--budget", "1", "--pay-scheme", scheme, "--rpc-url", &rpc_url];
        assert_eq!(causes(&result(&front, &flags), "untested"), [("no_funds", 1)], "{scheme}");
    }
}

#[test]
fn a_node_that_took_the_last_of_the_wallet_has_no_excuse() {
    for scheme in SCHEMES {
        let Market { nodes, double, upstream: _upstream, .. } = metered();
        let (rpc_url, double) = (double.rpc_url(), Arc::new(double));
        let front = Front::before(&nodes[0], move |call| {
            let double = double.clone();
            let plead = move || {
                empty_wallet(&double);
                no_funds()
            };
            if call.is_paid { Move::Withhold(Box::new(plead)) } else { Move::Forward }
        });
        let flags =
            ["--tasks", "1", "--budget", "1", "--pay-scheme", scheme, "--rpc-url", &rpc_url];
        let result = result(&front, &flags);
        assert_eq!(causes(&result, "failures"), [("payment_refused", 1)], "{scheme}");
    }
}

#[test]
fn a_funded_channel_pays_from_an_empty_wallet() {
    let (market, orchestrator) = (metered(), Orchestrator::fresh());
    let rpc_url = market.double.rpc_url();
    let flags = [
        "--tasks",
        "1",
        "--budget",
        "1",
        "--pay-scheme",
        "batch-settlement",
        "--rpc-url",
        &rpc_url,
    ];
    orchestrator.round(&[&market.nodes[0].url], &flags);
    empty_wallet(&market.double);
    let round = orchestrator.round(&[&market.nodes[0].url], &flags);
    assert_eq!(round.nodes[0]["spent"], USED.to_string());
}

#[test]
fn an_approval_that_the_challenger_cannot_give_costs_the_node_nothing() {
    let market = metered();
    let payments = AtomicUsize::new(0);
    let front = Front::before(&market.nodes[0], move |call| {
        let is_first = call.is_paid && payments.fetch_add(1, Ordering::SeqCst) == 0;
        let refusal = demand(offer(1_000), "permit2_allowance_required");
        if is_first { Move::Answer(refusal) } else { Move::Forward }
    });
    let result = result(&front, &["--tasks", "2", "--budget", "1", "--pay-scheme", "upto"]);
    assert_eq!(result["passed"], 2);
    assert_ne!(result["at_risk"], "0");
}

#[test]
fn a_node_that_names_its_price_only_for_a_whole_request_is_paid_or_fails_one_task() {
    let seller = Seller::start();
    let front = Front::before(&seller.node, |call| match call.body == json!({}) {
        true => Move::Answer(refusal(400, "invalid_request")),
        false => Move::Forward,
    });
    assert_eq!(result(&front, &["--budget", "1"])["passed"], 5);
    let unpaid = result(&front, &[]);
    assert_eq!(causes(&unpaid, "failures"), [("price_dodge", 1)]);
    assert_eq!(causes(&unpaid, "untested"), [("no_budget", 4)]);
}
