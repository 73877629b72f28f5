//! A server on this machine, for parsers that read only from HTTP.

use std::collections::VecDeque;
use std::sync::{LazyLock, Mutex, PoisonError};

use axum::Router;
use axum::body::Bytes;
use axum::http::StatusCode;
use tokio::net::TcpListener;
use tokio::runtime::{Builder, Runtime};

static REPLIES: Mutex<VecDeque<Vec<u8>>> = Mutex::new(VecDeque::new());
pub(crate) static RUNTIME: LazyLock<Runtime> =
    LazyLock::new(|| Builder::new_current_thread().enable_all().build().unwrap());

/// The server's root, without a final slash.
pub(crate) static URL: LazyLock<String> = LazyLock::new(|| {
    let listener = RUNTIME.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let next = async |_: Bytes| REPLIES.lock().unwrap().pop_front().ok_or(StatusCode::NOT_FOUND);
    RUNTIME.spawn(axum::serve(listener, Router::new().fallback(next)).into_future());
    url
});

/// Runs `calls` while the server gives these replies in turn, and then 404.
pub(crate) fn answering<T>(
    replies: impl IntoIterator<Item = Vec<u8>>,
    calls: impl Future<Output = T>,
) -> T {
    static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
    let _held = ONE_AT_A_TIME.lock().unwrap_or_else(PoisonError::into_inner);
    *REPLIES.lock().unwrap() = replies.into_iter().collect();
    RUNTIME.block_on(calls)
}
