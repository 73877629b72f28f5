//! What an active call has come to so far, and what each of its clients is due.

use std::sync::Arc;

use vin_chat::{Answer, Head, Message};

use super::step::{Answered, Step};
use crate::journal::JournalClaim;
use crate::proxy::failure::CallFailure;

#[derive(Default)]
pub(super) struct State {
    /// What the present attempt has written. It is not verified.
    pub(super) live: Live,
    /// Why each earlier attempt ended.
    pub(super) failed: Vec<CallFailure>,
    pub(super) outcome: Option<Result<Arc<Answered>, CallFailure>>,
    /// The answer's place in the journal, until it is delivered.
    pub(super) claim: Option<JournalClaim>,
    pub(super) listeners: usize,
    /// How many of those have been sent text that no answer will continue.
    pub(super) spoiled: usize,
    pub(super) is_delivered: bool,
}

#[derive(Default)]
pub(super) struct Live {
    pub(super) head: Option<Head>,
    pub(super) written: Message,
    /// How many listeners have been sent some of it.
    pub(super) readers: usize,
    pub(super) is_paid: bool,
}

/// How much of which attempt a client has been sent, in bytes.
#[derive(Clone, Copy)]
pub(super) struct SentSoFar {
    pub(super) attempt: usize,
    reasoning: usize,
    text: usize,
}

impl State {
    pub(super) fn is_awaited(&self) -> bool {
        self.listeners > self.spoiled
    }

    pub(super) fn is_unwanted(&self) -> bool {
        !(self.is_awaited() || self.live.is_paid)
    }

    pub(super) fn fail_attempt(&mut self, failure: CallFailure) -> bool {
        let ended = std::mem::take(&mut self.live);
        self.spoiled += ended.readers;
        self.failed.push(failure);
        ended.is_paid
    }

    /// What a client is due next, if anything.
    pub(super) fn step(&mut self, sent: &mut Option<SentSoFar>, is_streamed: bool) -> Option<Step> {
        if let Some(failure) = sent.and_then(|sent| self.failed.get(sent.attempt)) {
            return Some(Step::Failed(failure.clone()));
        }
        let so_far =
            sent.unwrap_or(SentSoFar { attempt: self.failed.len(), reasoning: 0, text: 0 });
        match &self.outcome {
            Some(Err(failure)) => Some(Step::Failed(failure.clone())),
            Some(Ok(answered)) => {
                let Answer { message, logprobs, .. } = &answered.answer;
                Some(Step::Answered(answered.clone(), so_far.rest(message).deltas(logprobs)))
            }
            None => {
                let Live { head, written, readers, .. } = &mut self.live;
                let head = head.as_ref().filter(|_| is_streamed)?;
                let deltas = Some(so_far.rest(written).deltas(&[])).filter(|it| !it.is_empty())?;
                *readers += usize::from(sent.is_none());
                *sent = Some(SentSoFar {
                    reasoning: written.reasoning.len(),
                    text: written.content.len(),
                    ..so_far
                });
                Some(Step::Written(head.clone(), deltas))
            }
        }
    }
}

impl SentSoFar {
    /// A purchase succeeds only if the signed message bears out all that was shown.
    fn rest(self, message: &Message) -> Message {
        let after = |text: &str, sent: usize| text.get(sent..).unwrap_or_default().to_owned();
        Message {
            content: after(&message.content, self.text),
            reasoning: after(&message.reasoning, self.reasoning),
            reasoning_details: message.reasoning_details.clone(),
            refusal: message.refusal.clone(),
            tool_calls: message.tool_calls.clone(),
        }
    }
}
