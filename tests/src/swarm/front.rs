//! A dishonest operator's front for a real node: it notes each call, and may answer in its place.

use std::sync::{Arc, Mutex};

use axum::Router;
use axum::body::Bytes;
use axum::http::{HeaderMap, Method, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use serde_json::Value;

use super::solver::{question, solve};
use crate::node::{Answer, Node, http};
use crate::served::Served;

/// One `POST /v1/generate`.
#[derive(Clone, Debug)]
pub struct Call {
    pub body: Value,
    /// Absent from a probe and from a stand-in.
    pub question: Option<String>,
    pub is_paid: bool,
}

/// What to do with a call.
pub enum Move {
    Forward,
    Answer(Response),
    /// Lets the node serve it, and answers something else.
    Withhold(Box<dyn FnOnce() -> Response + Send>),
    Stall,
}

pub struct Front {
    server: Served,
    calls: Arc<Mutex<Vec<Call>>>,
}

impl Front {
    pub fn before(node: &Node, script: impl Fn(&Call) -> Move + Send + Sync + 'static) -> Self {
        let calls = Arc::<Mutex<Vec<Call>>>::default();
        let shared = Arc::new((node.url.clone(), script, calls.clone()));
        let handle = async move |method: Method, uri: Uri, headers: HeaderMap, body: Bytes| {
            let (url, script, calls) = &*shared;
            let mut chosen = Move::Forward;
            if method == Method::POST {
                let call = Call::of(&headers, &body);
                chosen = script(&call);
                calls.lock().unwrap().push(call);
            }
            let forward = http().request(method, format!("{url}{uri}")).headers(headers).body(body);
            match chosen {
                Move::Forward => {
                    let mut answer = Answer::to(forward).await;
                    answer.headers.remove("transfer-encoding");
                    let status = StatusCode::from_u16(answer.status).unwrap();
                    (status, answer.headers, answer.text).into_response()
                }
                Move::Answer(response) => response,
                Move::Withhold(instead) => {
                    assert_eq!(Answer::to(forward).await.status, 200);
                    instead()
                }
                Move::Stall => std::future::pending().await,
            }
        };
        Self { server: Served::start(Router::new().fallback(handle)), calls }
    }

    pub fn url(&self) -> String {
        self.server.url()
    }

    pub fn calls(&self) -> Vec<Call> {
        self.calls.lock().unwrap().clone()
    }
}

impl Call {
    fn of(headers: &HeaderMap, body: &[u8]) -> Self {
        let body: Value = serde_json::from_slice(body).unwrap();
        let question = question(&body).filter(|text| solve(text).is_some()).map(str::to_owned);
        let is_paid = ["payment-signature", "x-payment"].iter().any(|it| headers.contains_key(*it));
        Self { body, question, is_paid }
    }
}
