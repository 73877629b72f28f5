//! What a server leaves in the text that is not the answer: reasoning, and a repeated prefill.
//!
//! Each filter holds back only what may be the start of its pattern, and gives the same result
//! wherever the text was split.

use std::mem::take;

use crate::message::{Delta, Message};

const OPEN: &str = "<think>";
const CLOSE: &str = "</think>";
/// How much blank space may stand before the opening tag.
const MAX_LEAD: usize = 16;

/// A text that came whole, as a message. Without `reasoning`, a leading `<think>` block is that.
pub fn whole_message(text: &str, reasoning: Option<&str>) -> Message {
    let mut deltas = Vec::new();
    let mut splitter = Splitter::default();
    splitter.reasoning(reasoning.unwrap_or_default(), &mut deltas);
    splitter.text(text, &mut deltas);
    splitter.end(&mut deltas);
    let mut message = Message::default();
    deltas.iter().for_each(|delta| message.push(delta));
    message
}

/// [`whole_message`] for a text that comes in pieces. The two differ only if reasoning comes apart
/// after the text has opened a block of its own.
#[derive(Debug, Default)]
pub struct Splitter(Think);

impl Splitter {
    /// Takes more of the text, and appends the deltas that it completes.
    pub fn text(&mut self, text: &str, out: &mut Vec<Delta>) {
        self.0.push(text.to_owned(), out);
    }

    /// Takes more of the reasoning that the server sends apart.
    pub fn reasoning(&mut self, text: &str, out: &mut Vec<Delta>) {
        if !text.is_empty() {
            self.0.rule_out(out);
            out.push(Delta::Reasoning(text.to_owned()));
        }
    }

    /// Appends what is still held.
    pub fn end(mut self, out: &mut Vec<Delta>) {
        self.0.end(out);
    }
}

/// The part of a message's content that a policy with a template delivers.
///
/// A post or the answer to a challenge must never hold reasoning. So there every block goes, and so
/// does all before a closing tag alone, whose block the chat template opened. A tag that is quoted,
/// or an opening one that stands as a word in a sentence, is text.
///
/// Stored co/core bundles are verified with this function, so its results must not change.
pub fn text_for(action_type: &str, text: &str) -> String {
    let tags = [(OPEN, CLOSE), ("<thinking>", "</thinking>"), ("[THINK]", "[/THINK]")];
    let tags = tags.into_iter().filter(|_| action_type != "generic");
    tags.fold(text.to_owned(), |text, (open, close)| without_blocks(&text, open, close))
}

fn without_blocks(text: &str, open: &str, close: &str) -> String {
    let mut tags: Vec<_> = text.match_indices(open).chain(text.match_indices(close)).collect();
    tags.sort_unstable();
    let mut kept = String::new();
    // Where the text that is still to be kept begins, unless that is inside a block.
    let mut from = Some(0);
    let mut is_about_tags = false;
    for (at, tag) in tags {
        let (before, rest) = text.split_at(at);
        let after = rest.strip_prefix(tag).unwrap_or_default();
        let is_quoted = before.ends_with(['`', '"', '\'']) && after.starts_with(['`', '"', '\'']);
        let is_a_word = before.ends_with(' ') && after.starts_with([' ', '.', ',']);
        match from {
            None if tag == close => from = Some(at + tag.len()),
            None => {}
            Some(_) if is_quoted || is_a_word && (tag == open || is_about_tags) => {
                is_about_tags = true
            }
            Some(start) if tag == open => {
                kept.push_str(text.get(start..at).unwrap_or_default());
                from = None;
            }
            Some(_) => {
                kept.clear();
                from = Some(at + tag.len());
            }
        }
    }
    kept + from.and_then(|start| text.get(start..)).unwrap_or_default()
}

/// Splits a leading `<think>` block off a text.
#[derive(Debug)]
pub(super) enum Think {
    /// All so far may lead up to the opening tag.
    Undecided(String),
    /// Holds what may be the start of the closing tag.
    Inside(String),
    /// The line breaks after the closing tag belong to it.
    Closed,
    Plain,
}

impl Default for Think {
    fn default() -> Self {
        Self::Undecided(String::new())
    }
}

impl Think {
    pub(super) fn push(&mut self, text: String, out: &mut Vec<Delta>) {
        match self {
            Self::Plain => emit(Delta::text(text), out),
            Self::Undecided(held) => {
                held.push_str(&text);
                let rest = held.trim_ascii_start();
                let is_near = held.len() - rest.len() <= MAX_LEAD;
                if let Some(inside) = rest.strip_prefix(OPEN).filter(|_| is_near).map(str::to_owned)
                {
                    *self = Self::Inside(String::new());
                    self.push(inside, out);
                } else if !(is_near && OPEN.starts_with(rest)) {
                    self.end(out);
                }
            }
            Self::Inside(held) => {
                let mut text = take(held) + &text;
                if let Some((reasoning, after)) = text.split_once(CLOSE) {
                    emit(Delta::Reasoning(reasoning.to_owned()), out);
                    *self = Self::Closed;
                    return self.push(after.to_owned(), out);
                }
                let may_close =
                    |at: &usize| text.get(*at..).is_some_and(|end| CLOSE.starts_with(end));
                if let Some(at) = text.rfind('<').filter(may_close) {
                    *held = text.split_off(at);
                }
                emit(Delta::Reasoning(text), out);
            }
            Self::Closed => {
                let answer = text.trim_start_matches(['\r', '\n']);
                if !answer.is_empty() {
                    *self = Self::Plain;
                    out.push(Delta::text(answer));
                }
            }
        }
    }

    /// A server that has parsed the reasoning itself leaves none in the text.
    pub(super) fn rule_out(&mut self, out: &mut Vec<Delta>) {
        if let Self::Undecided(_) = self {
            self.end(out);
        }
    }

    /// Gives up what is held.
    pub(super) fn end(&mut self, out: &mut Vec<Delta>) {
        match std::mem::replace(self, Self::Plain) {
            Self::Undecided(held) => emit(Delta::text(held), out),
            Self::Inside(held) => emit(Delta::Reasoning(held), out),
            Self::Closed | Self::Plain => {}
        }
    }
}

pub(super) fn emit(delta: Delta, out: &mut Vec<Delta>) {
    if delta.size() > 0 {
        out.push(delta);
    }
}

/// Takes a prefill off the start of a text that repeats it whole.
#[derive(Debug, Default)]
pub(super) struct PrefillStripper {
    prefill: String,
    /// How many of its bytes the text has repeated so far.
    matched: usize,
}

impl PrefillStripper {
    pub(super) fn of(prefill: String) -> Self {
        Self { prefill, matched: 0 }
    }

    /// For a server that is not known to repeat it. Its answer may well begin as a prefill without
    /// a letter does, such as `[`.
    pub(super) fn doubt(&mut self) {
        if self.matched == 0 && !self.prefill.contains(char::is_alphabetic) {
            *self = Self::default();
        }
    }

    /// What can be passed on now.
    pub(super) fn push(&mut self, text: String) -> String {
        let awaited = self.prefill.get(self.matched..).unwrap_or_default();
        if awaited.is_empty() {
            text
        } else if let Some(rest) = text.strip_prefix(awaited) {
            *self = Self::default();
            rest.to_owned()
        } else if awaited.starts_with(&text) {
            self.matched += text.len();
            String::new()
        } else {
            self.end() + &text
        }
    }

    /// Gives up what is held.
    pub(super) fn end(&mut self) -> String {
        let Self { mut prefill, matched } = take(self);
        prefill.truncate(matched);
        prefill
    }
}
