//! Cuts a reply into sentences and lines, and finds those that are presented as the answer.

use super::lexicon::Role;
use super::mention::TokenContext;
use super::token::{self, Kind, Token};

/// How many tokens a label may have on either side of the word "answer".
const REACH: usize = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Label {
    /// "The answer is", which may also go on with "simple".
    Phrase,
    /// "Answer:", a box or a tag. What follows is the answer, even if it is no option.
    Heading,
}

pub(super) struct Statement<'a> {
    /// Without its label.
    pub(super) tokens: &'a [Token],
    pub(super) label: Option<Label>,
    pub(super) is_item: bool,
}

/// A label with nothing after it belongs to the next statement. Questions and pleasantries are left out.
pub(super) fn split(tokens: &[Token]) -> Vec<Statement<'_>> {
    let mut statements = Vec::new();
    let mut pending = None;
    let mut has_answered = false;
    for sentence in tokens.split_inclusive(|token| token.kind == Kind::End) {
        // A base model that has answered goes on to questions of its own.
        if has_answered && opens_question(sentence) {
            break;
        }
        let is_item = sentence.first().is_some_and(|first| first.kind == Kind::Bullet);
        let is_question = sentence.last().is_some_and(|last| last.text == "?");
        let is_idle = is_question || is_pleasantry(sentence);
        for (label, tokens) in pieces(sentence) {
            pending = pending.max(label);
            let says_something = |it: &Token| it.is_word() && !it.is(Role::Qualifier);
            if !tokens.iter().any(says_something) {
                continue;
            }
            let label = pending.take().or_else(|| closing_label(tokens));
            if !is_idle || label == Some(Label::Heading) {
                let is_bare = statements.is_empty() && token::words(tokens).count() == 1;
                has_answered |= (label.is_some() || is_bare) && tokens.iter().any(Token::is_value);
                statements.push(Statement { tokens, label, is_item });
            }
        }
    }
    statements
}

fn is_pleasantry(sentence: &[Token]) -> bool {
    let mut words =
        token::words(sentence).skip_while(|word| ["i", "please", "just"].contains(word));
    matches!(
        [words.next(), words.next(), words.next()],
        [Some("let"), Some("me"), Some("know")]
            | [Some("feel"), Some("free"), _]
            | [Some("hope"), ..]
    )
}

fn opens_question(sentence: &[Token]) -> bool {
    matches!(sentence, [word, colon, ..] if word.among(&["question", "q"]) && colon.text == ":")
}

/// A sentence, cut at its labels.
fn pieces(sentence: &[Token]) -> Vec<(Option<Label>, &[Token])> {
    let is_conditional = token::words(sentence).next() == Some("if");
    let mut pieces = Vec::new();
    let (mut label, mut start) = (None, 0);
    for (at, place) in TokenContext::all(sentence).enumerate() {
        let found = label_at(place).filter(|it| it.label == Label::Heading || !is_conditional);
        if let (Some(found), Some(piece)) = (found, sentence.get(start..at)) {
            pieces.push((label, piece));
            (label, start) = (Some(found.label), at + found.length);
        }
    }
    pieces.push((label, sentence.get(start..).unwrap_or_default()));
    pieces
}

#[derive(Clone, Copy)]
struct Found {
    label: Label,
    /// In tokens.
    length: usize,
}

fn label_at(TokenContext { before, token, after }: TokenContext<'_>) -> Option<Found> {
    if token.kind != Kind::Label && token.text != "answer" {
        return None;
    }
    let near = before.iter().rev().take(REACH);
    let mut lead = near.clone().take_while(|it| it.is_word()).filter(|it| !it.is(Role::Qualifier));
    let previous = lead.clone().next();
    let follows = |words: &[&str]| previous.is_some_and(|it| it.among(words));
    // "Ann or \boxed{Tom}" is one statement.
    let continues_list = follows(&["or"]) || (follows(&["and"]) && token.kind == Kind::Label);
    if continues_list && near.clone().any(Token::is_value) {
        return None;
    }
    if token.kind == Kind::Label {
        return Some(Found { label: Label::Heading, length: 1 });
    }
    let is_anothers = before.last().is_some_and(|it| it.among(&["to", "this", "that", "your"]));
    let is_doubt = |it: &Token| it.is(Role::Negation) || it.is(Role::Fault) || it.text == "if";
    if is_anothers || lead.clone().any(is_doubt) {
        return None;
    }
    let link = link(after)?;
    // The challenge's own "Answer: ..." is only the form of one.
    if let Some([dots, rest @ ..]) = after.get(link + 1..)
        && dots.text == "…"
        && !rest.first().is_some_and(Token::is_value)
    {
        return None;
    }
    let label = if after.get(link)?.is_word() {
        Label::Phrase
    } else if previous.is_none() || token.capital {
        Label::Heading
    } else {
        lead.all(|it| it.is(Role::Filler) || it.is(Role::Conclusion)).then_some(Label::Phrase)?
    };
    Some(Found { label, length: link + 2 })
}

/// Where the verb or the colon is in what follows the word "answer".
fn link(after: &[Token]) -> Option<usize> {
    let first = after.first()?;
    let reach = match first.text.as_str() {
        "to" | "for" => REACH,
        _ if first.is(Role::Filler) || !first.is_word() => 2,
        _ => return None,
    };
    let mut ahead = after.iter().take(reach).take_while(|it| !it.is_value());
    ahead.position(|it| it.among(&["is", "be", ":", "=", "-", "—", "→", "\n"]))
}

/// As in "Tom is my final answer".
fn closing_label(tokens: &[Token]) -> Option<Label> {
    let mut words = tokens.iter().rev().filter(|it| it.is_word() && !it.is(Role::Qualifier));
    (words.next()?.text == "answer" && words.next()?.text == "is").then_some(Label::Phrase)
}
