//! `vin proxy`: the three dialects on loopback, answered by whichever node is chosen, paid and verified.
//!
//! ```text
//! dialect ─translate→ Call ─join or begin→ ActiveCall ─draw, pay, verify, save→ Answered ─render→ dialect
//! ```
//!
//! A paid answer leaves the journal only when a client's connection has taken it. So the proxy may
//! be killed at any moment, and needs no orderly stop.

mod abandoned;
mod access;
mod active;
mod audit;
mod bundles;
mod buying;
mod call;
mod connection;
mod context;
mod failure;
mod log;
mod outcome;
mod reply;
mod retries;
mod routes;
mod socket;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpListener;

pub(crate) use self::access::AccessToken;
pub(crate) use self::active::ActiveCalls;
pub(crate) use self::audit::Auditor;
pub(crate) use self::bundles::Bundles;
pub(crate) use self::context::Proxy;
use self::log::warn;
pub(crate) use self::retries::Retries;

const REFRESH_EVERY: Duration = Duration::from_secs(60);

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
        let audit = auditor.run(&proxy.directory, proxy.client.verifier.policies());
        let (never, ..) = tokio::join!(refresh, abandoned::collect(&proxy), proxy.sweep(), audit);
        never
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
