//! What all of a round's connections share: TLS, the address guard, limits and the clock.

use std::collections::HashMap;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, bail};
use rustix::io::Errno;
use rustix::process::{Resource, getrlimit};
use rustls_platform_verifier::ConfigVerifierExt;
use serde_json::Value;
use tokio_util::sync::CancellationToken;
use vin_buyer::BaseUrl;
use vin_buyer::discovery::Guard;
use vin_client::transport::{Transport, TransportError};
use vin_core::NodeKey;

use crate::cause::Cause;
use crate::evidence::{Identity, Miss};
use crate::plan::Plan;

const MAX_REPLY_BYTES: usize = 256 << 10;
const MAX_ATTESTED_REPLY_BYTES: usize = 1 << 20;
/// A node's socket, the one before it while that closes, and a name lookup.
const FILES_PER_NODE: u64 = 3;
const OTHER_FILES: u64 = 32;

pub(super) struct Dialer {
    tls: rustls::ClientConfig,
    /// For calls after which the connection is not needed.
    unpooled: Transport,
    unpooled_guarded: Transport,
    /// The discovered nodes, with the keys that their listings claim.
    claims: HashMap<BaseUrl, NodeKey>,
    guard: Guard,
    timeout: Duration,
    pub(super) expires: SystemTime,
    wants_reports: bool,
    pub(super) stop: CancellationToken,
}

/// How many nodes can be spoken to at once within the open-file limit.
pub(super) fn bounded_concurrency(wanted: usize) -> usize {
    let files = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    wanted
        .min((files.saturating_sub(OTHER_FILES) / FILES_PER_NODE).try_into().unwrap_or(usize::MAX))
        .max(1)
}

impl Dialer {
    pub(super) fn new(
        plan: &Plan,
        claims: HashMap<BaseUrl, NodeKey>,
        guard: Guard,
        stop: CancellationToken,
    ) -> Result<Self> {
        vin_support::http::install_tls_provider();
        let tls = rustls::ClientConfig::with_platform_verifier().context("cannot set up TLS")?;
        let wants_reports = plan.rules.attestation.trust.is_some();
        Ok(Self {
            unpooled: transport(&tls, None, wants_reports, 0)?,
            unpooled_guarded: transport(&tls, Some(guard), wants_reports, 0)?,
            claims,
            guard,
            tls,
            timeout: Duration::from_millis(plan.rules.timeout_ms),
            expires: UNIX_EPOCH + Duration::from_secs(plan.round.expires_at()),
            wants_reports,
            stop,
        })
    }

    pub(super) async fn identity(&self, url: &BaseUrl) -> Result<Identity> {
        Ok(match self.time_allowed() {
            Ok(allowed) => match self.unpooled(url).health(&url.clone().into(), allowed).await {
                Ok(health) if self.claims.get(url).is_some_and(|key| *key != health.node_key) => {
                    let detail = "/health gives another key than its listing";
                    Identity::Unknown(Miss::new(Cause::Unhealthy, detail))
                }
                Ok(health) => Identity::Key { node_pubkey: health.node_key },
                Err(error) => Identity::Unknown(blame(&error)?),
            },
            Err(over) => Identity::Unknown(over),
        })
    }

    /// The models that a node lists and can run at temperature 0. None, if it does not say.
    pub(super) async fn models(&self, url: &BaseUrl) -> Vec<String> {
        let Ok(allowed) = self.time_allowed() else { return Vec::new() };
        let listed =
            self.unpooled(url).models(&url.clone().into(), allowed).await.unwrap_or_default();
        let takes_temperature = |model: &&Value| {
            let taken = model.get("supported_parameters").and_then(Value::as_array);
            taken.is_none_or(|names| names.iter().any(|name| name == "temperature"))
        };
        let ids = listed.iter().filter(takes_temperature).filter_map(|it| it.get("id")?.as_str());
        ids.map(str::to_owned).collect()
    }

    /// A pool for one node, since a shared one would keep a socket open for every host.
    pub(super) fn pool(&self, url: &BaseUrl) -> Result<Transport> {
        let guard = self.claims.contains_key(url).then_some(self.guard);
        transport(&self.tls, guard, self.wants_reports, 1)
    }

    /// A name that was public when it was discovered may lead elsewhere by now.
    fn unpooled(&self, url: &BaseUrl) -> &Transport {
        if self.claims.contains_key(url) { &self.unpooled_guarded } else { &self.unpooled }
    }

    /// How long the next call may take, if the round is still on.
    pub(super) fn time_allowed(&self) -> Result<Duration, Miss> {
        let left = self
            .expires
            .duration_since(SystemTime::now())
            .ok()
            .filter(|_| !self.stop.is_cancelled());
        left.map(|left| left.min(self.timeout)).ok_or_else(|| Miss::new(Cause::RoundOver, ""))
    }
}

/// Every call has a deadline and a pool ends with its node's turn, so nothing needs to watch an idle connection.
fn transport(
    tls: &rustls::ClientConfig,
    guard: Option<Guard>,
    wants_reports: bool,
    kept_connections: usize,
) -> Result<Transport> {
    let http = vin_support::http::client()
        .tls_backend_preconfigured(tls.clone())
        .pool_max_idle_per_host(kept_connections)
        .pool_idle_timeout(None)
        .tcp_keepalive(None)
        .tcp_keepalive_interval(None)
        .tcp_keepalive_retries(None);
    let http = match guard {
        Some(guard) => guard.restrict(http),
        None => http,
    };
    Ok(Transport::with_client(http.build().context("cannot set up HTTP")?)
        .max_reply_bytes(if wants_reports { MAX_ATTESTED_REPLY_BYTES } else { MAX_REPLY_BYTES })
        .omit_attestation(!wants_reports))
}

/// An error is the orchestrator's own, never the node's.
pub(super) fn blame(error: &TransportError) -> Result<Miss> {
    Ok(match error {
        _ if could_not_connect(error, Errno::MFILE) => {
            bail!(
                "out of open files, which is no node's fault; lower --concurrency or raise `ulimit -n`"
            )
        }
        TransportError::Unreachable(_) => Miss::new(Cause::Unreachable, error),
        TransportError::TimedOut => Miss::new(Cause::Timeout, ""),
        TransportError::TooLarge(_) => Miss::new(Cause::EndlessReply, error),
        TransportError::Unhealthy(cause) => Miss::new(Cause::Unhealthy, cause),
        _ => Miss::new(Cause::ConnectionBroken, error),
    })
}

/// Whether connecting failed with this error of the system's.
///
/// [`TransportError::Unreachable`] is a released variant that holds only words, so this compares them.
fn could_not_connect(error: &TransportError, errno: Errno) -> bool {
    *error == TransportError::Unreachable(format!("could not connect: {errno}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn the_systems_error_is_recognised_in_a_failure_to_connect() {
        let not_listening = tokio::net::TcpSocket::new_v4().unwrap();
        not_listening.bind("127.0.0.1:0".parse().unwrap()).unwrap();
        let url = format!("http://{}", not_listening.local_addr().unwrap()).parse().unwrap();
        let http = vin_support::http::client().no_proxy().build().unwrap();
        let transport = Transport::with_client(http);
        let error = transport.health(&url, Duration::from_secs(5)).await.unwrap_err();
        assert!(could_not_connect(&error, Errno::CONNREFUSED), "{error}");
        assert!(!could_not_connect(&error, Errno::MFILE));
    }

    #[tokio::test]
    async fn the_pool_for_a_discovered_nodes_tasks_is_guarded() {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let port = listener.local_addr().unwrap().port();
        let url: BaseUrl = format!("https://localhost:{port}").parse().unwrap();
        vin_support::http::install_tls_provider();
        let tls = rustls::ClientConfig::with_platform_verifier().unwrap();
        let unguarded = transport(&tls, None, false, 0).unwrap();
        let dialer = Dialer {
            tls,
            unpooled: unguarded.clone(),
            unpooled_guarded: unguarded,
            claims: HashMap::from([(url.clone(), NodeKey::from_bytes([1; 32]))]),
            guard: Guard::new(false),
            timeout: Duration::from_secs(5),
            expires: UNIX_EPOCH,
            wants_reports: false,
            stop: CancellationToken::new(),
        };
        let error =
            dialer.pool(&url).unwrap().health(&url.into(), dialer.timeout).await.unwrap_err();
        assert!(error.to_string().contains("has no public address"), "{error}");
    }
}
