//! The load generator: HTTP/1.1 with keep-alive, on the calling thread.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use axum::http::header::{CONTENT_TYPE, HOST};
use axum::http::{HeaderMap, Request, Response};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use http_body_util::{BodyExt, Full};
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

use super::measure::cpu_time_with_workers;

/// How many calls a closed loop keeps in flight.
pub const CALLERS: usize = 64;
/// No call of the benchmark may take longer.
pub const PATIENCE: Duration = Duration::from_secs(90);

/// A POST of JSON.
#[derive(Clone)]
pub struct Call {
    pub route: &'static str,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Call {
    pub fn new(route: &'static str, body: impl Into<Bytes>) -> Self {
        Self { route, headers: HeaderMap::new(), body: body.into() }
    }
}

/// A server's process and where it listens.
#[derive(Clone, Copy)]
pub struct Server {
    pub address: SocketAddr,
    pub pid: u32,
}

/// What a load cost.
pub struct Run {
    /// From a closed loop, in the order of the calls.
    pub replies: Vec<Bytes>,
    pub per_second: f64,
    /// The CPU time of the server and its workers for each call, in microseconds.
    pub cpu_micros: f64,
}

impl Server {
    pub fn at(url: &str, pid: u32) -> Result<Self> {
        Ok(Self { address: url.split('/').nth(2).context("a URL without a host")?.parse()?, pid })
    }

    /// Sends the calls as fast as they are answered, [`CALLERS`] at a time. Every status must be 200.
    pub async fn saturate(self, calls: &[Call]) -> Result<Run> {
        self.closed_loop(calls, CALLERS).await
    }

    /// As [`Server::saturate`], with this many callers.
    pub async fn closed_loop(self, calls: &[Call], callers: usize) -> Result<Run> {
        let client = Client::new(self.address);
        self.measure(client.send_all(calls, callers)).await
    }

    /// Sends the calls on a fixed schedule. Every status must be 200.
    pub async fn steadily(self, calls: &[Call], per_second: usize) -> Result<Run> {
        let client = Client::new(self.address);
        let timed = at_rate(per_second as f64, calls, async |call| client.fetch(call).await);
        self.measure(async { Ok(timed.await?.into_iter().map(|(_, reply)| reply).collect()) }).await
    }

    async fn measure(self, load: impl Future<Output = Result<Vec<Bytes>>>) -> Result<Run> {
        let cpu_before = cpu_time_with_workers(self.pid)?;
        let started = Instant::now();
        let replies = load.await?;
        let took = started.elapsed();
        let cpu = cpu_time_with_workers(self.pid)? - cpu_before;
        let count = replies.len() as f64;
        Ok(Run {
            replies,
            per_second: count / took.as_secs_f64(),
            cpu_micros: cpu.as_secs_f64() * 1e6 / count,
        })
    }
}

/// Connections to one server, opened as they are needed.
pub struct Client {
    address: SocketAddr,
    host: String,
    idle: RefCell<Vec<SendRequest<Full<Bytes>>>>,
}

impl Client {
    pub fn new(address: SocketAddr) -> Self {
        Self { address, host: address.to_string(), idle: RefCell::default() }
    }

    pub async fn send(&self, call: &Call) -> Result<Response<Bytes>> {
        self.send_watching(call, |_| ()).await
    }

    /// The body of a reply that must be a 200.
    pub async fn fetch(&self, call: &Call) -> Result<Bytes> {
        self.fetch_watching(call, |_| ()).await
    }

    /// As [`Client::fetch`], and shows `watch` each piece of the body as it arrives.
    pub async fn fetch_watching(&self, call: &Call, watch: impl FnMut(&Bytes)) -> Result<Bytes> {
        let reply = self.send_watching(call, watch).await?;
        ensure!(
            reply.status() == 200,
            "{} answered {}: {:?}",
            call.route,
            reply.status(),
            reply.body()
        );
        Ok(reply.into_body())
    }

    /// The bodies of the replies, in the order of the calls. Unless all are 200, the error counts each status.
    pub async fn send_all(&self, calls: &[Call], at_once: usize) -> Result<Vec<Bytes>> {
        let numbered = async |(index, call)| self.send(call).await.map(|reply| (index, reply));
        let sent = stream::iter(calls.iter().enumerate()).map(numbered).buffer_unordered(at_once);
        let replies: BTreeMap<usize, Response<Bytes>> = sent
            .try_fold(BTreeMap::new(), async |mut all, (index, reply)| {
                all.insert(index, reply);
                Ok(all)
            })
            .await?;
        let mut statuses = BTreeMap::<u16, usize>::new();
        replies
            .values()
            .for_each(|reply| *statuses.entry(reply.status().as_u16()).or_default() += 1);
        let refusal = replies.values().find(|reply| reply.status() != 200);
        ensure!(
            refusal.is_none(),
            "the statuses were {statuses:?}; the first refusal: {refusal:?}"
        );
        Ok(replies.into_values().map(Response::into_body).collect())
    }

    async fn send_watching(
        &self,
        call: &Call,
        watch: impl FnMut(&Bytes),
    ) -> Result<Response<Bytes>> {
        let exchange = self.exchange(call, watch);
        tokio::time::timeout(PATIENCE, exchange).await.context("a call got no answer")?
    }

    async fn exchange(
        &self,
        call: &Call,
        mut watch: impl FnMut(&Bytes),
    ) -> Result<Response<Bytes>> {
        let idle = self.idle.borrow_mut().pop().filter(|connection| !connection.is_closed());
        let mut connection = match idle {
            Some(connection) => connection,
            None => self.connect().await?,
        };
        let request = Request::post(call.route)
            .header(HOST, &self.host)
            .header(CONTENT_TYPE, "application/json");
        let mut request = request.body(Full::new(call.body.clone()))?;
        request.headers_mut().extend(call.headers.clone());
        connection.ready().await?;
        let (head, body) = connection.send_request(request).await?.into_parts();
        let body = body.map_frame(|frame| {
            frame.data_ref().into_iter().for_each(&mut watch);
            frame
        });
        let body = body.collect().await?.to_bytes();
        self.idle.borrow_mut().push(connection);
        Ok(Response::from_parts(head, body))
    }

    async fn connect(&self) -> Result<SendRequest<Full<Bytes>>> {
        let stream = TcpStream::connect(self.address).await?;
        stream.set_nodelay(true)?;
        let (sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        Ok(sender)
    }
}

/// An open loop: starts one step for each item on a fixed schedule, however many are still running.
///
/// It returns each step's result with the time from when the step was due, so a stall counts against all that it delays.
pub async fn at_rate<I, T>(
    per_second: f64,
    items: &[I],
    step: impl AsyncFn(&I) -> Result<T>,
) -> Result<Vec<(Duration, T)>> {
    let (count, (tick, ticks)) = (items.len(), futures::channel::mpsc::unbounded());
    // A thread keeps the schedule, since tokio's timers round to a millisecond.
    std::thread::spawn(move || {
        let started = Instant::now();
        (0..count).map(|n| started + Duration::from_secs_f64(n as f64 / per_second)).try_for_each(
            |due| {
                std::thread::sleep(due.saturating_duration_since(Instant::now()));
                tick.unbounded_send(due)
            },
        )
    });
    let timed =
        async |(due, item): (Instant, _)| step(item).await.map(|result| (due.elapsed(), result));
    ticks.zip(stream::iter(items)).map(timed).buffer_unordered(usize::MAX).try_collect().await
}
