//! A signed answer in a dialect's shape, with its bundle inside.

use std::sync::Arc;

use axum::http::HeaderMap;
use axum::http::header::{CACHE_CONTROL, CONTENT_TYPE};
use axum::response::{AppendHeaders, IntoResponse, Response};
use vin_chat::{Answer, Conversation, Delivery, Dialect, Head, Writer};
use vin_core::ActionRequest;

use super::intake::BodyPermits;
use crate::error::ApiError;
use crate::issuer::Issued;
use crate::node::Node;
use crate::pipeline::Reply;
use crate::tee::Tee;

pub(super) const EVENT_STREAM: &str = "text/event-stream";

/// How a caller wants its answer.
pub(super) struct Rendering {
    pub(super) dialect: Dialect,
    pub(super) delivery: Delivery,
    pub(super) request: Arc<ActionRequest>,
    pub(super) omits_request: bool,
    /// Where the attestation report comes from, if it is wanted.
    pub(super) tee: Option<Arc<Tee>>,
    pub(super) _room: BodyPermits,
}

pub(super) fn is_omitted(headers: &HeaderMap, header: &str) -> bool {
    headers.get(header).is_some_and(|value| value == "omit")
}

pub(super) fn report_source(node: &Node, headers: &HeaderMap) -> Option<Arc<Tee>> {
    node.issuer.tee.clone().filter(|_| !is_omitted(headers, "vin-attestation"))
}

impl Rendering {
    pub(super) async fn whole(mut self, mut reply: Reply) -> Result<Response, ApiError> {
        let paid = AppendHeaders(reply.payment_response.take());
        let issued = reply.into_issued(self.tee.as_deref()).await?;
        // A stored reply answers the first try, whose id was another.
        if issued.receipt.request_id() != self.request.request_id() {
            let request =
                Arc::unwrap_or_clone(self.request).with("request_id", issued.receipt.request_id());
            self.request = Arc::new(request.map_err(ApiError::generation_failed)?);
        }
        let mut body = Vec::with_capacity(self.size_hint(&issued));
        let Self { dialect, delivery, request, .. } = &self;
        vin_chat::whole_reply(
            *dialect,
            request,
            *delivery,
            &answer(&issued),
            |out| issued.write(self.shown_request(), out),
            &mut body,
        );
        let kind = if delivery.is_streamed { EVENT_STREAM } else { "application/json" };
        Ok(([(CONTENT_TYPE, kind), (CACHE_CONTROL, "no-store")], paid, body).into_response())
    }

    pub(super) fn writer(&self, head: Head) -> Writer {
        Writer::new(self.dialect, &self.request, self.delivery, head)
    }

    /// Appends the last events of a live stream.
    pub(super) fn end(&self, writer: Writer, issued: &Issued, out: &mut Vec<u8>) {
        out.reserve(self.size_hint(issued));
        writer.end(&answer(issued), |out| issued.write(self.shown_request(), out), out);
    }

    fn shown_request(&self) -> Option<&ActionRequest> {
        (!self.omits_request).then_some(&self.request)
    }

    fn size_hint(&self, issued: &Issued) -> usize {
        let request = if self.omits_request {
            0
        } else {
            Conversation::of(self.request.inputs()).size_hint()
        };
        2048 + request + 3 * issued.output.text.len()
    }
}

/// It is read from what was signed, so a reply cannot show anything else.
fn answer(issued: &Issued) -> Answer {
    Answer::read(&issued.output, &issued.receipt, &issued.proof_bundle)
}
