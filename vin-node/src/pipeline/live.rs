//! A call whose words are shown while they are written.

use axum::http::{HeaderName, HeaderValue};
use futures::future::BoxFuture;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender};
use tokio::time::Instant;
use vin_chat::Head;

use super::free::FreeCall;
use super::generation::{Generation, Step, TICK};
use super::reply::Reply;
use crate::backend::BackendError;
use crate::error::ApiError;

pub(crate) enum LiveCall {
    /// Nothing has been sent to the backend yet.
    Free(Box<FreeCall>),
    Paid(Box<PaidCall>),
}

/// A view of a sale. The sale never waits for it, and goes on if it is dropped.
pub(crate) struct PaidCall {
    sale: BoxFuture<'static, Result<Reply, ApiError>>,
    /// It holds no more than the answer, whose size is bounded.
    progress: UnboundedReceiver<Progress>,
    first: Option<Step>,
    head: Head,
    payment_response: Option<(HeaderName, HeaderValue)>,
    outcome: Option<Result<Reply, ApiError>>,
}

/// What a sale's work tells its caller.
pub(super) enum Progress {
    PaymentResponse((HeaderName, HeaderValue)),
    Head(Head),
    Step(Step),
}

pub(super) enum Begun {
    /// It ended before any word was shown, as a retry or a refusal does.
    Ended(Reply),
    Live(LiveCall),
}

impl LiveCall {
    /// A sale's failure comes from [`Self::issue`].
    pub(crate) async fn next(&mut self) -> Result<Step, BackendError> {
        match self {
            Self::Free(call) => call.next().await,
            Self::Paid(call) => Ok(call.next().await),
        }
    }

    pub(crate) fn head(&self) -> Head {
        match self {
            Self::Free(call) => call.head(),
            Self::Paid(call) => call.head.clone(),
        }
    }

    pub(crate) fn payment_response(&mut self) -> Option<(HeaderName, HeaderValue)> {
        if let Self::Paid(call) = self { call.payment_response.take() } else { None }
    }

    /// Waits for the rest of the answer, signed.
    pub(crate) async fn issue(self) -> Result<Reply, ApiError> {
        match self {
            Self::Free(call) => call.issue().await,
            Self::Paid(call) => match call.outcome {
                Some(outcome) => outcome,
                None => call.sale.await,
            },
        }
    }
}

impl PaidCall {
    /// Runs a sale until it has something to show.
    pub(super) async fn begin(
        sale: BoxFuture<'static, Result<Reply, ApiError>>,
        progress: UnboundedReceiver<Progress>,
        head: Head,
    ) -> Result<Begun, ApiError> {
        let mut call =
            Self { sale, progress, first: None, head, payment_response: None, outcome: None };
        call.first = call.step().await;
        match call.outcome.take() {
            Some(outcome) => outcome.map(Begun::Ended),
            None => Ok(Begun::Live(LiveCall::Paid(Box::new(call)))),
        }
    }

    /// Ticks go on while the payment settles.
    async fn next(&mut self) -> Step {
        if let Some(first) = self.first.take() {
            return first;
        }
        let step = tokio::time::timeout(TICK, self.step()).await;
        step.map_or(Step::Tick, |step| step.unwrap_or(Step::Ended))
    }

    /// `None` once the sale has ended. The words come first, so that a reply counts as handed over
    /// only when its connection has taken them all.
    async fn step(&mut self) -> Option<Step> {
        loop {
            tokio::select! {
                biased;
                Some(progress) = self.progress.recv() => match progress {
                    Progress::PaymentResponse(header) => self.payment_response = Some(header),
                    Progress::Head(head) => self.head = head,
                    Progress::Step(step) => return Some(step),
                },
                outcome = &mut self.sale, if self.outcome.is_none() => self.outcome = Some(outcome),
                else => return None,
            }
        }
    }
}

/// Reads a generation to its end, and passes its steps on to whoever still listens.
///
/// A buyer can ask for more than fits the time limit. Were that a failure, it would read for free.
pub(super) async fn relay(
    generation: &mut Generation,
    to: &UnboundedSender<Progress>,
) -> Result<(), BackendError> {
    let mut last_written = None;
    loop {
        let step = match generation.next().await {
            Ok(Step::Ended) => return Ok(()),
            Err(_) if last_written.is_some_and(|at| generation.cut_at_deadline(at)) => {
                return Ok(());
            }
            step => step?,
        };
        if last_written.is_none() {
            let _caller_left = to.send(Progress::Head(generation.head()));
        }
        if let Step::Written(_) = step {
            last_written = Some(Instant::now());
        }
        let _caller_left = to.send(Progress::Step(step));
    }
}
