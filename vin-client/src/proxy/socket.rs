//! A client's socket, which tells when it has taken a whole answer.

use std::io;
use std::pin::Pin;
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

/// What to do once all that a connection has been given is written. If it breaks first, nothing is done.
#[derive(Clone, Default)]
pub(super) struct AfterFlush(Arc<Mutex<Option<Action>>>);

type Action = Box<dyn FnOnce() + Send>;

pub(super) struct Socket {
    pub(super) stream: TcpStream,
    pub(super) after_flush: AfterFlush,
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
