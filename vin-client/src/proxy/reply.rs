//! An active call's steps as one client's response.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, stream};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::StatusCode;
use hyper::body::Frame;
use hyper::header::{
    CACHE_CONTROL, CONTENT_LENGTH, CONTENT_TYPE, HeaderValue, RETRY_AFTER, WWW_AUTHENTICATE,
};
use serde_json::Value;
use tokio::time::{timeout, timeout_at};
use vin_chat::{Dialect, Head, KEEP_ALIVE, Writer};
use vin_core::Nonce;

use super::active::{Answered, Listener, Step};
use super::call::Call;
use super::context::Proxy;
use super::failure::CallFailure;
use super::socket::AfterFlush;

pub(super) type Response = hyper::Response<UnsyncBoxBody<Bytes, Infallible>>;

const JSON: &str = "application/json";
/// A stream's status waits so long for the first words, so that a refusal keeps its own. It runs
/// from the call's start, so a retry does not wait again.
const STATUS_WAIT: Duration = Duration::from_secs(3);
/// Some agents hang up after 10 s of silence.
const HEARTBEAT: Duration = Duration::from_secs(3);

pub(super) struct Reply {
    proxy: Arc<Proxy>,
    call: Arc<Call>,
    listener: Listener,
    after_flush: AfterFlush,
    /// Made with the first words.
    writer: Option<Writer>,
}

/// The bytes that are due, and what follows them.
struct Frames {
    bytes: Option<Vec<u8>>,
    next: Next,
    reply: Reply,
}

enum Next {
    More,
    Delivered(Arc<Answered>),
    Nothing,
}

impl Reply {
    pub(super) fn new(
        proxy: Arc<Proxy>,
        call: Arc<Call>,
        listener: Listener,
        after_flush: AfterFlush,
    ) -> Self {
        Self { proxy, call, listener, after_flush, writer: None }
    }

    pub(super) async fn begin(mut self) -> Result<Response, CallFailure> {
        let is_streamed = self.call.delivery.is_streamed;
        let first = match is_streamed {
            true => timeout_at(self.listener.active.began + STATUS_WAIT, self.listener.next(true))
                .await
                .ok(),
            false => Some(self.listener.next(false).await),
        };
        if let Some(Step::Failed(failure)) = first {
            return Err(failure);
        }
        let (bytes, next) = self.render(first);
        let length = (!is_streamed).then(|| (CONTENT_LENGTH, bytes.len().into()));
        let frames = Box::new(Frames { bytes: Some(bytes), next, reply: self });
        let frames = stream::unfold(Some(frames), async |frames| Some(frames?.next().await));
        let body = StreamBody::new(frames.map(|bytes| Ok(Frame::data(Bytes::from(bytes)))));
        let mut response =
            response(if is_streamed { "text/event-stream" } else { JSON }, body.boxed_unsync());
        response.headers_mut().extend::<Option<(_, HeaderValue)>>(length);
        Ok(response)
    }

    /// Without a step, it is time for a heartbeat.
    fn render(&mut self, step: Option<Step>) -> (Vec<u8>, Next) {
        let Call { dialect, delivery, request, .. } = &*self.call;
        let new_writer = |head| Writer::new(*dialect, request, *delivery, head);
        let mut out = Vec::new();
        let next = match step {
            None => {
                out.extend_from_slice(KEEP_ALIVE);
                Next::More
            }
            Some(Step::Written(head, deltas)) => {
                let writer = self.writer.get_or_insert_with(|| new_writer(head));
                deltas.iter().for_each(|delta| writer.delta(delta, &mut out));
                Next::More
            }
            Some(Step::Answered(answered, rest)) => {
                let Answered { bundle, answer, .. } = &*answered;
                let with_bundle = |out: &mut Vec<u8>| drop(serde_json::to_writer(out, bundle));
                match self.writer.take() {
                    Some(mut writer) => {
                        rest.iter().for_each(|delta| writer.delta(delta, &mut out));
                        writer.end(answer, with_bundle, &mut out);
                    }
                    None => vin_chat::whole_reply(
                        *dialect,
                        request,
                        *delivery,
                        answer,
                        with_bundle,
                        &mut out,
                    ),
                }
                Next::Delivered(answered)
            }
            Some(Step::Failed(failure)) => {
                let model = self.call.model().unwrap_or_default().to_owned();
                let unsigned =
                    Head { nonce: Nonce::from_bytes([0; 16]), created: vin_support::now(), model };
                self.writer
                    .take()
                    .unwrap_or_else(|| new_writer(unsigned))
                    .fail(failure.reply(), &mut out);
                Next::Nothing
            }
        };
        (out, next)
    }
}

impl Frames {
    /// The next bytes, and the rest unless they are the last.
    async fn next(mut self: Box<Self>) -> (Vec<u8>, Option<Box<Self>>) {
        let mut bytes = self.bytes.take().unwrap_or_default();
        while bytes.is_empty() {
            let step = timeout(HEARTBEAT, self.reply.listener.next(true)).await.ok();
            (bytes, self.next) = self.reply.render(step);
        }
        match self.next {
            Next::More => return (bytes, Some(self)),
            Next::Delivered(answered) => {
                let Reply { proxy, listener, after_flush, .. } = self.reply;
                after_flush.set(move || {
                    proxy.note_delivery(&listener.active, &answered);
                    drop(listener);
                });
            }
            Next::Nothing => {}
        }
        (bytes, None)
    }
}

pub(super) fn refusal(dialect: Dialect, failure: &CallFailure) -> Response {
    let mut response =
        json(failure.status, Value::from(dialect.error(failure.reply())).to_string().into_bytes());
    let header = match failure.status {
        401 => Some((WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"))),
        503 => Some((RETRY_AFTER, HeaderValue::from_static("2"))),
        _ => None,
    };
    response.headers_mut().extend(header);
    response
}

pub(super) fn json(status: u16, body: Vec<u8>) -> Response {
    let mut response = response(JSON, Full::new(Bytes::from(body)).boxed_unsync());
    *response.status_mut() = StatusCode::from_u16(status).unwrap_or(StatusCode::BAD_GATEWAY);
    response
}

fn response(kind: &'static str, body: UnsyncBoxBody<Bytes, Infallible>) -> Response {
    let mut response = Response::new(body);
    let headers = [(CONTENT_TYPE, kind), (CACHE_CONTROL, "no-store")];
    response
        .headers_mut()
        .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}
