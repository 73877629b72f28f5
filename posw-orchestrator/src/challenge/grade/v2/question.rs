//! What a challenge asks, and whether a word of a reply speaks to it.

use super::lexicon::{Role, are_alike};
use super::token::{Kind, Token};

/// A long question's later words are not looked for in a reply.
const MOST_TERMS: usize = 16;

/// A challenge, cut around its last sentence that ends in a question mark. Without one, all of it asks.
pub(super) struct Parts<'a> {
    pub(super) before: &'a [Token],
    pub(super) ask: &'a [Token],
    pub(super) after: &'a [Token],
}

impl<'a> Parts<'a> {
    pub(super) fn of(challenge: &'a [Token]) -> Self {
        let Some(mark) = challenge.iter().rposition(|token| token.text == "?") else {
            return Self { before: &[], ask: challenge, after: &[] };
        };
        let (front, after) = challenge.split_at(mark);
        let previous_end = front.iter().rposition(|token| token.kind == Kind::End);
        let (before, ask) = front.split_at(previous_end.map_or(0, |at| at + 1));
        Self { before, ask, after }
    }

    pub(super) fn passage(&self) -> impl Iterator<Item = &'a Token> + use<'a> {
        self.before.iter().chain(self.after)
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Question {
    /// The words that carry the meaning of the sentence that asks.
    terms: Vec<String>,
    /// The first term that the passage does not keep repeating: "lawyer", "violin", "third".
    topic: Option<Token>,
    /// The other words that the passage has once: "baker", "camera". Sorted.
    rivals: Vec<String>,
    /// As in "Which is not a fruit?".
    pub(super) is_negative: bool,
    /// As in "Who has it in the end?".
    pub(super) asks_outcome: bool,
    /// As in "How many bolts?", which no percentage answers.
    pub(super) asks_count: bool,
}

impl Question {
    pub(super) fn new(parts: &Parts<'_>) -> Self {
        let mut stated: Vec<_> = parts.passage().filter(is_term).map(|it| &it.text).collect();
        stated.sort_unstable();
        let terms: Vec<_> = parts.ask.iter().filter(is_term).take(MOST_TERMS).collect();
        let is_rare =
            |term: &Token| stated.iter().filter(|it| are_alike(it, &term.text)).count() < 2;
        let place = terms.iter().find(|term| term.is(Role::Place));
        let topic = place.or_else(|| terms.iter().find(|term| is_rare(term)));
        let once = stated.chunk_by(|one, next| one == next).filter(|run| run.len() == 1).flatten();
        Self {
            topic: topic.copied().cloned(),
            rivals: once.copied().cloned().collect(),
            terms: terms.iter().map(|term| term.text.clone()).collect(),
            asks_outcome: terms.iter().any(|it| it.is(Role::Conclusion) || it.text == "now"),
            asks_count: parts.ask.iter().any(|it| it.text == "many")
                && !parts.ask.iter().any(|it| it.among(&["%", "percent", "percentage", "cent"])),
            is_negative: parts.ask.iter().any(|token| token.is(Role::Negation)),
        }
    }

    pub(super) fn has_term(&self, word: &Token) -> bool {
        self.terms.iter().any(|term| are_alike(term, &word.text))
    }

    pub(super) fn is_topic(&self, word: &Token) -> bool {
        self.topic.as_ref().is_some_and(|topic| are_alike(&topic.text, &word.text))
    }

    /// Whether a word is about something else that could have been asked.
    pub(super) fn is_rival(&self, word: &Token) -> bool {
        let asks_place = self.topic.as_ref().is_some_and(|topic| topic.is(Role::Place));
        let is_stated = self.rivals.binary_search(&word.text).is_ok();
        (is_stated || (asks_place && word.is(Role::Place))) && !self.has_term(word)
    }

    /// Whether a clause has most of the question's terms, as "It now holds 7 bolts" has.
    pub(super) fn is_restated_by(&self, clause: &[Token]) -> bool {
        let is_used = |term: &&String| clause.iter().any(|token| are_alike(term, &token.text));
        2 * self.terms.iter().filter(is_used).count() > self.terms.len()
    }
}

fn is_term(token: &&Token) -> bool {
    let is_grammar = [Role::Filler, Role::Joiner, Role::Break].into_iter().any(|it| token.is(it));
    token.kind == Kind::Word && !is_grammar
}
