//! A router on a free loopback port, on a thread of its own so that a test may block.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::mpsc;
use std::thread::JoinHandle;

use axum::Router;
use axum::serve::ListenerExt;
use tokio::sync::oneshot;

/// Stops, and closes its connections, when dropped.
pub struct Served {
    address: SocketAddr,
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

impl Served {
    pub fn start(router: Router) -> Self {
        let ((stop, stopped), (tell, told)) = (oneshot::channel(), mpsc::channel());
        let serve = async move {
            let socket = tokio::net::TcpSocket::new_v4()?;
            socket.bind((Ipv4Addr::LOCALHOST, 0).into())?;
            let listener = socket.listen(4096)?;
            tell.send(listener.local_addr()?)?;
            tokio::spawn(
                axum::serve(listener.tap_io(|stream| drop(stream.set_nodelay(true))), router)
                    .into_future(),
            );
            anyhow::Ok(stopped.await)
        };
        let thread = std::thread::spawn(|| {
            let runtime = tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()
                .expect("a runtime");
            let _dropped = runtime.block_on(serve).expect("a loopback port");
        });
        Self { address: told.recv().expect("the server starts"), running: Some((stop, thread)) }
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Without a final slash.
    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }
}

impl Drop for Served {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            drop(thread.join());
        }
    }
}
