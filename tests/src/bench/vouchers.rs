//! A call by voucher, beside the official batch middleware and beside `exact`, on a real chain.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde_json::json;
use vin_x402::{Amount, Payer, Quote, Scheme, SignedPayment};

use super::buyer::{PROMPT, check_receipts, pay, server};
use super::doubles::Doubles;
use super::load::{Call, Client, Server};
use super::measure::{median, medians};
use super::{Row, Scale};
use crate::chain::Rig;
use crate::facilitator::PAYER_KEY;
use crate::metered::{Buyer, CLAIM_KEY, FLAGS, TARIFF};
use crate::node::request;

const GENERATE: &str = "/v1/generate";
const DEPOSIT: Amount = Amount::from_units(100_000_000);
const BLOCK_SECONDS: u64 = 2;

/// One funded channel with a server whose every charge is known, so that vouchers can be signed ahead.
struct Vouchers {
    buyer: Buyer,
    quote: Quote,
    charge: Amount,
}

impl Vouchers {
    async fn open(url: String, server: Server, charge: u128) -> Result<Self> {
        let payer = Payer::from_hex(PAYER_KEY)?;
        let mut buyer = Buyer { payer, scheme: Scheme::BatchSettlement, url, channel: None };
        let quote = buyer.quote(&request(PROMPT)).await;
        let mut channel = buyer.payer.open(&quote)?;
        let first = buyer.payer.sign_voucher(&quote, &mut channel, DEPOSIT, vin_support::now())?;
        Client::new(server.address).fetch(&call(&first)?).await?;
        channel.total = Amount::from_units(charge);
        buyer.channel = Some(channel);
        Ok(Self { buyer, quote, charge: channel.total })
    }

    fn calls(&mut self, count: usize) -> Result<Vec<Call>> {
        let mut next = || {
            let payment = self.buyer.sign_for(&self.quote);
            let channel = self.buyer.channel.as_mut().expect("a channel");
            channel.total = channel.total.saturating_add(self.charge);
            call(&payment)
        };
        (0..count).map(|_| next()).collect()
    }
}

fn call(payment: &SignedPayment) -> Result<Call> {
    pay(Call::new(GENERATE, request(PROMPT).to_string()), payment)
}

/// One caller each, since a channel takes one call at a time.
pub async fn run(scale: Scale) -> Result<Vec<Row>> {
    let (rig, doubles) = (Rig::start()?, Doubles::start());
    let setup = doubles.free_node().flags(rig.node_flags()).flags(FLAGS);
    let node =
        setup.flags(["--rpc-url", rig.rpc_url()]).env("VIN_CLAIM_KEY", CLAIM_KEY).try_start()?;
    let middleware = rig.reference_server(Scheme::BatchSettlement)?;
    let (ours, theirs) = (server(&node)?, Server::at(middleware.said("url"), middleware.id())?);
    let url = format!("{}{GENERATE}", node.url);
    let mut our_vouchers = Vouchers::open(url, ours, TARIFF.cost(12, 40)).await?;
    let mut their_vouchers =
        Vouchers::open(middleware.said("url").to_owned(), theirs, 1_000).await?;
    doubles.expect(0, 1)?;

    let mut runs = Vec::new();
    // The first turn is not counted, so that V8 has compiled the middleware.
    for _ in 0..=scale.runs {
        let their_run = theirs.closed_loop(&their_vouchers.calls(scale.of(1_000))?, 1).await?;
        let calls = our_vouchers.calls(scale.of(3_000))?;
        let our_run = ours.closed_loop(&calls, 1).await?;
        doubles.expect(0, calls.len())?;
        check_receipts(&node, &calls, &our_run.replies)?;
        let (cpu, their_cpu) = (our_run.cpu_micros, their_run.cpu_micros);
        runs.push([cpu, their_cpu, their_cpu / cpu]);
    }
    let [cpu, their_cpu, gain] = medians(&runs[1..]);

    rig.rpc("evm_setIntervalMining", json!([BLOCK_SECONDS])).await?;
    let mut exact = Buyer::new(&node, Payer::from_hex(PAYER_KEY)?, Scheme::Exact);
    let (client, count) = (Client::new(ours.address), scale.of(20));
    let mut times = Vec::new();
    for turn in 0..count {
        // Calls that follow a block at once would each wait for a whole one.
        let phase = Duration::from_secs(BLOCK_SECONDS).mul_f64(turn as f64 / count as f64);
        let paid = call(&exact.sign(&request(PROMPT)).await)?;
        let mut turn = Vec::new();
        tokio::time::sleep(phase).await;
        for call in our_vouchers.calls(1)?.iter().chain([&paid]) {
            let started = Instant::now();
            client.fetch(call).await?;
            turn.push(started.elapsed().as_secs_f64() * 1e3);
        }
        times.push(turn);
    }
    ensure!(doubles.generations() == 2 * count, "a call was answered from memory");
    let [by_voucher, by_transfer] =
        [0, 1].map(|scheme| median(times.iter().map(|turn| turn[scheme])));
    let share = by_transfer / by_voucher;
    Ok(vec![
        Row::new(
            "A call by voucher, one caller",
            format!(
                "{gain:.1}× less CPU: {cpu:.0} µs a call; the official batch middleware {their_cpu:.0} µs"
            ),
        ),
        Row::new(
            "Its latency, with 2 s blocks",
            format!("1/{share:.0} of `exact`'s: {by_voucher:.1} ms against {by_transfer:.0} ms"),
        ),
    ])
}
