//! A message as blocks that follow each other, as Responses and Messages have it.
//!
//! A backend may interleave parallel calls, and never says that a call is complete. So the first
//! call streams live and stays open, and whatever else comes after its start waits for the end.

use std::mem::take;

use crate::message::{Delta, Logprob, Message};

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Kind {
    Reasoning,
    Text,
    Refusal,
    Call { id: String, name: String },
}

#[derive(Clone, Debug)]
pub(crate) struct Block {
    pub(crate) kind: Kind,
    /// Its place in the reply.
    pub(crate) index: usize,
    /// The text or the arguments so far.
    pub(crate) text: String,
    pub(crate) logprobs: Vec<Logprob>,
}

pub(crate) enum Change<'a> {
    Opened,
    Grown(&'a str, &'a [Logprob]),
    Closed { is_last: bool },
}

#[derive(Default)]
pub(crate) struct Blocks {
    open: Option<Block>,
    closed: Vec<Block>,
    /// What waits for the end. Its first call is the open one.
    waiting: Message,
    /// Those that came without a text, and go with the next.
    logprobs: Vec<Logprob>,
}

impl Blocks {
    /// A finished message's blocks.
    pub(crate) fn of(message: &Message, logprobs: &[Logprob]) -> Vec<Block> {
        let mut blocks = Self::default();
        message.deltas(logprobs).iter().for_each(|delta| blocks.push(delta, &mut |_, _| {}));
        blocks.end(&mut |_, _| {});
        blocks.closed
    }

    pub(crate) fn closed(&self) -> &[Block] {
        &self.closed
    }

    pub(crate) fn push(&mut self, delta: &Delta, report: &mut impl FnMut(&Block, Change<'_>)) {
        if let Delta::Text { logprobs, .. } = delta {
            self.logprobs.extend_from_slice(logprobs);
        }
        let is_before_calls = self.waiting.tool_calls.is_empty();
        match delta {
            Delta::Reasoning(text) if is_before_calls => self.write(Kind::Reasoning, text, report),
            Delta::Text { text, .. } if is_before_calls => self.write(Kind::Text, text, report),
            Delta::Call { id, name } if is_before_calls => {
                self.open(Kind::Call { id: id.clone(), name: name.clone() }, report);
                self.waiting.push(delta);
            }
            Delta::Arguments { index: 0, text } if !is_before_calls => self.grow(text, report),
            _ => self.waiting.push(delta),
        }
    }

    pub(crate) fn end(&mut self, report: &mut impl FnMut(&Block, Change<'_>)) {
        let waiting = take(&mut self.waiting);
        for call in waiting.tool_calls.into_iter().skip(1) {
            self.open(Kind::Call { id: call.id, name: call.name }, report);
            self.grow(&call.arguments, report);
        }
        self.write(Kind::Reasoning, &waiting.reasoning, report);
        self.write(Kind::Text, &waiting.content, report);
        self.write(Kind::Refusal, &waiting.refusal, report);
        // Clients read the first block without looking whether there is one.
        if self.open.is_none() {
            self.open(Kind::Text, report);
        }
        self.close(true, report);
    }

    fn write(&mut self, kind: Kind, text: &str, report: &mut impl FnMut(&Block, Change<'_>)) {
        if !text.is_empty() && self.open.as_ref().is_none_or(|open| open.kind != kind) {
            self.open(kind, report);
        }
        self.grow(text, report);
    }

    fn open(&mut self, kind: Kind, report: &mut impl FnMut(&Block, Change<'_>)) {
        self.close(false, report);
        let block =
            Block { kind, index: self.closed.len(), text: String::new(), logprobs: Vec::new() };
        report(self.open.insert(block), Change::Opened);
    }

    fn close(&mut self, is_last: bool, report: &mut impl FnMut(&Block, Change<'_>)) {
        if let Some(block) = self.open.take() {
            report(&block, Change::Closed { is_last });
            self.closed.push(block);
        }
    }

    fn grow(&mut self, text: &str, report: &mut impl FnMut(&Block, Change<'_>)) {
        let Some(open) = self.open.as_mut().filter(|_| !text.is_empty()) else { return };
        let logprobs = if open.kind == Kind::Text { take(&mut self.logprobs) } else { Vec::new() };
        open.text.push_str(text);
        report(open, Change::Grown(text, &logprobs));
        open.logprobs.extend(logprobs);
    }
}
