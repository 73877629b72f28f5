//! Clients' connections, and the moment at which one has taken a whole answer.

use std::convert::Infallible;
use std::io;
use std::pin::Pin;
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};

use super::{Proxy, routes, warn};

/// For a request's headers, and so also for a connection that is idle.
const IDLE_TIME: Duration = Duration::from_secs(600);
const PAUSE_AFTER_ERROR: Duration = Duration::from_secs(1);

/// What to do once all that a connection has been given is written. If it breaks first, nothing is done.
#[derive(Clone, Default)]
pub(super) struct AfterFlush(Arc<Mutex<Option<Action>>>);

type Action = Box<dyn FnOnce() + Send>;

struct Socket {
    stream: TcpStream,
    after_flush: AfterFlush,
}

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

impl AfterFlush {
    pub(super) fn set(&self, action: impl FnOnce() + Send + 'static) {
        self.replace(Some(Box::new(action)));
    }

    fn replace(&self, action: Option<Action>) -> Option<Action> {
        std::mem::replace(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner), action)
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buf)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, buf)
    }

    /// hyper calls this once its own buffer is empty.
    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut self.stream).poll_flush(cx))?;
        if let Some(action) = self.after_flush.replace(None) {
            action();
        }
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
