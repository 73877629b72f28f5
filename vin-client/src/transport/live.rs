//! A node's answer while it is written. Nothing is verified until the stream has ended.

use std::num::NonZeroUsize;
use std::time::Duration;

use bytes::Bytes;
use reqwest::StatusCode;
use reqwest::header::CONTENT_TYPE;
use serde_json::Value;
use sse_core::{SseDecoder, SseEvent};
use vin_chat::Head;
use vin_core::Bundle;
use vin_support::text::excerpt;

use super::answer::{Answer, Refusal, param};
use super::error::TransportError;
use super::incoming::Incoming;

pub(super) const EVENT_STREAM: &str = "text/event-stream";
const DRAIN_TIME: Duration = Duration::from_millis(50);

/// A piece of a stream.
#[derive(Clone, Copy)]
pub(crate) enum Piece<'a> {
    /// Its names, which come first.
    Head(&'a Head),
    Text(&'a str),
    Reasoning(&'a str),
}

pub(super) fn is_stream(Incoming { response, .. }: &Incoming) -> bool {
    let kind = response.headers().get(CONTENT_TYPE).map(|kind| kind.as_bytes());
    response.status() == StatusCode::OK
        && kind.is_some_and(|kind| kind.starts_with(EVENT_STREAM.as_bytes()))
}

/// Shows each piece, and gives the reply that the last event carries.
///
/// `patience` bounds each silence, and the reply's limit each event and the whole text.
pub(super) async fn follow(
    mut incoming: Incoming,
    patience: Duration,
    show: impl FnMut(Piece<'_>),
) -> Result<Answer, TransportError> {
    let answer = read_events(&mut incoming, patience, show).await?;
    // A connection is kept only once its stream has ended.
    let rest = async { while let Ok(Some(_)) = incoming.chunk().await {} };
    let _ended_or_not = tokio::time::timeout(DRAIN_TIME, rest).await;
    Ok(answer)
}

async fn read_events(
    incoming: &mut Incoming,
    patience: Duration,
    mut show: impl FnMut(Piece<'_>),
) -> Result<Answer, TransportError> {
    let limit = incoming.limit;
    let mut decoder = SseDecoder::with_limit(NonZeroUsize::MIN.saturating_add(limit));
    let mut shown = 0_usize;
    let mut is_first = true;
    loop {
        let next = tokio::time::timeout(patience, incoming.chunk()).await;
        let next = next.map_err(|_| TransportError::TimedOut)??;
        let mut bytes: Bytes =
            next.ok_or_else(|| broken("the stream ended without its receipt"))?;
        while let Some(event) = decoder.next(&mut bytes) {
            let SseEvent::Message(event) = event.map_err(|_| TransportError::TooLarge(limit))?
            else {
                continue;
            };
            let chunk = vin_core::json::parse(event.data.as_bytes())
                .map_err(|_| broken("the stream holds an event that is no chunk"))?;
            if let Some(error) = chunk.get("error") {
                let refusal = refusal(error);
                // The node's whole answer to a retry says what became of the payment.
                let is_of_payment = refusal.status == 402 || refusal.status == 503;
                return Ok(match is_of_payment {
                    true => Answer::Later { refusal, retry_after: None },
                    false => Answer::Refused(refusal),
                });
            }
            if std::mem::take(&mut is_first) {
                Head::of_chunk(&chunk).iter().for_each(|head| show(Piece::Head(head)));
            }
            let delta = chunk.pointer("/choices/0/delta");
            let written = |key| delta?.get(key)?.as_str();
            let reasoning = written("reasoning_content");
            let text = written("content");
            shown += reasoning.map_or(0, str::len) + text.map_or(0, str::len);
            if shown > limit {
                return Err(TransportError::TooLarge(limit));
            }
            let pieces = reasoning.map(Piece::Reasoning).into_iter().chain(text.map(Piece::Text));
            pieces.for_each(&mut show);
            if let Some(reply) = chunk.get(Bundle::CHAT_FIELD) {
                return Ok(Answer::Reply(reply.to_string().into()));
            }
        }
    }
}

fn broken(cause: &str) -> TransportError {
    TransportError::Broken(cause.to_owned())
}

/// The stream's own status was 200, so this takes the one that its code has elsewhere.
fn refusal(error: &Value) -> Refusal {
    let text = |key, max| excerpt(error.get(key).and_then(Value::as_str).unwrap_or_default(), max);
    let code = text("code", 80);
    let status = match text("type", 80).as_str() {
        _ if matches!(code.as_str(), "settlement_pending" | "store_unavailable") => 503,
        "payment_required" => 402,
        "invalid_request_error" => 400,
        "rate_limit_error" => 429,
        _ => 500,
    };
    Refusal { status, code, message: text("message", 400), param: param(error), is_final: false }
}
