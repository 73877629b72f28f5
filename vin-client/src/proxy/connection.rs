//! Accepting and serving clients' connections.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};

use super::context::Proxy;
use super::log::warn;
use super::routes;
use super::socket::{AfterFlush, Socket};

/// For a request's headers, and so also for a connection that is idle.
const IDLE_TIME: Duration = Duration::from_secs(600);
const PAUSE_AFTER_ERROR: Duration = Duration::from_secs(1);

pub(super) async fn accept(listener: TcpListener, proxy: Arc<Proxy>) {
    loop {
        match listener.accept().await {
            Ok((stream, _)) => drop(tokio::spawn(serve(stream, proxy.clone()))),
            Err(error) => {
                warn(format_args!("cannot accept a connection: {error}"));
                tokio::time::sleep(PAUSE_AFTER_ERROR).await;
            }
        }
    }
}

async fn serve(stream: TcpStream, proxy: Arc<Proxy>) {
    let _only_slower_without = stream.set_nodelay(true);
    let after_flush = AfterFlush::default();
    let mut socket = Socket { stream, after_flush: after_flush.clone() };
    let service = service_fn(move |request| {
        let (proxy, after_flush) = (proxy.clone(), after_flush.clone());
        async move { Ok::<_, Infallible>(routes::respond(proxy, request, after_flush).await) }
    });
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(IDLE_TIME);
    let _clients_hang_up = http.serve_connection(TokioIo::new(&mut socket), service).await;
    vin_support::http::linger(socket.stream).await;
}
