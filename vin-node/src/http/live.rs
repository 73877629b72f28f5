//! A generation as server-sent events, while it is written.
//!
//! The connection asks for each frame when it has room for one. So on a free node a slow reader
//! holds the backend back, and a caller who leaves drops the generation.

use std::convert::Infallible;

use axum::body::Body;
use axum::http::HeaderName;
use axum::http::header::{CACHE_CONTROL, CONTENT_TYPE};
use axum::response::{AppendHeaders, IntoResponse, Response};
use futures::{StreamExt, stream};
use tracing::{Instrument, Span};
use vin_chat::{KEEP_ALIVE, Writer};

use super::bundle::{EVENT_STREAM, Rendering};
use crate::backend::BackendError;
use crate::error::ApiError;
use crate::pipeline::{LiveCall, Step};

/// Without it nginx holds a stream back until its buffer is full.
const NO_BUFFERING: (HeaderName, &str) = (HeaderName::from_static("x-accel-buffering"), "no");

/// The status waits for the first words or the first tick, so that a backend's refusal gets its own.
pub(super) async fn respond(
    mut call: LiveCall,
    rendering: Rendering,
) -> Result<Response, ApiError> {
    let first = call.next().await?;
    let paid = AppendHeaders(call.payment_response());
    let live = Box::new(Live {
        call,
        rendering,
        writer: None,
        pending: Some(first),
        was_idle: true,
        span: Span::current(),
    });
    let next = async |live: Option<Box<Live>>| Some(live?.frame().await);
    let frames = stream::unfold(Some(live), next).map(Ok::<_, Infallible>);
    let headers = [(CONTENT_TYPE, EVENT_STREAM), (CACHE_CONTROL, "no-store"), NO_BUFFERING];
    Ok((headers, paid, Body::from_stream(frames)).into_response())
}

struct Live {
    call: LiveCall,
    rendering: Rendering,
    /// Made with the first words, when the backend has named its model.
    writer: Option<Writer>,
    pending: Option<Step>,
    /// Whether nothing has been sent since the last tick.
    was_idle: bool,
    /// That of the request, for what is logged at the end.
    span: Span,
}

impl Live {
    /// The next bytes, and the stream unless they are its last.
    async fn frame(mut self: Box<Self>) -> (Vec<u8>, Option<Box<Self>>) {
        let mut out = Vec::new();
        while out.is_empty() {
            let step = match self.pending.take() {
                Some(step) => Ok(step),
                None => self.call.next().await,
            };
            match step {
                Ok(Step::Written(deltas)) => {
                    let writer =
                        self.writer.get_or_insert_with(|| self.rendering.writer(self.call.head()));
                    out.reserve(256);
                    deltas.iter().for_each(|delta| writer.delta(delta, &mut out));
                    self.was_idle &= out.is_empty();
                }
                Ok(Step::Tick) if self.was_idle => out.extend_from_slice(KEEP_ALIVE),
                Ok(Step::Tick) => self.was_idle = true,
                // Boxed, so that a stream which is under way holds no room for its end.
                Ok(Step::Ended) => return (Box::pin(self.end(None)).await, None),
                Err(error) => return (Box::pin(self.end(Some(error))).await, None),
            }
        }
        (out, Some(self))
    }

    async fn end(self: Box<Self>, failure: Option<BackendError>) -> Vec<u8> {
        let Self { call, rendering, writer, span, .. } = *self;
        let writer = writer.unwrap_or_else(|| rendering.writer(call.head()));
        let issued = async {
            failure.map_or(Ok(()), Err)?;
            call.issue().await?.into_issued(rendering.tee.as_deref()).await
        };
        let mut out = Vec::new();
        match issued.instrument(span).await {
            Ok(issued) => rendering.end(writer, &issued, &mut out),
            Err(error) => writer.fail(error.reply(), &mut out),
        }
        out
    }
}
