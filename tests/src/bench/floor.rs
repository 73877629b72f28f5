//! The least that a paid generation could cost: its four HTTP exchanges and two signatures, and nothing else.
//!
//! It is bare hyper on one thread. It reads no JSON, checks nothing, logs nothing and stores nothing.

use std::net::{Ipv4Addr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result};
use aws_lc_rs::signature::Ed25519KeyPair;
use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::{Request, Response};
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::sync::oneshot;
use tokio::task::{LocalSet, spawn_local};

use super::doubles::ROUTES;
use super::load::{CALLERS, Call, Client};
use super::measure::{SIGNED_BYTES, thread_cpu_time};

/// About what the node sends to each of [`ROUTES`].
const SENT: [&[u8]; 3] = [&[b' '; 2300], &[b' '; 200], &[b' '; 2300]];

/// The CPU time for each call, in microseconds, of a server that answers every one with `reply`.
pub async fn cost(doubles: SocketAddr, calls: &[Call], reply: Bytes) -> Result<f64> {
    let listener = std::net::TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    listener.set_nonblocking(true)?;
    let (client, (stop, stopped)) = (Client::new(listener.local_addr()?), oneshot::channel::<()>());
    let server = std::thread::spawn(move || -> Result<Duration> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let seller =
            Seller { doubles: Client::new(doubles), key: Ed25519KeyPair::generate()?, reply };
        LocalSet::new().block_on(&runtime, async {
            tokio::select! {
                failed = Rc::new(seller).serve(listener) => failed,
                _ = stopped => Ok(thread_cpu_time()),
            }
        })
    });
    client.send_all(calls, CALLERS).await?;
    drop(stop);
    Ok(server.join().ok().context("the server panicked")??.as_secs_f64() * 1e6 / calls.len() as f64)
}

struct Seller {
    doubles: Client,
    key: Ed25519KeyPair,
    reply: Bytes,
}

impl Seller {
    async fn serve<Never>(self: Rc<Self>, listener: std::net::TcpListener) -> Result<Never> {
        let listener = TcpListener::from_std(listener)?;
        loop {
            let ((stream, _), seller) = (listener.accept().await?, self.clone());
            stream.set_nodelay(true)?;
            let service = hyper::service::service_fn(move |request| seller.clone().sell(request));
            spawn_local(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
        }
    }

    async fn sell(self: Rc<Self>, request: Request<Incoming>) -> Result<Response<Full<Bytes>>> {
        request.into_body().collect().await?;
        for (route, body) in ROUTES.into_iter().zip(SENT) {
            self.doubles.fetch(&Call::new(route, body)).await?;
        }
        for _ in 0..2 {
            std::hint::black_box(self.key.try_sign(&[42; SIGNED_BYTES])?);
        }
        Ok(Response::new(Full::new(self.reply.clone())))
    }
}
