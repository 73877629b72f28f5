//! `vin proxy`: what it adds to the wait for the first token, and its memory with many streams open.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use axum::http::header::AUTHORIZATION;
use bytes::Bytes;
use vin_x402::{Amount, Policy, Scheme, Settlement};

use super::buyer::{pay, server};
use super::load::{Call, Client, Server};
use super::measure::{median, medians, memory_mb, peak_memory_mb, percentile};
use super::relay::backend::{Backend, Script};
use super::relay::calls::distinct;
use super::relay::replies::{bundle_of_stream, check_streams};
use super::relay::streams::{PREFILL, read_all_at_once, read_stream};
use super::{Row, Scale};
use crate::facilitator::{FacilitatorDouble, payer};
use crate::metered::{Buyer, CLAIM_KEY, FLAGS};
use crate::node::Node;
use crate::proxy::Proxy;

const STREAMS: usize = 500;
/// Calls that open the connections and fund the channels, and are not timed.
const WARM_UP: usize = 3;
/// Lets the work that follows one answer end before the next call is timed.
const PAUSE: Duration = Duration::from_millis(2);
/// Each open stream has a channel with a deposit of its own.
const PROXY_FLAGS: [&str; 6] =
    ["--pay-scheme", "batch-settlement", "--max-deposit", "1000", "--daily-budget", "1000"];

#[derive(Clone, Copy, PartialEq)]
enum Payment {
    Free,
    Voucher,
}

/// A new node with a new proxy in front of it.
struct Setup<'a> {
    backend: &'a Backend,
    payment: Payment,
    proxy: Proxy,
    node: Node,
    to_proxy: Client,
    to_node: Client,
    /// Pays for the direct calls.
    buyer: Buyer,
    _facilitator: FacilitatorDouble,
}

/// It fails unless every stream is live, whole, and ends with its bundle.
pub async fn run(scale: Scale) -> Result<Vec<Row>> {
    let backend = Backend::start();
    let mut rows = Vec::new();
    for (payment, name) in [(Payment::Free, "free"), (Payment::Voucher, "by voucher")] {
        rows.extend(first_token(&backend, payment, name, scale).await.context(name)?);
        rows.extend(crowd(&backend, payment, name, scale).await.context(name)?);
    }
    Ok(rows)
}

async fn first_token(
    backend: &Backend,
    payment: Payment,
    name: &str,
    scale: Scale,
) -> Result<[Row; 3]> {
    let mut setup = Setup::start(backend, payment)?;
    let mut runs = Vec::new();
    for _ in 0..scale.runs {
        let [proxied, direct] = setup.waits(Duration::ZERO, scale.of(300)).await?;
        let [slow_proxied, slow_direct] = setup.waits(PREFILL, scale.of(40)).await?;
        let at = |percent, proxied: &[f64], direct: &[f64]| {
            let proxied = percentile(proxied.iter().copied(), percent);
            let direct = percentile(direct.iter().copied(), percent);
            [proxied - direct, proxied / direct, proxied, direct]
        };
        runs.push([
            at(50, &proxied, &direct),
            at(99, &proxied, &direct),
            at(50, &slow_proxied, &slow_direct),
        ]);
    }
    let row = |work: String, index: usize| {
        let runs: Vec<_> = runs.iter().map(|run| run[index]).collect();
        let [added, ratio, proxied, direct] = medians(&runs);
        Row::new(
            work,
            format!(
                "{added:.2} ms added, {ratio:.2} times: {proxied:.2} ms; direct {direct:.2} ms"
            ),
        )
    };
    Ok([
        row(format!("First token through the proxy, {name}"), 0),
        row("Its p99".to_owned(), 1),
        row(format!("Its median, from a backend that takes {} ms", PREFILL.as_millis()), 2),
    ])
}

/// The backend holds every stream until each caller has its first token.
async fn crowd(backend: &Backend, payment: Payment, name: &str, scale: Scale) -> Result<[Row; 3]> {
    let count = scale.of(STREAMS);
    let mut runs = Vec::new();
    for _ in 0..scale.runs {
        let mut setup = Setup::start(backend, payment)?;
        let text = backend.play(Script::default());
        let calls: Vec<_> = (0..count).map(|_| setup.proxy_call()).collect::<Result<_>>()?;
        let memory = || anyhow::Ok([memory_mb(setup.proxy.pid())?, memory_mb(setup.node.pid())?]);
        let [idle, node_idle] = memory()?;
        let started = Instant::now();
        let when_open = || Ok((started.elapsed().as_secs_f64(), memory()?));
        let (replies, (opening, [open, node_open])) =
            read_all_at_once(backend, &setup.to_proxy, &calls, when_open).await?;
        setup.check(&replies, &text)?;
        let saved = setup.proxy.files("bundles").len();
        ensure!(saved == count, "the proxy saved {saved} bundles, not {count}");
        let peak = peak_memory_mb(setup.proxy.pid())?;
        let [proxied, direct] = setup.waits(Duration::ZERO, scale.of(40)).await?;
        let added = median(proxied) - median(direct);
        runs.push([idle, open, peak, node_idle, node_open, opening, added]);
    }
    let [idle, open, peak, node_idle, node_open, opening, added] = medians(&runs);
    let growth = |idle: f64, open: f64| {
        let each = (open - idle) * 1e3 / count as f64;
        format!("{open:.0} MB, from {idle:.0} MB idle: {each:.0} kB a stream")
    };
    Ok([
        Row::new(
            format!("Memory of the proxy, {count} streams open, {name}"),
            format!("{}; {peak:.0} MB at the peak", growth(idle, open)),
        ),
        Row::new("The node's, for the same streams", growth(node_idle, node_open)),
        Row::new(
            "Opening them all at once",
            format!("{opening:.2} s; afterwards the proxy adds {added:.2} ms to a first token"),
        ),
    ])
}

impl<'a> Setup<'a> {
    fn start(backend: &'a Backend, payment: Payment) -> Result<Self> {
        let facilitator = FacilitatorDouble::start();
        let node = match payment {
            Payment::Free => backend.node(),
            Payment::Voucher => backend
                .node()
                .flags(facilitator.node_flags())
                .flags(FLAGS)
                .flags(["--rpc-url", &facilitator.rpc_url()])
                .env("VIN_CLAIM_KEY", CLAIM_KEY),
        };
        let node = node.try_start()?;
        let proxy = Proxy::start(&[&[node.url.as_str()], &PROXY_FLAGS[..]].concat());
        Ok(Self {
            backend,
            payment,
            to_proxy: Client::new(Server::at(&proxy.url, proxy.pid())?.address),
            to_node: Client::new(server(&node)?.address),
            buyer: Buyer::new(&node, payer(0), Scheme::BatchSettlement),
            proxy,
            node,
            _facilitator: facilitator,
        })
    }

    /// The waits through the proxy and directly, in milliseconds. The two take turns call by call.
    async fn waits(&mut self, prefill: Duration, count: usize) -> Result<[Vec<f64>; 2]> {
        let text = self.backend.play(Script { tokens: 2, prefill, ..Script::default() });
        let mut waits = [Vec::new(), Vec::new()];
        let mut replies = Vec::new();
        for _ in 0..WARM_UP + count {
            let turns = [self.ask_proxy().await?, self.ask_node().await?];
            for (waits, (wait, reply)) in waits.iter_mut().zip(turns) {
                waits.push(wait.as_secs_f64() * 1e3);
                replies.push(reply);
            }
        }
        self.check(&replies, &text)?;
        Ok(waits.map(|mut waits| waits.split_off(WARM_UP)))
    }

    async fn ask_proxy(&self) -> Result<(Duration, Bytes)> {
        let call = self.proxy_call()?;
        tokio::time::sleep(PAUSE).await;
        self.time_stream(&self.to_proxy, &call, Instant::now()).await
    }

    /// Like the proxy, a buyer fetches a quote and signs a voucher within its wait. It stores nothing.
    async fn ask_node(&mut self) -> Result<(Duration, Bytes)> {
        let mut call = distinct();
        tokio::time::sleep(PAUSE).await;
        let started = Instant::now();
        if self.payment == Payment::Voucher {
            let challenge = self.to_node.send(&call).await?;
            let policy = Policy::usdc(Amount::from_units(u128::MAX)).scheme(self.buyer.scheme);
            let quote = policy.select(challenge.headers(), challenge.body())?;
            call = pay(call, &self.buyer.sign_for(&quote))?;
        }
        let (wait, reply) = self.time_stream(&self.to_node, &call, started).await?;
        if let Some(channel) = &mut self.buyer.channel {
            channel.book(&settlement(&reply)?.context("a direct call was not paid")?)?;
        }
        Ok((wait, reply))
    }

    /// The backend goes on only once the first token has arrived, so a stream that is not live fails.
    async fn time_stream(
        &self,
        client: &Client,
        call: &Call,
        started: Instant,
    ) -> Result<(Duration, Bytes)> {
        let mut held = Some(self.backend.hold_streams().await);
        let mut wait = None;
        let at_first_token = || {
            wait = Some(started.elapsed());
            drop(held.take());
        };
        let reply = read_stream(client, call, at_first_token).await?;
        Ok((wait.with_context(|| format!("a stream had no content: {reply:?}"))?, reply))
    }

    fn proxy_call(&self) -> Result<Call> {
        let mut call = distinct();
        call.headers.insert(AUTHORIZATION, format!("Bearer {}", self.proxy.token).parse()?);
        Ok(call)
    }

    /// Each stream must be one generation, with a bundle that is paid as this setup says.
    fn check(&self, replies: &[Bytes], text: &str) -> Result<()> {
        let expected = (self.payment == Payment::Voucher).then_some(Scheme::BatchSettlement);
        for reply in replies {
            let scheme = settlement(reply)?.map(|paid| paid.scheme);
            ensure!(scheme == expected, "a stream was paid by {scheme:?}, not {expected:?}");
        }
        check_streams(Some(&self.node), replies, text)?;
        self.backend.expect_streams(replies.len())
    }
}

/// The payment that a stream's bundle names. It fails if the stream does not end with a bundle.
fn settlement(stream: &[u8]) -> Result<Option<Settlement>> {
    let mut bundle = bundle_of_stream(stream)?;
    Ok(serde_json::from_value(bundle["proof_bundle"]["payment"].take())?)
}
