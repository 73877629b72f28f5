//! Connections: accepting them within limits, and ending them cleanly.

mod proxy;
mod tls;
mod workers;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use axum::Router;
use axum::extract::ConnectInfo;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::{Semaphore, watch};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tower::ServiceExt;

pub(crate) use self::tls::Certificate;
pub(crate) use self::workers::Workers;
use crate::settings::period;

const MAX_HEADER_BYTES: usize = 32 << 10;
/// After this a connection is closed between requests, so that one which never reads its replies holds no place for good.
const CONNECTION_LIFE: Duration = Duration::from_secs(600);

#[derive(Debug, clap::Args)]
#[group(skip)]
pub(crate) struct Options {
    /// Where to listen
    #[arg(long, value_name = "ADDRESS:PORT", default_value = "127.0.0.1:3402", value_parser = address)]
    pub(crate) listen: SocketAddr,
    /// Serve HTTPS with this PEM certificate chain
    #[arg(long, value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// The PEM key of that certificate
    #[arg(long, value_name = "FILE")]
    tls_key: Option<PathBuf>,
    /// Every connection starts with a PROXY protocol header, which gives the caller's address
    #[arg(long)]
    proxy_protocol: bool,
    /// How many connections may be open
    #[arg(long, value_name = "N", default_value_t = 4096, value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    max_connections: u32,
    /// How long a caller may take over a request's headers, and again over its body
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = period)]
    pub(crate) request_timeout: Duration,
}

fn address(text: &str) -> Result<SocketAddr, &'static str> {
    text.replace("localhost:", "127.0.0.1:")
        .parse()
        .or(Err("write an IP address and a port, such as 127.0.0.1:3402"))
}

impl Options {
    pub(crate) fn certificate(&self) -> anyhow::Result<Option<Certificate>> {
        match (&self.tls_cert, &self.tls_key) {
            (Some(chain), Some(key)) => Certificate::read(chain, key).map(Some),
            (None, None) => Ok(None),
            _ => anyhow::bail!("HTTPS needs both --tls-cert and --tls-key"),
        }
    }

    pub(crate) fn scheme(&self) -> &'static str {
        if self.tls_cert.is_some() { "https" } else { "http" }
    }

    /// Takes the port without listening yet, so that a taken one is found before the model is loaded.
    pub(crate) fn bind(&self) -> anyhow::Result<TcpSocket> {
        let bind = || {
            let socket =
                if self.listen.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            socket.set_reuseaddr(cfg!(unix))?;
            socket.bind(self.listen).map(|()| socket)
        };
        bind().with_context(|| {
            format!("cannot listen on {}; choose another address with --listen", self.listen)
        })
    }
}

/// How long the server waits for what it does not control.
pub(crate) struct Timeouts {
    /// For an answer, once its connection is to be closed.
    pub(crate) grace: Duration,
    /// For a caller who reads nothing, and would hold a place at the backend meanwhile.
    pub(crate) unread: Duration,
}

pub(crate) struct Server {
    router: Router,
    /// Each new connection gets the latest.
    certificate: watch::Receiver<Option<Certificate>>,
    proxy_protocol: bool,
    max_connections: usize,
    request_timeout: Duration,
    timeouts: Timeouts,
    stopping: CancellationToken,
}

impl Server {
    pub(crate) fn new(
        options: &Options,
        certificate: watch::Receiver<Option<Certificate>>,
        router: Router,
        timeouts: Timeouts,
        stopping: CancellationToken,
    ) -> Self {
        Self {
            router,
            certificate,
            proxy_protocol: options.proxy_protocol,
            max_connections: within_file_limit(options.max_connections.into()),
            request_timeout: options.request_timeout,
            timeouts,
            stopping,
        }
    }

    /// Serves until told to stop, then waits for the requests under way.
    pub(crate) async fn run(self, listener: TcpListener, workers: &Workers) {
        let (permits, connections) =
            (Arc::new(Semaphore::new(self.max_connections)), TaskTracker::new());
        let server = Arc::new(self);
        while let Some(accepted) = server.stopping.run_until_cancelled(listener.accept()).await {
            match (accepted, permits.clone().try_acquire_owned()) {
                (Ok((stream, peer)), Ok(permit)) => {
                    let server = server.clone();
                    // A socket belongs to the runtime that polls it, so it leaves this one.
                    let stream = stream.into_std();
                    workers.spawn(connections.track_future(async move {
                        if let Ok(stream) = stream.and_then(TcpStream::from_std) {
                            server.connection(stream, peer).await;
                        }
                        drop(permit);
                    }));
                }
                (Ok((stream, _)), Err(_)) => server.turn_away(stream),
                (Err(error), _) => {
                    tracing::warn!(%error, "a connection could not be accepted");
                    sleep(Duration::from_millis(100)).await;
                }
            }
        }
        drop(listener);
        connections.close();
        connections.wait().await;
    }

    fn turn_away(&self, mut stream: TcpStream) {
        const BODY: &str =
            r#"{"error":"overloaded","message":"the node has too many connections; try again"}"#;
        if self.certificate.borrow().is_some() {
            return;
        }
        let head = "HTTP/1.1 503 Service Unavailable\r\ncontent-type: application/json\r\nretry-after: 2\r\nconnection: close";
        let reply = format!("{head}\r\ncontent-length: {}\r\n\r\n{BODY}", BODY.len());
        // Closing with the request unread would reset the connection, and the caller might lose the reply.
        tokio::spawn(timeout(Duration::from_millis(250), async move {
            stream.write_all(reply.as_bytes()).await?;
            tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
        }));
    }

    async fn connection(&self, mut stream: TcpStream, mut peer: SocketAddr) -> Option<()> {
        stream.set_nodelay(true).ok()?;
        #[cfg(target_os = "linux")]
        {
            let millis = i32::try_from(self.timeouts.unread.as_millis()).unwrap_or(i32::MAX);
            let _bounded_by_the_grace_anyway =
                rustix::net::sockopt::set_tcp_user_timeout(&stream, millis.unsigned_abs());
        }
        if self.proxy_protocol {
            peer = self.opening(proxy::read_source(&mut stream)).await?.unwrap_or(peer);
        }
        let tls = self.certificate.borrow().as_ref().map(|it| it.acceptor.clone());
        match tls {
            Some(tls) => {
                Box::pin(async { self.serve(self.opening(tls.accept(stream)).await?, peer).await })
                    .await
            }
            None => self.serve(stream, peer).await,
        }
    }

    /// A step before the first request. It is given up if it is slow or the node stops.
    async fn opening<T>(&self, step: impl Future<Output = std::io::Result<T>>) -> Option<T> {
        let result =
            self.stopping.run_until_cancelled(timeout(self.request_timeout, step)).await?.ok()?;
        result.inspect_err(|error| tracing::debug!(%error, "a connection was dropped")).ok()
    }

    async fn serve(
        &self,
        mut stream: impl AsyncRead + AsyncWrite + Unpin + Send,
        peer: SocketAddr,
    ) -> Option<()> {
        let ended = self.answer_requests(&mut stream, peer).await?;
        if ended.is_err_and(|error| error.is_timeout()) {
            return None;
        }
        self.stopping.run_until_cancelled(Box::pin(vin_support::http::linger(stream))).await
    }

    async fn answer_requests(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send,
        peer: SocketAddr,
    ) -> Option<hyper::Result<()>> {
        let service =
            hyper::service::service_fn(|mut request: hyper::Request<hyper::body::Incoming>| {
                request.extensions_mut().insert(ConnectInfo(peer));
                self.router.clone().oneshot(request)
            });
        let mut connection = pin!(
            http1::Builder::new()
                .timer(TokioTimer::new())
                .header_read_timeout(self.request_timeout)
                .max_header_size(MAX_HEADER_BYTES)
                .serve_connection(TokioIo::new(stream), service)
        );
        // A token of its own, since every poll of a shared one would take the same lock.
        let stopping = self.stopping.child_token();
        if let Some(Ok(ended)) =
            stopping.run_until_cancelled(timeout(CONNECTION_LIFE, connection.as_mut())).await
        {
            return Some(ended);
        }
        connection.as_mut().graceful_shutdown();
        timeout(self.timeouts.grace, connection).await.ok()
    }
}

/// Raises the open-file limit as far as is needed and allowed, and says how many connections fit in it.
fn within_file_limit(wanted: u64) -> usize {
    // Each caller may need a connection to the backend and one to the facilitator.
    const FILES_EACH: u64 = 3;
    const SPARE: u64 = 128;
    let needed = wanted * FILES_EACH + SPARE;
    let Some(files) = vin_support::files::allow_open(needed).filter(|files| *files < needed) else {
        return wanted as usize;
    };
    let fit = (files.saturating_sub(SPARE) / FILES_EACH).max(1);
    tracing::warn!(
        files,
        connections = fit,
        "the open-file limit allows fewer than --max-connections"
    );
    fit as usize
}
