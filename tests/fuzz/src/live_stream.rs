//! A node's stream, as a buyer reads it while it is written.

// Links to vin-client's source, which reads a stream only within a purchase.
#[allow(dead_code)]
mod answer;
#[allow(dead_code)]
mod error;
#[allow(dead_code)]
mod incoming;
#[allow(dead_code)]
mod live;

use std::convert::Infallible;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::StreamBody;
use hyper::body::Frame;
use serde_json::json;

use self::answer::Answer;
use self::error::TransportError;
use self::incoming::Incoming;
use self::live::Piece;
use crate::assert_printable;
use crate::loopback::RUNTIME;

const LIMIT: usize = 400;

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let id = format!("chatcmpl-{}", vin_core::Nonce::from_bytes([1; 16]));
    let choice = json!({"delta": {"content": "é", "reasoning_content": "r"}});
    let first = json!({"id": id, "created": 1, "model": "m", "choices": [choice]});
    let error = json!({"type": "payment_required", "code": "c", "message": "m", "param": "p"});
    let stream = |last| format!("data: {first}\n\n: keep-alive\r\n\r\ndata: {last}\n\n").into();
    [json!({"x_vin": {"output": {}}}), json!({"error": error})].map(stream).into()
}

/// Every split gives one result. The names come first and once, what is shown stays within the
/// limit, and a refusal is safe to print.
pub(crate) fn run(input: &[u8]) -> bool {
    let whole = follow(input, input.len().max(1));
    assert_eq!(follow(input, 1 + input.len() % 7), whole, "the split changes the answer");
    whole.1.is_ok()
}

fn follow(input: &[u8], size: usize) -> (String, Result<String, TransportError>) {
    let frame = |piece| Ok::<_, Infallible>(Frame::data(Bytes::copy_from_slice(piece)));
    let frames = futures::stream::iter(Vec::from_iter(input.chunks(size).map(frame)));
    let response = hyper::Response::new(reqwest::Body::wrap(StreamBody::new(frames)));
    let incoming = Incoming::new(response.into(), None, LIMIT).unwrap();
    let mut shown = String::new();
    let mut is_first = true;
    let show = |piece: Piece<'_>| {
        match piece {
            Piece::Head(_) => assert!(is_first, "the names come late"),
            Piece::Text(text) | Piece::Reasoning(text) => shown += text,
        }
        is_first = false;
    };
    let answer = RUNTIME.block_on(live::follow(incoming, Duration::from_secs(60), show));
    assert!(shown.len() <= LIMIT);
    match &answer {
        Ok(Answer::Refused(refusal) | Answer::Later { refusal, .. }) => {
            assert_printable(&refusal.to_string());
            refusal.param.iter().for_each(|param| assert_printable(param));
        }
        Ok(Answer::PaymentRequired(_)) => panic!("a stream asks for another payment"),
        Ok(Answer::Reply(_)) => {}
        Err(error) => assert_printable(&error.to_string()),
    }
    (shown, answer.map(|answer| format!("{answer:?}")))
}
