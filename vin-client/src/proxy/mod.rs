//! `vin proxy`: the three dialects on loopback, answered by whichever node is chosen, paid and verified.
//!
//! ```text
//! dialect ─translate→ Call ─join or begin→ Flight ─draw, pay, verify, save→ Answered ─render→ dialect
//! ```
//!
//! A paid answer leaves the journal only when a client's connection has taken it. So the proxy may
//! be killed at any moment, and needs no orderly stop.

mod access;
mod audit;
mod bundles;
mod buying;
mod call;
mod connection;
mod failure;
mod flight;
mod leftovers;
mod outcome;
mod reply;
mod retries;
mod routes;

use std::convert::Infallible;
use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpListener;
use vin_cli_support::output::remark;
use vin_support::text::printable;
use vin_x402::Chain;

pub(crate) use self::access::Token;
pub(crate) use self::audit::{Auditor, Samples};
pub(crate) use self::bundles::Bundles;
pub(crate) use self::flight::Flights;
pub(crate) use self::retries::Retries;
use crate::choice::Directory;
use crate::{Client, Journal};

const REFRESH_EVERY: Duration = Duration::from_secs(60);
/// A call that finds no node has them all asked again, but no more often than this.
const LEAST_REFRESH_AGE: Duration = Duration::from_secs(2);

pub(crate) struct Proxy {
    /// Its transport is the guarded one. Each purchase has a copy with its node's own.
    pub(crate) client: Client,
    pub(crate) journal: Journal,
    pub(crate) chain: Option<Chain>,
    pub(crate) directory: Directory,
    pub(crate) token: Token,
    pub(crate) bundles: Bundles,
    pub(crate) retries: Retries,
    pub(crate) flights: Arc<Flights>,
    pub(crate) samples: Samples,
    /// Whether text waits for its receipt, as tool calls always do.
    pub(crate) holds_text: bool,
}

impl Proxy {
    /// Serves until the process ends.
    pub(crate) async fn run(self, listener: TcpListener, auditor: Auditor) -> Infallible {
        let proxy = Arc::new(self);
        tokio::spawn(connection::accept(listener, proxy.clone()));
        let refresh = async {
            loop {
                tokio::time::sleep(REFRESH_EVERY).await;
                proxy.refresh().await;
            }
        };
        let (never, ..) =
            tokio::join!(refresh, leftovers::collect(&proxy), proxy.sweep(), auditor.run(&proxy));
        never
    }

    async fn refresh(&self) {
        self.directory.refresh(LEAST_REFRESH_AGE).await.iter().for_each(warn);
    }

    async fn sweep(self: &Arc<Self>) {
        loop {
            let proxy = self.clone();
            let sweep = move || proxy.bundles.sweep().and(proxy.retries.sweep());
            if let Ok(Err(error)) = tokio::task::spawn_blocking(sweep).await {
                warn(format_args!("old files could not be deleted: {error}"));
            }
            tokio::time::sleep(self.bundles.sweep_every()).await;
        }
    }
}

/// A line on standard error, with the time.
fn log(message: impl Display) {
    remark(&format!("{:.0} {}", jiff::Timestamp::now(), printable(&format!("{message:#}"))));
}

fn warn(message: impl Display) {
    log(format_args!("warning: {message:#}"));
}
