//! Talking to one node: its key, and one challenge with its payment and retries.

use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use rustix::process::{Resource, getrlimit};
use rustls_platform_verifier::ConfigVerifierExt;
use tokio_util::sync::CancellationToken;
use vin_client::NodeUrl;
use vin_client::transport::{Answer, Transport, TransportError};
use vin_x402::SignedPayment;

use crate::cause::Cause;
use crate::evidence::{Authorized, Identity, Miss, Observed};
use crate::money::{Paying, Purse};
use crate::plan::Plan;

const MAX_REPLY_BYTES: usize = 256 << 10;
const MAX_ATTESTED_REPLY_BYTES: usize = 1 << 20;
const SHORTEST_PAUSE: Duration = Duration::from_millis(250);
/// A node's socket, the one before it while that closes, and a name lookup.
const FILES_PER_NODE: u64 = 3;
const OTHER_FILES: u64 = 32;

/// What all of a round's connections share.
pub(super) struct Dialer {
    tls: rustls::ClientConfig,
    /// For calls after which the connection is not needed.
    unpooled: Transport,
    timeout: Duration,
    expires: SystemTime,
    wants_reports: bool,
    stop: CancellationToken,
}

/// One node's connection. It has a pool of its own, since a shared one would keep a socket open for every host.
pub(super) struct Line<'a> {
    dialer: &'a Dialer,
    url: &'a NodeUrl,
    transport: Transport,
    /// A voucher whose reply was lost. Until its charge is known, its channel takes no other.
    unanswered: Option<Box<(Bytes, Paying)>>,
}

/// How many nodes can be spoken to at once within the open-file limit.
pub(super) fn bounded_concurrency(wanted: usize) -> usize {
    let files = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    wanted
        .min((files.saturating_sub(OTHER_FILES) / FILES_PER_NODE).try_into().unwrap_or(usize::MAX))
        .max(1)
}

impl Dialer {
    pub(super) fn new(plan: &Plan, stop: CancellationToken) -> Result<Self> {
        vin_support::http::install_tls_provider();
        let tls = rustls::ClientConfig::with_platform_verifier().context("cannot set up TLS")?;
        let wants_reports = plan.rules.attestation.trust.is_some();
        Ok(Self {
            unpooled: transport(&tls, wants_reports, 0)?,
            tls,
            timeout: Duration::from_millis(plan.rules.timeout_ms),
            expires: UNIX_EPOCH + Duration::from_secs(plan.round.expires_at()),
            wants_reports,
            stop,
        })
    }

    pub(super) async fn identity(&self, url: &NodeUrl) -> Result<Identity> {
        Ok(match self.time_allowed() {
            Ok(allowed) => match self.unpooled.health(url, allowed).await {
                Ok(health) => Identity::Key { node_pubkey: health.node_key },
                Err(error) => Identity::Unknown(blame(&error)?),
            },
            Err(over) => Identity::Unknown(over),
        })
    }

    pub(super) fn line<'a>(&'a self, url: &'a NodeUrl) -> Result<Line<'a>> {
        let transport = transport(&self.tls, self.wants_reports, 1)?;
        Ok(Line { dialer: self, url, transport, unanswered: None })
    }

    /// How long the next call may take, if the round is still on.
    fn time_allowed(&self) -> Result<Duration, Miss> {
        let left = self
            .expires
            .duration_since(SystemTime::now())
            .ok()
            .filter(|_| !self.stop.is_cancelled());
        left.map(|left| left.min(self.timeout)).ok_or_else(|| Miss::new(Cause::RoundOver, ""))
    }
}

impl Line<'_> {
    /// Sends one request, and pays for it if asked. An error is the orchestrator's own, never the node's.
    pub(super) async fn challenge(
        &mut self,
        request: Bytes,
        purse: &Purse,
    ) -> Result<(Observed, Option<Bytes>)> {
        let mut observed = Observed::default();
        let mut paying: Option<Box<Paying>> = None;
        let mut is_corrected = false;
        let mut is_uncharged = false;
        let mut ending = loop {
            let allowed = match self.dialer.time_allowed() {
                Ok(allowed) => allowed,
                Err(over) => break Err(over),
            };
            // The clock starts again with the payment, since the 402 round trip is not the node's latency.
            let started = Instant::now();
            let answer = self
                .insist(&request, paying.as_ref().map(|it| &it.payment), started + allowed)
                .await;
            let latency = started.elapsed();
            break match answer {
                Ok(Answer::Reply(body)) if latency <= allowed => Ok((latency, body)),
                Ok(Answer::PaymentRequired(offer)) => {
                    if let Some(sent) = &mut paying {
                        let is_first = !std::mem::replace(&mut is_corrected, true);
                        if is_first && purse.approve(sent, &offer).await {
                            continue;
                        }
                        if !(sent.correct(&offer)? && is_first) {
                            break Err(Miss::new(Cause::PaymentRefused, offer.refusal()));
                        }
                    }
                    let (price, paid) =
                        purse.pay(self.url, &offer, self.unanswered.is_none()).await?;
                    observed.price = price;
                    match paid {
                        Ok(signed) => {
                            paying = Some(Box::new(signed));
                            continue;
                        }
                        Err(miss) => Err(miss),
                    }
                }
                Ok(Answer::Later { refusal, .. }) if refusal.is_settlement_pending() => {
                    Err(Miss::new(Cause::SettlementPending, refusal))
                }
                Ok(Answer::Later { refusal, .. } | Answer::Refused(refusal)) => {
                    is_uncharged = refusal.has_charged_nothing();
                    Err(Miss::new(Cause::Refused, refusal))
                }
                Ok(_) => Err(Miss::new(Cause::Timeout, "")),
                Err(error) => Err(blame(&error)?),
            };
        };
        let ended = SystemTime::now();
        observed.at = ended.duration_since(UNIX_EPOCH)?.as_secs();
        let payment = paying.as_ref().map(|paying| paying.payment.clone());
        match (paying, &ending) {
            (Some(paying), Ok((_, reply))) => purse.book(*paying, &request, reply)?,
            (Some(paying), Err(_)) if paying.is_voucher() && !is_uncharged => {
                self.unanswered = Some(Box::new((request, *paying)));
            }
            _ => {}
        }
        if ending.is_ok() && ended > self.dialer.expires {
            ending = Err(Miss::new(Cause::Timeout, "the round had expired"));
        }
        if let Some(payment) = payment {
            let seen_on_chain = purse.seen_on_chain(self.url, &payment).await?;
            if seen_on_chain && ending.as_ref().is_err_and(|miss| miss.cause.is_untested()) {
                ending =
                    Err(Miss::new(Cause::Refused, "it took the payment and asked for another"));
            }
            let SignedPayment { transfer, scheme, valid_before, .. } = payment;
            observed.payment =
                Some(Box::new(Authorized { transfer, scheme, valid_before, seen_on_chain }));
        }
        Ok(match ending {
            Ok((latency, body)) => (
                Observed { latency_us: latency.as_micros().try_into().ok(), ..observed },
                Some(body),
            ),
            Err(miss) => (Observed { miss: Some(miss), ..observed }, None),
        })
    }

    /// Asks once more for a voucher's lost reply, only to learn its charge. It counts for nothing.
    pub(super) async fn close(self, purse: &Purse) -> Result<()> {
        let (Some(lost), Ok(allowed)) = (&self.unanswered, self.dialer.time_allowed()) else {
            return Ok(());
        };
        let answer = self.insist(&lost.0, Some(&lost.1.payment), Instant::now() + allowed).await;
        match (answer, self.unanswered) {
            (Ok(Answer::Reply(reply)), Some(lost)) => purse.book(lost.1, &lost.0, &reply),
            _ => Ok(()),
        }
    }

    /// Repeats the same request, with the same authorization, while the node says to come back or a paid reply is lost.
    async fn insist(
        &self,
        request: &Bytes,
        payment: Option<&SignedPayment>,
        deadline: Instant,
    ) -> Result<Answer, TransportError> {
        loop {
            let left = deadline.saturating_duration_since(Instant::now());
            let answer = self.transport.generate(self.url, request.clone(), payment, left).await;
            let pause = match &answer {
                Ok(Answer::Later { retry_after, .. }) => {
                    retry_after.unwrap_or_default().max(SHORTEST_PAUSE)
                }
                Err(TransportError::Broken(_) | TransportError::Unreachable(_))
                    if payment.is_some() =>
                {
                    SHORTEST_PAUSE
                }
                _ => return answer,
            };
            if Instant::now() + pause + SHORTEST_PAUSE > deadline {
                return answer;
            }
            tokio::time::sleep(pause).await;
        }
    }
}

/// Every call has a deadline and a pool ends with its node's turn, so nothing needs to watch an idle connection.
fn transport(
    tls: &rustls::ClientConfig,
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
    Ok(Transport::with_client(http.build().context("cannot set up HTTP")?)
        .max_reply_bytes(if wants_reports { MAX_ATTESTED_REPLY_BYTES } else { MAX_REPLY_BYTES })
        .omit_attestation(!wants_reports))
}

fn blame(error: &TransportError) -> Result<Miss> {
    Ok(match error {
        TransportError::Unreachable(cause)
            if *cause == format!("could not connect: {}", rustix::io::Errno::MFILE) =>
        {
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
