//! A facilitator behind a relay that can replace its replies.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::Router;
use axum::http::{Method, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use serde_json::Value;

use crate::node::{Answer, http};
use crate::served::Served;

/// What becomes of one call.
#[derive(Clone)]
pub enum Relay {
    Pass,
    Replace(u16, Value),
    /// Answers so, and passes the call on this much later.
    ReplaceThenPass(u16, Value, Duration),
    /// Points to the same route under this prefix.
    Redirect(&'static str),
}

type Script = Box<dyn FnMut(&str) -> Relay + Send>;

/// Stops when dropped.
pub struct Shim {
    server: Served,
    script: Arc<Mutex<Script>>,
    settles: Arc<AtomicUsize>,
}

impl Shim {
    pub fn before(facilitator: &str) -> Self {
        let script: Arc<Mutex<Script>> = Arc::new(Mutex::new(Box::new(|_| Relay::Pass)));
        let settles = Arc::new(AtomicUsize::new(0));
        let (facilitator, decide, count) =
            (facilitator.to_owned(), script.clone(), settles.clone());
        let relay = async move |method: Method, uri: Uri, body: Bytes| {
            count.fetch_add((uri.path() == "/settle").into(), SeqCst);
            let call = http().request(method, format!("{facilitator}{uri}")).body(body);
            let call = call.header("content-type", "application/json");
            let decided = (decide.lock().expect("no script has panicked"))(uri.path());
            act(decided, &uri, call).await
        };
        Self { server: Served::start(Router::new().fallback(relay)), script, settles }
    }

    /// Decides each call by its route.
    pub fn script(&self, script: impl FnMut(&str) -> Relay + Send + 'static) {
        *self.script.lock().expect("no script has panicked") = Box::new(script);
    }

    /// Treats every call of one route so, and passes the others on.
    pub fn on(&self, route: &'static str, relay: Relay) {
        self.script(move |asked| if asked == route { relay.clone() } else { Relay::Pass });
    }

    /// How often `/settle` has been called.
    pub fn settles(&self) -> usize {
        self.settles.load(SeqCst)
    }

    /// The flags of a node that sells through it for 0.001 USDC, without `--rpc-url`.
    pub fn node_flags(&self) -> Vec<String> {
        super::node_flags(&self.url()).map(str::to_owned).into()
    }

    pub fn url(&self) -> String {
        self.server.url()
    }
}

async fn act(relay: Relay, uri: &Uri, call: reqwest::RequestBuilder) -> Response {
    let reply = |status, body: Value| {
        (StatusCode::from_u16(status).expect("a status"), axum::Json(body)).into_response()
    };
    match relay {
        Relay::Pass => {
            let answer = Answer::to(call).await;
            reply(answer.status, answer.json)
        }
        Relay::Replace(status, body) => reply(status, body),
        Relay::ReplaceThenPass(status, body, delay) => {
            tokio::spawn(async move {
                tokio::time::sleep(delay).await;
                call.send().await
            });
            reply(status, body)
        }
        Relay::Redirect(prefix) => {
            axum::response::Redirect::permanent(&format!("{prefix}{uri}")).into_response()
        }
    }
}
