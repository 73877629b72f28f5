//! Finds what a reply repeats of the challenge.

use super::question::Parts;
use super::token::{self, Kind, Token};

/// A part of the challenge that a reply may repeat before it answers.
#[derive(Clone, Debug)]
pub(super) struct Quote {
    /// In the form that [`spaced`] gives.
    words: String,
    /// Otherwise it cannot be taken for an answer, and stays in the reply.
    has_values: bool,
}

impl Quote {
    /// From a challenge whose options are named, longest first. One sentence of the passage is no quote by itself,
    /// since it may be the answer.
    pub(super) fn all(challenge: &[Token]) -> Vec<Self> {
        let Parts { before, ask, after } = Parts::of(challenge);
        let whole = (sentences(before) == 1 || sentences(after) == 1).then_some(challenge);
        let around = [before, after].into_iter().filter(|part| sentences(part) > 1);
        let parts = whole.into_iter().chain(around).chain([ask]);
        // A task may ask for its own words.
        let is_more_than_an_answer =
            |part: &&[Token]| token::words(part).any(|word| word != token::RIGHT);
        let quote =
            |part| Self { words: spaced(part), has_values: part.iter().any(Token::is_value) };
        parts.filter(is_more_than_an_answer).map(quote).collect()
    }

    /// Blanks this quote in a reply, and says whether it was there.
    pub(super) fn remove(&self, reply: &mut [Token]) -> bool {
        let text = spaced(reply);
        let mut starts = text.match_indices(&self.words).map(|(at, _)| at).peekable();
        let is_there = starts.peek().is_some();
        let (mut at, mut quote_end) = (0, 0);
        for token in reply.iter_mut().filter(|_| self.has_values) {
            let width = if token.is_word() { token.text.len() + 2 } else { 0 };
            if width > 0 && starts.next_if_eq(&at).is_some() {
                quote_end = at + self.words.len();
            }
            if at < quote_end {
                *token = Token::new(Kind::End, "");
            }
            at += width;
        }
        is_there
    }
}

fn sentences(tokens: &[Token]) -> usize {
    let sentences = tokens.split(|token| token.kind == Kind::End);
    sentences.filter(|sentence| sentence.iter().any(Token::is_word)).count()
}

/// Each word between spaces of its own, so that a search finds whole words.
fn spaced(tokens: &[Token]) -> String {
    token::words(tokens).flat_map(|word| [" ", word, " "]).collect()
}
