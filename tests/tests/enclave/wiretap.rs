//! A party between buyer and node, which records every byte and can change any.

use std::sync::{Arc, Mutex};

use axum::Router;
use axum::http::{HeaderMap, Method, StatusCode, Uri};
use bytes::Bytes;
use serde_json::Value;
use vin_tests::node::http;
use vin_tests::served::Served;

#[derive(Clone)]
pub struct Call {
    /// The node that it is passed on to.
    pub node: String,
    pub method: Method,
    /// With its query.
    pub route: String,
    pub headers: HeaderMap,
    pub body: Bytes,
}

#[derive(Clone)]
pub struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Bytes,
}

type ChangeCall = Box<dyn FnMut(&mut Call) + Send>;
type ChangeReply = Box<dyn FnMut(&Call, &mut Reply) + Send>;

#[derive(Default)]
struct State {
    change_call: Option<ChangeCall>,
    change_reply: Option<ChangeReply>,
    /// As the buyer and the node sent them.
    seen: Vec<(Call, Reply)>,
}

pub struct Wiretap {
    pub url: String,
    state: Arc<Mutex<State>>,
    _served: Served,
}

impl Call {
    pub fn is_paid(&self) -> bool {
        self.headers.contains_key("payment-signature")
    }

    pub fn is_for_report(&self) -> bool {
        self.route.starts_with("/v1/attestation")
    }
}

impl Reply {
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap()
    }

    /// Replaces it with one that is not encrypted.
    pub fn forge(&mut self, status: u16, body: &Value) {
        self.status = StatusCode::from_u16(status).unwrap();
        self.headers.remove(vin_ehbp::RESPONSE_NONCE);
        self.body = body.to_string().into();
    }
}

impl Wiretap {
    pub fn before(node: &str) -> Self {
        let state = Arc::new(Mutex::new(State::default()));
        let (node, shared) = (node.to_owned(), state.clone());
        let relay = async move |method, uri: Uri, headers, body| {
            let sent = Call { node, method, route: uri.to_string(), headers, body };
            let mut call = sent.clone();
            shared.lock().unwrap().change_call.iter_mut().for_each(|change| change(&mut call));
            let mut reply = pass_on(call).await;
            let mut state = shared.lock().unwrap();
            state.seen.push((sent.clone(), reply.clone()));
            state.change_reply.iter_mut().for_each(|change| change(&sent, &mut reply));
            (reply.status, reply.headers, reply.body)
        };
        let served = Served::start(Router::new().fallback(relay));
        Self { url: served.url(), state, _served: served }
    }

    pub fn change_calls(&self, change: impl FnMut(&mut Call) + Send + 'static) {
        self.state.lock().unwrap().change_call = Some(Box::new(change));
    }

    pub fn change_replies(&self, change: impl FnMut(&Call, &mut Reply) + Send + 'static) {
        self.state.lock().unwrap().change_reply = Some(Box::new(change));
    }

    pub fn seen(&self) -> Vec<(Call, Reply)> {
        self.state.lock().unwrap().seen.clone()
    }

    /// The calls that carried a prompt or a payment.
    pub fn orders(&self) -> Vec<(Call, Reply)> {
        let mut seen = self.seen();
        seen.retain(|(call, _)| !call.body.is_empty() || call.is_paid());
        seen
    }

    /// Whether a route, a header or a body has held this word, plainly or in a base64 header.
    pub fn has_seen(&self, word: &str) -> bool {
        use base64::prelude::{BASE64_STANDARD, Engine};
        let holds = |bytes: &[u8]| String::from_utf8_lossy(bytes).contains(word);
        self.seen().iter().any(|(call, reply)| {
            let mut headers = call.headers.values().chain(reply.headers.values());
            [call.route.as_bytes(), &call.body, &reply.body].into_iter().any(holds)
                || headers.any(|value| {
                    holds(value.as_bytes())
                        || BASE64_STANDARD.decode(value).is_ok_and(|it| holds(&it))
                })
        })
    }
}

pub async fn pass_on(Call { node, method, route, mut headers, body }: Call) -> Reply {
    headers.remove("content-length");
    let sent = http().request(method, node + &route).headers(headers).body(body).send().await;
    let Ok(response) = sent else {
        return Reply {
            status: StatusCode::BAD_GATEWAY,
            headers: HeaderMap::new(),
            body: Bytes::new(),
        };
    };
    let (status, mut headers) = (response.status(), response.headers().clone());
    headers.remove("content-length");
    headers.remove("transfer-encoding");
    Reply { status, headers, body: response.bytes().await.unwrap() }
}
