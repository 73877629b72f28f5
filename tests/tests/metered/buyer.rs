//! `vin generate` and `vin channels`.

use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use serde_json::{Value, json};
use vin_tests::binaries::{Ran, binary};
use vin_tests::facilitator::market::{Layout, Market, sales};
use vin_tests::facilitator::{Fault, PAYER_KEY, Step};
use vin_tests::metered::{SCHEMES, USED};
use vin_tests::node::Answer;
use vin_tests::upstream::Act;
use vin_tests::{eventually, relay};
use vin_x402::Scheme;

use crate::charge;

pub(crate) fn vin(home: &Path, args: &[&str]) -> Command {
    let mut vin = binary("vin", home);
    vin.env("VIN_PAYER_KEY", PAYER_KEY).args(args);
    vin
}

pub(crate) fn generate(home: &Path, url: &str, scheme: Scheme, more: &[&str]) -> Ran {
    let flags = ["--prompt", "hello", "--max-price", "0.02", "--pay-scheme", scheme.as_str()];
    Ran::of(vin(home, &["generate", url]).args(flags).args(more))
}

pub(crate) fn channels(home: &Path, more: &[&str]) -> Vec<Value> {
    let listed = Ran::of(vin(home, &["channels", "--json"]).args(more)).ok().json();
    serde_json::from_value(listed).unwrap()
}

fn by_voucher(home: &Path, url: &str, more: &[&str]) -> Ran {
    generate(home, url, Scheme::BatchSettlement, more)
}

fn units(channels: &[Value], name: &str) -> u128 {
    channels.iter().map(|it| it[name].as_str().unwrap().parse::<u128>().unwrap()).sum()
}

/// Changes the first answer that holds a generation.
fn once(change: fn(&mut Answer)) -> impl Fn(&mut Answer) + Send + Sync {
    let is_done = AtomicBool::new(false);
    move |answer| {
        let is_generation = answer.status == 200 && answer.text.contains("\"proof_bundle\"");
        if is_generation && !is_done.swap(true, Ordering::SeqCst) {
            change(answer);
        }
    }
}

#[test]
fn it_pays_exact_unless_told_otherwise_and_keeps_one_channel_between_runs() {
    let market = Market::metered(Layout::Single, &[]);
    let (home, url) = (market.nodes[0].home(), &market.nodes[0].url);
    let plain = ["generate", url, "--prompt", "hello", "--max-price", "0.02", "--out", "-"];
    assert_eq!(charge(&Ran::of(&mut vin(home, &plain)).ok().json()), 11_376);
    for scheme in [Scheme::Upto, Scheme::BatchSettlement, Scheme::BatchSettlement] {
        assert_eq!(charge(&generate(home, url, scheme, &["--out", "-"]).ok().json()), USED);
    }
    let listed = channels(home, &[]);
    assert_eq!((listed.len(), units(&listed, "spent")), (1, 2 * USED));
    assert_eq!(units(&listed, "left"), 250_000 - 2 * USED);

    let refunded = Ran::of(&mut vin(home, &["channels", "refund"])).ok();
    assert!(refunded.stdout.contains("refunded 0.247912"), "{}", refunded.stdout);
    assert_eq!(channels(home, &[])[0]["state"], "empty");
    by_voucher(home, url, &[]).ok();
    assert_eq!(channels(home, &[]).len(), 1);
}

#[test]
fn calls_in_parallel_take_a_channel_each_within_one_cap() {
    let market = Market::metered(Layout::Single, &[]);
    let (home, url) = (market.nodes[0].home(), &market.nodes[0].url);
    market.upstream.script(|prompt| Act::echo(prompt).after(Duration::from_secs(4)));
    let run = || by_voucher(home, url, &["--max-deposit", "0.04", "--out", "-"]);
    let runs =
        std::thread::scope(|scope| [(); 5].map(|()| scope.spawn(run)).map(|it| it.join().unwrap()));
    let (bought, refused): (Vec<_>, Vec<_>) = runs.iter().partition(|run| run.code == Some(0));
    assert_eq!((bought.len(), channels(home, &[]).len()), (3, 3));
    assert!(refused.iter().all(|run| run.stderr.contains("--max-deposit raises")), "{refused:?}");
    assert_eq!(units(&channels(home, &[]), "spent"), 3 * USED);
}

#[test]
fn a_failed_generation_frees_its_channel_and_a_deposit_that_never_landed_stays_counted() {
    let market = Market::metered(Layout::Single, &[]);
    let (home, url) = (market.nodes[0].home(), &market.nodes[0].url);
    let refusal = Fault::Refuse("invalid_batch_settlement_evm_receive_authorization_signature");
    market.double.next(Step::Verify, [refusal]);
    assert_eq!(by_voucher(home, url, &[]).code, Some(2));
    market.upstream.always(Act::Raw(500, "broken".to_owned()));
    let failed = by_voucher(home, url, &[]);
    assert!(failed.stderr.contains("the voucher was not charged"), "{}", failed.stderr);
    market.upstream.script(Act::echo);
    by_voucher(home, url, &[]).ok();
    let listed = channels(home, &[]);
    assert_eq!((listed.len(), units(&listed, "unconfirmed")), (1, 250_000));
    assert_eq!(units(&listed, "left"), 187_500 - USED);
}

#[test]
fn a_lost_reply_keeps_its_channel_until_it_is_fetched() {
    let market = Market::metered(Layout::Single, &[]);
    let home = market.nodes[0].home();
    let relay = relay::before(&market.nodes[0], once(|it| it.status = 403));
    assert_eq!(by_voucher(home, &relay.url(), &[]).code, Some(3));
    assert_eq!(channels(home, &[])[0]["state"], "in_use");
    assert_eq!(Ran::of(&mut vin(home, &["channels", "refund"])).code, Some(2));
    by_voucher(home, &relay.url(), &["--request-id", "another"]).ok();
    Ran::of(&mut vin(home, &["resume"])).ok();
    let listed = channels(home, &[]);
    assert_eq!((listed.len(), units(&listed, "spent"), market.upstream.calls()), (2, 2 * USED, 2));
}

#[test]
fn it_never_signs_a_total_without_a_receipt_and_still_gets_the_rest_back() {
    let market = Market::metered(Layout::Single, &[]);
    let home = market.nodes[0].home();
    let relay = relay::before(&market.nodes[0], once(|it| it.status = 403));
    by_voucher(home, &relay.url(), &[]);
    let pending = Ran::of(&mut vin(home, &["pending", "--json"])).ok().json();
    Ran::of(&mut vin(home, &["pending", "--forget", pending[0]["id"].as_str().unwrap()])).ok();

    let refused = by_voucher(home, &relay.url(), &[]);
    assert!(refused.stderr.contains("counts 1044 units on the channel, and the replies support 0"));
    assert_eq!(
        (market.upstream.calls(), &channels(home, &[])[0]["state"]),
        (1, &json!("disputed"))
    );
    let refunded = Ran::of(&mut vin(home, &["channels", "refund", "--json"])).ok().json();
    assert_eq!(refunded[0]["refunded"], (250_000 - USED).to_string());
    assert_eq!(units(&channels(home, &["--rpc-url", &market.double.rpc_url()]), "left"), 0);
    by_voucher(home, &relay.url(), &[]).ok();
    assert_eq!(channels(home, &[]).len(), 2);
}

#[test]
fn it_refuses_a_quote_or_a_charge_above_the_tariff_that_was_stated() {
    let market = Market::metered(Layout::Single, &[]);
    let stating = |tariff: Value| {
        relay::before(&market.nodes[0], move |answer| {
            if answer.status == 402 {
                answer.json["quote"]["tariff"] = tariff.clone();
            }
        })
    };
    let cheaper = stating(json!({"price": "1000", "input_price": "0", "output_price": "10000000"}));
    // Its ceiling is no lower, and a short answer costs less.
    let shifted = stating(json!({"price": "0", "input_price": "0", "output_price": "12000000"}));
    for scheme in SCHEMES {
        let home = tempfile::tempdir().unwrap();
        let misquoted = generate(home.path(), &cheaper.url(), scheme, &[]);
        assert!(misquoted.stderr.contains("its own tariff gives 11240"), "{}", misquoted.stderr);
        assert_eq!(channels(home.path(), &[]), [json!(null); 0]);
        if scheme != Scheme::Exact {
            let overcharged = generate(home.path(), &shifted.url(), scheme, &[]);
            assert_eq!((overcharged.code, overcharged.stdout.as_str()), (Some(1), ""));
            assert!(overcharged.stderr.contains("the quoted tariff gives 36"));
            assert_eq!(units(&channels(home.path(), &[]), "spent"), 0);
        }
    }
    assert_eq!(market.upstream.calls(), 2);
}

#[test]
fn a_stream_that_is_cut_is_completed_from_the_stored_reply() {
    let market = Market::metered(Layout::Single, &["--allow-credit"]);
    for (bought, scheme) in SCHEMES.into_iter().enumerate() {
        let cut = |it: &mut Answer| it.text.truncate(it.text.find("llo").unwrap());
        let pieces = ["Say he", "llo."].map(vin_tests::upstream::Piece::text).into_iter();
        let pieces = pieces.chain([vin_tests::upstream::Piece::end("stop")]);
        market.upstream.always(Act::Stream(pieces.collect()));
        let relay = relay::before(&market.nodes[0], once(cut));
        let ran = generate(market.nodes[0].home(), &relay.url(), scheme, &["--stream"]).ok();
        assert_eq!(ran.stdout.trim_end(), "Say hello.");
        assert!(ran.stderr.contains("trying again"), "{}", ran.stderr);
        assert_eq!(sales(&market.nodes[0]).len(), bought + 1);
    }
}

#[test]
fn a_broken_stream_with_another_text_is_unfinished_and_the_next_run_prints_the_answer() {
    let market = Market::metered(Layout::Single, &[]);
    let other = |it: &mut Answer| {
        it.text = it.text.replace("hello", "HELLO");
        it.text.truncate(
            it.text
                .find("HELLO")
                .and_then(|at| Some(at + it.text[at..].find("\n\n")? + 2))
                .unwrap(),
        );
    };
    let relay = relay::before(&market.nodes[0], once(other));
    let run = || by_voucher(market.nodes[0].home(), &relay.url(), &["--stream", "--quiet"]);
    let broken = run();
    assert_eq!(broken.code, Some(3), "{broken:?}");
    assert!(!broken.stdout.contains("hello"));
    assert!(run().ok().stdout.contains("hello"));
    assert_eq!(units(&channels(market.nodes[0].home(), &[]), "spent"), USED);
}

#[test]
fn a_metered_reply_that_does_not_state_its_charge_is_rejected() {
    let market = Market::metered(Layout::Single, &[]);
    let silent = |it: &mut Answer| it.json["proof_bundle"]["payment"] = Value::Null;
    for scheme in [Scheme::Upto, Scheme::BatchSettlement] {
        let relay = relay::before(&market.nodes[0], once(silent));
        let ran = generate(market.nodes[0].home(), &relay.url(), scheme, &[]);
        assert_eq!(ran.code, Some(1));
        assert!(ran.stderr.contains("does not say what was charged"), "{}", ran.stderr);
    }
}

#[test]
fn a_refund_that_the_chain_does_not_show_stays_counted() {
    let market = Market::metered(Layout::Single, &[]);
    let home = market.nodes[0].home();
    by_voucher(home, &market.nodes[0].url, &[]).ok();
    market.double.next(Step::Settle, [Fault::Invent]);
    let refund = ["channels", "refund", "--rpc-url", &market.double.rpc_url()];
    let invented = Ran::of(&mut vin(home, &refund));
    assert!(invented.stderr.contains("the chain does not show that"), "{invented:?}");
    assert_eq!(units(&channels(home, &[]), "left"), 250_000 - USED);
    Ran::of(&mut vin(home, &refund)).ok();
    assert_eq!(channels(home, &[])[0]["state"], "empty");
}

#[test]
fn a_deposit_that_the_account_cannot_cover_is_followed_by_smaller_ones() {
    let market = Market::metered(Layout::Single, &[]);
    let (home, url) = (market.nodes[0].home(), &market.nodes[0].url);
    market.double.next(Step::Verify, [Fault::Refuse("insufficient_funds"); 2]);
    by_voucher(home, url, &[]).ok();
    assert_eq!(units(&channels(home, &[]), "left"), 15_625 - USED);

    market.double.script(|_| Fault::Refuse("insufficient_funds"));
    let broke = by_voucher(home, url, &["--max-tokens", "1800"]);
    assert!(broke.stderr.contains("insufficient_funds"), "{}", broke.stderr);
    assert_eq!(Ran::of(&mut vin(home, &["pending", "--json"])).ok().json(), json!([]));
    assert_eq!(channels(home, &[]).len(), 1);
}

#[test]
fn a_channel_that_is_being_withdrawn_gets_no_further_deposit() {
    let market = Market::metered(Layout::Single, &[]);
    let (home, url) = (market.nodes[0].home(), &market.nodes[0].url);
    by_voucher(home, url, &[]).ok();
    let id = channels(home, &[])[0]["id"].as_str().unwrap().parse().unwrap();
    market.double.begin_withdrawal(id);
    assert_eq!(channels(home, &["--rpc-url", &market.double.rpc_url()])[0]["state"], "withdrawing");
    by_voucher(home, url, &[]).ok();
    assert_eq!((channels(home, &[]).len(), market.double.funds(id).balance), (2, 250_000));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_withdrawal_is_also_learnt_from_the_node() {
    let market = Market::metered(Layout::Single, &[]);
    let (home, url) = (market.nodes[0].home(), &market.nodes[0].url);
    by_voucher(home, url, &[]).ok();
    let id = channels(home, &[])[0]["id"].as_str().unwrap().parse().unwrap();
    market.double.begin_withdrawal(id);
    eventually("the node has claimed", async || market.double.funds(id).claimed == USED).await;
    let refused = by_voucher(home, url, &[]);
    assert!(refused.stderr.contains("is being withdrawn"), "{}", refused.stderr);
    assert_eq!(channels(home, &[])[0]["state"], "withdrawing");
    by_voucher(home, url, &[]).ok();
    assert_eq!((channels(home, &[]).len(), market.double.funds(id).balance), (2, 250_000));
}
