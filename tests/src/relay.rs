//! Something between a buyer and a node, which can change what the node answered.

use std::sync::Arc;

use crate::node::{Answer, Node, http};
use crate::served::Served;
use axum::Router;
use axum::http::{HeaderMap, Method, StatusCode, Uri};
use bytes::Bytes;

pub fn before(node: &Node, change: impl Fn(&mut Answer) + Send + Sync + 'static) -> Served {
    let (url, change) = (node.url.clone(), Arc::new(change));
    let relay = async move |method: Method, uri: Uri, headers: HeaderMap, body: Bytes| {
        let call = http().request(method, format!("{url}{uri}")).headers(headers).body(body);
        let mut answer = Answer::to(call).await;
        let before = answer.json.clone();
        change(&mut answer);
        let text = if answer.json == before { answer.text } else { answer.json.to_string() };
        answer.headers.remove("content-length");
        answer.headers.remove("transfer-encoding");
        (StatusCode::from_u16(answer.status).unwrap(), answer.headers, text)
    };
    Served::start(Router::new().fallback(relay))
}
