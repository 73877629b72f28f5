//! What a round spends, and what it says that it spent.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use vin_buyer::channels::Channels;
use vin_tests::chain::Rig;
use vin_tests::eventually;
use vin_tests::facilitator::market::{Layout, Market};
use vin_tests::facilitator::{FacilitatorDouble, Fault, PAY_TO, Step};
use vin_tests::metered::{CLAIM_KEY, FLAGS, USED};
use vin_tests::swarm::{Orchestrator, Round, solve};
use vin_tests::upstream::{Act, Upstream};
use vin_x402::Amount;

use crate::{causes, solver};

/// Spent and at risk, in the token's units. A call costs 1,000.
fn money(round: &Round) -> [u128; 2] {
    ["spent", "at_risk"]
        .map(|name| round.score["spending"][name].as_str().unwrap().parse().unwrap())
}

#[tokio::test]
#[ignore = "needs the x402 rig"]
async fn a_paid_round_on_a_real_chain_spends_what_it_reports_and_stops_at_the_budget() {
    let (rig, upstream) = (Rig::start().unwrap(), solver());
    let nodes = [(); 2].map(|()| upstream.node().flags(rig.node_flags()).start());
    let balances =
        async || [rig.balance(rig.payer()).await.unwrap(), rig.balance(PAY_TO).await.unwrap()];
    let before = balances().await;
    let flags =
        ["--tasks", "3", "--budget", "0.0045", "--concurrency", "1", "--rpc-url", rig.rpc_url()];
    let round = Orchestrator::fresh().round(&[&nodes[0].url, &nodes[1].url], &flags);
    assert_eq!(
        (money(&round), balances().await),
        ([4_000, 0], [before[0] - 4_000, before[1] + 4_000])
    );
    assert!(round.ran.stdout.contains("0.004 spent, 0 at risk"));
    assert!(round.score["challenges"]["passed"] == 4);
    let second = round.node(&nodes[1].url);
    assert_eq!(
        (causes(second, "untested"), causes(second, "failures")),
        (vec![("no_budget", 2)], vec![])
    );
}

#[test]
fn nothing_is_paid_by_default_and_untested_is_not_failing() {
    let (double, upstream) = (FacilitatorDouble::start(), solver());
    let (paid, free) =
        (upstream.node().flags(double.node_flags()).start(), upstream.node().start());
    let round = Orchestrator::fresh().round(&[&paid.url, &free.url], &[]);
    assert!(round.node(&paid.url)["status"] == "untested");
    assert!(double.calls(Step::Verify) == 0);
    assert!(round.score["signals"]["completion_rate"] == 1.0);
    assert!(round.score["nodes_tested"] == 1);
}

#[test]
fn two_processes_and_a_later_one_share_the_daily_cap() {
    let (double, upstream, orchestrator) =
        (FacilitatorDouble::start(), solver(), Orchestrator::fresh());
    let node = upstream.node().flags(double.node_flags()).start();
    let spend = || {
        money(&orchestrator.round(&[&node.url], &["--budget", "1", "--daily-budget", "0.007"]))[0]
    };
    let together = std::thread::scope(|scope| {
        [scope.spawn(spend), scope.spawn(spend)].map(|it| it.join().unwrap())
    });
    assert_eq!((together[0] + together[1], spend(), double.charges().len()), (7_000, 0, 7));
}

#[test]
fn a_pending_settlement_is_retried_with_the_same_authorization() {
    let (double, upstream, orchestrator) =
        (FacilitatorDouble::start(), solver(), Orchestrator::fresh());
    let hurried =
        ["--rpc-url", &double.rpc_url(), "--settle-wait", "200ms", "--reconcile-every", "200ms"];
    let node = upstream.node().flags(double.node_flags()).flags(hurried).start();
    double.next(Step::Settle, [Fault::Pending(Duration::from_secs(2))]);
    let round =
        orchestrator.round(&[&node.url], &["--tasks", "1", "--budget", "0.001", "--timeout", "90"]);
    assert_eq!((money(&round), double.charges().len()), ([1_000, 0], 1));
    assert_eq!(round.score["challenges"]["passed"], 1);
}

#[test]
fn an_unanswered_authorization_is_at_risk_until_the_chain_shows_it_expired() {
    let (double, upstream, orchestrator) =
        (FacilitatorDouble::start(), Upstream::start(), Orchestrator::fresh());
    upstream.script(|_| Act::Raw(500, "down".to_owned()));
    let node = upstream.node().flags(double.node_flags()).start();
    let round = |more: &[&str]| {
        let flags = [
            &["--tasks", "1", "--budget", "1", "--daily-budget", "0.001", "--pay-validity", "1s"],
            more,
        ];
        money(&orchestrator.round(&[&node.url], &flags.concat()))
    };
    assert_eq!(round(&[]), [0, 1_000]);
    std::thread::sleep(Duration::from_secs(2));
    assert_eq!(round(&[]), [0, 0]);
    assert_eq!((round(&["--rpc-url", &double.rpc_url()]), double.charges().len()), ([0, 1_000], 0));
}

const METERED: [&str; 6] = ["--tasks", "3", "--budget", "1", "--max-price", "0.02"];

#[test]
fn a_metered_round_spends_the_signed_charges_and_pays_exact_where_nothing_else_is_offered() {
    for scheme in ["upto", "batch-settlement"] {
        let (mut market, orchestrator) =
            (Market::metered(Layout::Single, &[]), Orchestrator::fresh());
        market.upstream.script(|prompt| Act::Say(solve(prompt).unwrap()));
        let plain = market.upstream.node().flags(market.double.node_flags()).start();
        let flags = [&METERED[..], &["--pay-scheme", scheme]].concat();
        for _ in 0..2 {
            let round = orchestrator.round(&[&market.nodes[0].url, &plain.url], &flags);
            assert_eq!(money(&round), [3 * USED + 3_000, 0]);
            assert_eq!(round.score["challenges"]["passed"], 6);
            orchestrator.audit(&round.dir, &[]).ok();
        }
        market.nodes[0].terminate();
        market.nodes[0].wait();
        assert_eq!(market.double.gained(), 6 * USED + 6_000);
    }
}

#[test]
fn a_late_answer_to_a_voucher_costs_the_node_only_that_challenge() {
    let (market, orchestrator) = (Market::metered(Layout::Single, &[]), Orchestrator::fresh());
    let is_first = AtomicBool::new(true);
    market.upstream.script(move |prompt| {
        let delay = if is_first.swap(false, Ordering::SeqCst) { 4 } else { 0 };
        Act::Say(solve(prompt).unwrap()).after(Duration::from_secs(delay))
    });
    let node = &market.nodes[0];
    let flags = [&METERED[..], &["--pay-scheme", "batch-settlement", "--timeout", "3"]].concat();
    let round = orchestrator.round(&[&node.url], &flags);
    assert_eq!(causes(round.node(&node.url), "failures"), [("timeout", 1)]);
    assert_eq!(money(&orchestrator.round(&[&node.url], &flags)), [3 * USED, 0]);
}

#[tokio::test]
#[ignore = "needs the x402 rig"]
async fn a_round_pays_several_nodes_in_each_metered_scheme_on_a_real_chain() {
    let (rig, upstream) = (Rig::start().unwrap(), solver());
    let setup =
        upstream.node().flags(rig.node_flags()).flags(FLAGS).env("VIN_CLAIM_KEY", CLAIM_KEY);
    for scheme in ["upto", "batch-settlement"] {
        let mut nodes = [(); 2].map(|()| setup.clone().flags(["--rpc-url", rig.rpc_url()]).start());
        let before = rig.balance(PAY_TO).await.unwrap();
        let flags = [&METERED[..], &["--pay-scheme", scheme]].concat();
        let round = Orchestrator::fresh().round(&[&nodes[0].url, &nodes[1].url], &flags);
        for node in &mut nodes {
            node.terminate();
            node.wait();
        }
        assert_eq!(money(&round), [6 * USED, 0], "{scheme}");
        assert_eq!(rig.balance(PAY_TO).await.unwrap(), before + 6 * USED);
    }
}

#[test]
fn a_longer_question_that_the_tariff_prices_out_is_untested_and_no_dodge() {
    let market = Market::metered(Layout::Single, &["--default-max-tokens", "512"]);
    let orchestrator = Orchestrator::fresh();
    market.upstream.script(|prompt| Act::Say(solve(prompt).unwrap()));
    let node = &market.nodes[0];
    let round = |max_price: &str| {
        orchestrator
            .round(&[&node.url], &["--tasks", "30", "--budget", "1", "--max-price", max_price])
    };
    let mean = money(&round("1"))[0] / 30;
    let capped = round(&Amount::from_units(mean).to_decimal(6));
    let result = capped.node(&node.url);
    assert_eq!((causes(result, "failures"), &result["status"]), (vec![], &"partial".into()));
    assert_eq!(causes(result, "untested")[0].0, "overpriced");
    orchestrator.audit(&capped.dir, &[]).ok();
}

#[test]
fn a_voucher_that_the_daily_budget_stops_leaves_no_deposit_on_record() {
    let (market, orchestrator) = (Market::metered(Layout::Single, &[]), Orchestrator::fresh());
    let flags = ["--pay-scheme", "batch-settlement", "--daily-budget", "0.000001"];
    orchestrator.round(&[&market.nodes[0].url], &[&METERED[..], &flags].concat());
    let channels = Channels::at(&orchestrator.home().join("data")).list(None).unwrap();
    assert_eq!(channels.iter().map(|it| it.channel.locked()).collect::<Vec<_>>(), [Amount::ZERO]);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_challengers_own_withdrawal_costs_the_node_no_challenge() {
    let (market, orchestrator) = (Market::metered(Layout::Single, &[]), Orchestrator::fresh());
    market.upstream.script(|prompt| Act::Say(solve(prompt).unwrap()));
    let flags = [&METERED[..], &["--pay-scheme", "batch-settlement"]].concat();
    let round = || orchestrator.round(&[&market.nodes[0].url], &flags);
    round();
    let channels = Channels::at(&orchestrator.home().join("data")).list(None).unwrap();
    let id = channels[0].channel.id();
    market.double.begin_withdrawal(id);
    eventually("the node has claimed", async || market.double.funds(id).claimed != 0).await;
    let next = round();
    assert_eq!((&next.score["challenges"]["passed"], money(&next)[0]), (&3.into(), 3 * USED));
}
