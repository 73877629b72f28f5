//! Serving, from the first line printed to the clean stop.

use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use anyhow::Context;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use vin_core::Nonce;

use super::options::Options;
use super::reload::{Flags, Hangups, Reloader};
use super::{admin, start};
use crate::http;
use crate::node::Node;
use crate::server::{Server, Timeouts, Workers};

/// What an answer may need beyond its generation: the payment's verification and settlement.
const PAYMENT_ALLOWANCE: Duration = Duration::from_secs(60);

/// dstack kills whatever still runs 90 s into a stop, and a backend in the CVM stops after the node.
const CVM_STOP_LIMIT: Duration = Duration::from_secs(75);

pub(super) async fn run(options: &Options, flags: Flags) -> anyhow::Result<()> {
    let hangups = Hangups::catch()?;
    let certificate = options.server.certificate()?;
    if let Some(Err(error)) = certificate.as_ref().map(|it| it.check_dates(jiff::Timestamp::now()))
    {
        tracing::error!("callers will refuse to connect: {error}");
    }
    let certificate = watch::Sender::new(certificate);
    let socket = options.server.bind()?;
    let node = start::node(options).await?;
    let listener = socket
        .listen(4096)
        .with_context(|| format!("cannot listen on {}", options.server.listen))?;
    let address = listener.local_addr()?;
    let reachable = if address.ip().is_unspecified() {
        SocketAddr::from((Ipv4Addr::LOCALHOST, address.port()))
    } else {
        address
    };
    let url = format!("{}://{reachable}", options.server.scheme());

    let workers = Workers::start().context("cannot start the threads that serve connections")?;
    let stopping = CancellationToken::new();
    let site = http::Site {
        listening_at: url.clone(),
        request_timeout: options.server.request_timeout,
        is_public: options.payment.is_public(),
    };
    let router = http::router(node.clone(), &options.http, site)?;
    let longest_timeout = node.offering().catalogue.longest_timeout();
    let timeouts = Timeouts {
        grace: longest_timeout + PAYMENT_ALLOWANCE,
        unread: options.catalogue.max_silence,
    };
    let server =
        Server::new(&options.server, certificate.subscribe(), router, timeouts, stopping.clone());
    let _admin = admin::open(&options.storage, node.store.clone()).await?;
    stop_on_signal(stopping, node.issuer.tee.is_some().then_some(CVM_STOP_LIMIT))?;
    tokio::spawn(Reloader { flags, node: node.clone(), certificate, longest_timeout }.run(hangups));
    tokio::spawn(node.clone().sweep());
    if let Some(gate) = &node.gate {
        tokio::spawn(gate.clone().reconcile());
    }
    let models = node.offering().catalogue.to_string();
    tracing::info!(%address, node_pubkey = %node.issuer.key.public(), %models, "started");
    // A closed standard output is no reason not to serve.
    drop(std::io::stdout().write_all(banner(&node, options, &url)?.as_bytes()));

    server.run(listener, &workers).await;
    if let Some(gate) = &node.gate {
        gate.drain().await;
    }
    tracing::info!("stopped");
    Ok(())
}

fn banner(node: &Node, options: &Options, url: &str) -> anyhow::Result<String> {
    let key = node.issuer.key.public();
    let offering = node.offering();
    let public_url = options.http.public_url.as_deref().unwrap_or(url);
    let (price, call) = match &node.terms {
        None => {
            let request = http::example_request(
                Some(&offering.policies),
                &hex::encode(Nonce::random()?.as_bytes()),
            );
            ("free".to_owned(), format!("curl {public_url}/v1/generate -d '{request}'"))
        }
        Some(terms) => {
            // Twice the least quote leaves room for a short prompt.
            let quoted = offering.catalogue.least_quote().unwrap_or_default();
            let is_flat = offering.catalogue.tariffs().first().is_none_or(|(_, it)| it.is_flat());
            let max_price = terms.decimal(quoted.saturating_mul(if is_flat { 1 } else { 2 }));
            let call = format!(
                "vin generate {public_url} --prompt 'Name a colour.' --max-price {max_price} --node-key {key}"
            );
            (terms.summary(&offering.catalogue.tariffs()), call)
        }
    };
    let models = &offering.catalogue;
    let data = options.storage.data_dir()?;
    Ok(format!(
        "Listening on {url}\n  key    {key}\n  model  {models}\n  price  {price}\n  data   {}\n\n\
         Open that address in a browser, or try:\n  {call}\n\n",
        data.display()
    ))
}

/// The first signal lets the work under way finish. A second one, or the end of `limit`, ends the
/// process at once. That loses no paid work either: an answer is stored before it is charged for.
fn stop_on_signal(stopping: CancellationToken, limit: Option<Duration>) -> anyhow::Result<()> {
    #[cfg(unix)]
    let mut signalled = {
        use tokio::signal::unix::{SignalKind, signal};
        let (mut terminate, mut interrupt) =
            (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        async move || tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
    };
    #[cfg(not(unix))]
    let signalled = async || drop(tokio::signal::ctrl_c().await);
    tokio::spawn(async move {
        signalled().await;
        tracing::info!("stopping once the work under way is done; signal again to stop now");
        stopping.cancel();
        match wait_for_forced_stop(signalled(), limit).await {
            ForcedStop::SecondSignal => std::process::exit(130),
            ForcedStop::OutOfTime => {
                tracing::warn!(
                    "the CVM's time to stop is over, so the work under way is cut off; \
                     paid replies and unclaimed vouchers are kept for the next start"
                );
                std::process::exit(1);
            }
        }
    });
    Ok(())
}

/// Why a stop does not wait for the work under way.
#[derive(Debug, PartialEq)]
enum ForcedStop {
    SecondSignal,
    OutOfTime,
}

async fn wait_for_forced_stop(
    second_signal: impl Future<Output = ()>,
    limit: Option<Duration>,
) -> ForcedStop {
    match tokio::time::timeout(limit.unwrap_or(Duration::MAX), second_signal).await {
        Ok(()) => ForcedStop::SecondSignal,
        Err(_) => ForcedStop::OutOfTime,
    }
}

#[cfg(test)]
mod tests {
    use std::future::{pending, ready};

    use futures::FutureExt;

    use super::*;

    #[tokio::test]
    async fn a_stop_is_cut_by_its_limit_or_by_a_second_signal() {
        assert_eq!(
            wait_for_forced_stop(pending(), Some(Duration::ZERO)).await,
            ForcedStop::OutOfTime
        );
        for limit in [None, Some(CVM_STOP_LIMIT)] {
            assert_eq!(wait_for_forced_stop(pending(), limit).now_or_never(), None);
            assert_eq!(wait_for_forced_stop(ready(()), limit).await, ForcedStop::SecondSignal);
        }
    }

    #[test]
    fn the_cvm_files_outwait_the_node_and_stop_every_service_within_dstacks_time() {
        for file in ["cvm.yaml", "cvm-llama.yaml"] {
            let path = format!("{}/../compose/{file}", env!("CARGO_MANIFEST_DIR"));
            let text = std::fs::read_to_string(path).unwrap();
            let periods: Vec<u64> = text
                .lines()
                .filter_map(|line| line.strip_prefix("    stop_grace_period: "))
                .map(|period| period.strip_suffix('s').unwrap().parse().unwrap())
                .collect();
            assert_eq!(periods.len(), text.matches("\n    image: ").count(), "{file}");
            // The node is the first service.
            assert!(periods[0] > CVM_STOP_LIMIT.as_secs(), "{file}");
            assert!(periods.iter().sum::<u64>() < 90, "{file}");
        }
    }
}
