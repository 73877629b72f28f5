//! The answers that a task allows, and where a text names them.

use std::collections::BTreeSet;

use super::lexicon::{Role, Roles};
use super::number::Notation;
use super::question::{Parts, Question};
use super::quote::Quote;
use super::said::Said;
use super::token::{self, Kind, RIGHT, Token};

/// Options that go without saying.
const IMPLIED: [&[&str]; 3] = [&["yes", "no"], &["true", "false"], &["a", "b", "c", "d", "e"]];

/// The words of one spelling.
type Phrase = Vec<String>;

#[derive(Clone, Debug)]
pub(in super::super) struct Key {
    /// Each option's spellings. The right one is first.
    pub(super) options: Vec<Vec<Phrase>>,
    pub(super) notation: Notation,
    pub(super) question: Question,
    pub(super) quotes: Vec<Quote>,
    /// The answer is a number and there are no options, so any number is a possible answer.
    pub(super) is_open: bool,
    /// The passage names each option once, so it may state the answer outright. To choose the sentence that is on
    /// the question's topic would then be to do the node's work.
    pub(super) is_lookup: bool,
    /// The passage has values, so a reply may go through them before it answers.
    pub(super) has_working: bool,
    /// The lengths of the options that are long numbers. Another such number is a value too.
    lengths: BTreeSet<usize>,
    /// The values in the challenge.
    given: BTreeSet<String>,
    /// The words of each sentence of the passage, with its values named.
    facts: BTreeSet<Phrase>,
}

impl Key {
    pub(in super::super) fn new(challenge: &str, right: &[String], wrong: &[String]) -> Self {
        let read = |text: &String| token::read(text, Notation::default());
        let spellings: Vec<_> = right.iter().chain(wrong).map(read).collect();
        let numbers: Vec<_> = spellings.iter().filter_map(|it| sole_number(it)).collect();
        let notation = Notation::suiting(&numbers);
        let mut phrases = spellings.iter().map(|it| phrase(it));
        let right: Vec<_> = phrases.by_ref().take(right.len()).collect();
        let mut wrong: Vec<_> = phrases.collect();
        if wrong.is_empty() {
            wrong = implied(&right);
        }
        wrong.retain(|option| !right.contains(option));
        let mut key = Self {
            is_open: wrong.is_empty() && !numbers.is_empty(),
            options: [right].into_iter().chain(wrong.into_iter().map(|it| vec![it])).collect(),
            notation,
            question: Question::default(),
            quotes: Vec::new(),
            is_lookup: false,
            has_working: false,
            lengths: numbers.iter().map(|it| it.len()).filter(|length| *length > 2).collect(),
            given: BTreeSet::new(),
            facts: BTreeSet::new(),
        };
        let challenge = key.name_options(token::read(challenge, notation));
        let parts = Parts::of(&challenge);
        let stated: Vec<_> = values(parts.before).chain(values(parts.after)).collect();
        let distinct = stated.iter().collect::<BTreeSet<_>>().len();
        key.is_lookup = distinct > 1 && distinct == stated.len() && !key.is_open;
        key.has_working = distinct > 0;
        key.question = Question::new(&parts);
        key.quotes = Quote::all(&challenge);
        key.facts = challenge.split(|token| token.kind == Kind::End).map(phrase).collect();
        key.facts.remove(&phrase(parts.ask));
        key.given = values(&challenge).map(str::to_owned).collect();
        key
    }

    /// The length of a number as it was written, whether or not it is the right one.
    pub(super) fn length(&self, said: Said<'_>) -> Option<usize> {
        let Said::One(value) = said else { return None };
        let right = self.options.iter().flatten().flatten().next().filter(|_| value == RIGHT);
        Some(right.map_or(value.len(), String::len))
    }

    /// Whether a clause ends in a sentence of the passage, as "It says that Tom is a baker" does.
    pub(super) fn is_copy(&self, clause: &[Token]) -> bool {
        const WORDS_BEFORE_VALUE: usize = 6;
        let words = phrase(clause);
        let value = clause.iter().filter(|it| it.is_word()).position(Token::is_value);
        let starts = value.into_iter().flat_map(|at| at.saturating_sub(WORDS_BEFORE_VALUE)..=at);
        starts.filter_map(|start| words.get(start..)).any(|ending| self.facts.contains(ending))
    }

    /// Replaces each possible answer by one token of the kind `Value`.
    pub(super) fn name_options(&self, mut tokens: Vec<Token>) -> Vec<Token> {
        let mut named: Vec<Token> = Vec::with_capacity(tokens.len());
        let mut at = 0;
        while at < tokens.len() {
            let option = self.option_at(tokens.get(at..).unwrap_or_default(), named.last());
            let Some(slot) = tokens.get_mut(at) else { break };
            let mut token = Token { text: std::mem::take(&mut slot.text), ..*slot };
            let is_pronoun = token.kind == Kind::Spelled
                && token.text == "1"
                && named.last().is_some_and(|it| it.among(&["the", "this", "that", "no", "which"]));
            if is_pronoun {
                token = Token::new(Kind::Word, "one");
            } else if option.is_some() || self.is_possible(&token) {
                token.text = option.map_or(token.text, |found| format!("#{}", found.index));
                let is_faint = token.kind == Kind::Spelled || self.given.contains(&token.text);
                token.kind = Kind::Value { faint: self.is_open && is_faint };
                token.roles = Roles::default();
            }
            named.push(token);
            at += option.map_or(1, |found| found.length);
        }
        named
    }

    fn is_possible(&self, token: &Token) -> bool {
        token.is_number() && (self.is_open || self.lengths.contains(&token.text.len()))
    }

    /// The longest option at the start of `tokens`, so that "not true" does not name "true".
    fn option_at(&self, tokens: &[Token], previous: Option<&Token>) -> Option<Found> {
        let first = tokens.first().filter(|first| first.is_word())?;
        let found = self.options.iter().enumerate().flat_map(|(index, spellings)| {
            spellings.iter().filter_map(move |it| Some(Found { index, length: span(it, tokens)? }))
        });
        let found = found.max_by_key(|found| found.length)?;
        (found.length > 1 || !is_ordinary_word(previous, first, tokens.get(1))).then_some(found)
    }
}

#[derive(Clone, Copy)]
struct Found {
    index: usize,
    /// In tokens.
    length: usize,
}

/// How many tokens spell the phrase, whatever marks are between its words.
fn span(phrase: &[String], tokens: &[Token]) -> Option<usize> {
    const MOST_MARKS: usize = 8;
    let mut length = 0;
    for word in phrase {
        let mut ahead = tokens.iter().enumerate().skip(length).take(MOST_MARKS + 1);
        let (at, _) = ahead.find(|(_, it)| it.is_word()).filter(|(_, it)| it.text == *word)?;
        length = at + 1;
    }
    (length > 0).then_some(length)
}

/// "A" and "no" are options in "A is right" and "No, it is not", but not in "A whale has no gills".
fn is_ordinary_word(previous: Option<&Token>, word: &Token, next: Option<&Token>) -> bool {
    let opens = previous.is_none_or(|it| !it.is_word());
    let Some(next) = next.filter(|next| next.is_word()) else { return false };
    let is_apart = next.is(Role::Break) || next.text == "or" || word.bold != next.bold;
    match word.text.as_str() {
        "a" => !(is_apart || next.is(Role::Verb) || (word.capital && !opens)),
        "i" => !is_apart,
        "no" => !(is_apart || (opens && next.is(Role::Filler))),
        _ => false,
    }
}

fn implied(right: &[Phrase]) -> Vec<Phrase> {
    let is_right = |word: &&str| right.iter().any(|spelling| *spelling == [*word]);
    let sets = IMPLIED.into_iter().filter(|set| set.iter().any(is_right));
    sets.flatten().map(|word| vec![(*word).to_owned()]).collect()
}

fn phrase(tokens: &[Token]) -> Phrase {
    token::words(tokens).map(str::to_owned).collect()
}

fn values(tokens: &[Token]) -> impl Iterator<Item = &str> {
    tokens.iter().filter(|token| token.is_value()).map(|token| token.text.as_str())
}

fn sole_number(tokens: &[Token]) -> Option<&str> {
    let mut words = tokens.iter().filter(|token| token.is_word());
    let number = words.next().filter(|first| first.is_number())?;
    words.next().is_none().then_some(&number.text)
}
