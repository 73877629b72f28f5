//! What a round spends, and what it says that it spent.

use std::time::Duration;

use vin_tests::chain::Rig;
use vin_tests::facilitator::{FacilitatorDouble, Fault, PAY_TO, Step};
use vin_tests::swarm::{Orchestrator, Round, solve};
use vin_tests::upstream::{Act, Upstream};

use crate::causes;

fn solver() -> Upstream {
    let upstream = Upstream::start();
    upstream.script(|prompt| Act::Say(solve(prompt).unwrap()));
    upstream
}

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
    assert!(
        round.ran.stdout.contains("0.004 spent, 0 at risk")
            && round.score["challenges"]["passed"] == 4
    );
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
    assert!(round.node(&paid.url)["status"] == "untested" && double.calls(Step::Verify) == 0);
    assert!(round.score["signals"]["completion_rate"] == 1.0 && round.score["nodes_tested"] == 1);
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
