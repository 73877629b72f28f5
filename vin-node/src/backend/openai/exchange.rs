//! One call of a server, from the request to its last event.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use reqwest::header::{HeaderMap, RETRY_AFTER};
use reqwest::{Response, StatusCode};
use serde_json::{Map, Value};
use vin_chat::params::ECHO;
use vin_chat::upstream::{Body, Reader, UpstreamError};
use vin_chat::{Conversation, Delta};
use vin_support::http::{describe, read_body};

use super::server::{Quirks, Server, lost};
use crate::backend::contract::{Ending, Event, Events};
use crate::backend::error::{BackendError, Failure};
use crate::backend::task::Task;

const MAX_ERROR_BYTES: usize = 4 << 20;
/// How long the end of a body may lag behind its `[DONE]`. Reading it keeps the connection usable.
const DRAIN: Duration = Duration::from_millis(50);
const LIMIT: &str = "max_tokens";
const OTHER_LIMIT: &str = "max_completion_tokens";

pub(super) fn run(server: Arc<Server>, task: Arc<Task>, is_live: bool) -> Events {
    let exchange = Box::new(Exchange {
        quirks: server.quirks(&task.model),
        is_unlimited: false,
        reply: None,
        has_written: false,
        ready: VecDeque::new(),
        server,
        task,
        is_live,
    });
    let next = async |mut exchange: Box<Exchange>| Some((exchange.next().await, exchange));
    futures::stream::unfold(exchange, next).boxed()
}

struct Exchange {
    server: Arc<Server>,
    task: Arc<Task>,
    is_live: bool,
    quirks: Quirks,
    /// Whether the node's own cap is left out, because the server has less room than that.
    is_unlimited: bool,
    reply: Option<Reply>,
    has_written: bool,
    ready: VecDeque<Result<Event, BackendError>>,
}

struct Reply {
    response: Response,
    reader: Reader,
}

enum ExchangeError {
    /// What the server said, under this status and with this `Retry-After`.
    Reported(UpstreamError, StatusCode, Option<u64>),
    Transport(Failure),
}

impl Exchange {
    async fn next(&mut self) -> Result<Event, BackendError> {
        loop {
            if let Some(event) = self.ready.pop_front() {
                return event;
            }
            let step = match self.reply.take() {
                // Boxed, so that a stream which is under way holds no room for connecting.
                None => Box::pin(self.send()).await.map(|reply| self.reply = Some(reply)),
                Some(reply) => self.read(reply).await,
            };
            match step {
                Ok(()) => {}
                Err(ExchangeError::Reported(error, ..)) if self.adapt(&error) => {}
                Err(failure) => self.ready.push_back(Err(self.sort(failure))),
            }
        }
    }

    async fn send(&mut self) -> Result<Reply, ExchangeError> {
        self.server.learn_sampler(&self.task.model).await.map_err(ExchangeError::Transport)?;
        let (body, prefill) = self.request();
        let response = self.server.complete(body).await.map_err(ExchangeError::Transport)?;
        let status = response.status();
        if status.is_success() {
            return Ok(Reply { response, reader: Reader::new(self.task.nonce, prefill) });
        }
        let wait = retry_after(response.headers());
        let body = read_body(response, MAX_ERROR_BYTES).await.unwrap_or_default();
        Err(ExchangeError::Reported(
            UpstreamError::read(Some(status.as_u16()), &body),
            status,
            wait,
        ))
    }

    /// The body, and the prefill to take off the answer.
    fn request(&self) -> (Vec<u8>, Option<String>) {
        let inputs = self.task.conversation();
        let conversation = Conversation::of(&inputs);
        let body = Body {
            model: &self.task.model,
            conversation,
            params: &self.params(),
            is_streamed: self.is_live,
            spelling: self.quirks.spelling,
        };
        let is_trimmed = self.task.params.get(ECHO).is_some_and(|echo| echo == false);
        (body.to_bytes(), is_trimmed.then(|| conversation.prefill()).flatten())
    }

    fn params(&self) -> Map<String, Value> {
        let mut params = self.task.params.clone();
        if self.is_unlimited || self.quirks.has_other_limit_name {
            let limit = params.shift_remove(LIMIT).filter(|_| !self.is_unlimited);
            params.extend(limit.map(|limit| (OTHER_LIMIT.to_owned(), limit)));
        }
        self.server.fix_sampler(&mut params, self.task.nonce);
        params
    }

    /// Takes the next bytes, and makes their events ready.
    async fn read(&mut self, mut reply: Reply) -> Result<(), ExchangeError> {
        let bytes = match reply.reader.is_done() {
            true => {
                let _drained = tokio::time::timeout(DRAIN, reply.response.chunk()).await;
                Ok(None)
            }
            false => reply.response.chunk().await,
        };
        let bytes = bytes.map_err(|error| ExchangeError::Transport(lost(describe(&error))))?;
        let mut deltas = Vec::new();
        let outcome = match &bytes {
            Some(bytes) => reply.reader.feed(bytes, &mut deltas).map(|()| None),
            None => reply.reader.end(&mut deltas).map(Some),
        };
        self.pass_on(deltas, reply.reader.model(), matches!(outcome, Ok(Some(_))));
        let reported = |error| {
            ExchangeError::Reported(
                error,
                reply.response.status(),
                retry_after(reply.response.headers()),
            )
        };
        match outcome.map_err(reported)? {
            None => self.reply = Some(reply),
            Some(ended) => {
                self.quirks.spelling = ended.spelling.or(self.quirks.spelling);
                self.server.learn(&self.task.model, self.quirks);
                let ending = Ending::new(ended.finish, ended.usage, self.params());
                let ending = Ending { details: self.server.details(), ..ending };
                self.ready.push_back(Ok(Event::End(Box::new(ending))));
            }
        }
        Ok(())
    }

    fn pass_on(&mut self, deltas: Vec<Delta>, model: Option<&str>, is_last: bool) {
        if !self.has_written && (is_last || !deltas.is_empty()) {
            self.has_written = true;
            self.ready.extend(model.map(|model| Ok(Event::Model(model.to_owned()))));
        }
        self.ready.push_back(Ok(Event::Written(deltas)));
    }

    /// Changes what the node itself put in the request, if that is what the server refuses. Each
    /// change is made once.
    fn adapt(&mut self, error: &UpstreamError) -> bool {
        if self.has_written || self.is_unlimited || !self.task.params.contains_key(LIMIT) {
            return false;
        }
        match error {
            UpstreamError::OtherLimitName => {
                !std::mem::replace(&mut self.quirks.has_other_limit_name, true)
            }
            // The server's own limit is then lower than the cap, so the cap still holds.
            UpstreamError::ContextExceeded | UpstreamError::LimitTooHigh => {
                self.is_unlimited = self.task.is_capped_by_node;
                self.is_unlimited
            }
            _ => false,
        }
    }

    fn sort(&self, failure: ExchangeError) -> BackendError {
        let (error, status, wait) = match failure {
            ExchangeError::Transport(failure) => return BackendError::Failed(failure),
            ExchangeError::Reported(error, status, wait) => (error, status, wait),
        };
        match error {
            UpstreamError::ContextExceeded => {
                BackendError::TooLong("the backend has no room for it and max_tokens".to_owned())
            }
            UpstreamError::Refused(param) => {
                let cause = format!("{error} as it is written, or cannot do it with this model");
                BackendError::Refused { param, cause }
            }
            UpstreamError::LimitTooHigh => {
                BackendError::Refused { param: Some(LIMIT), cause: error.to_string() }
            }
            UpstreamError::RateLimited => BackendError::RateLimited(wait),
            UpstreamError::Busy => BackendError::Busy(wait),
            _ => BackendError::Failed(self.server.explain(status, &error)),
        }
    }
}

/// In seconds, whether it is written as those or as a date.
fn retry_after(headers: &HeaderMap) -> Option<u64> {
    let text = headers.get(RETRY_AFTER)?.to_str().ok()?.trim();
    let until = || {
        let date = jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(text).ok()?;
        Some(u64::try_from(date.as_second()).ok()?.saturating_sub(vin_support::now()))
    };
    let seconds = text.parse::<f64>().ok().filter(|seconds| (0.0..1e9).contains(seconds));
    seconds.map(|seconds| seconds.ceil() as u64).or_else(until)
}
