//! How a statement uses each value in it: as a possible answer or only in passing, alone or in a list.

use super::key::Key;
use super::lexicon::Role;
use super::token::{Kind, Token};

/// How many tokens may stand between two members of a list, or two operands.
const GAP: usize = 6;

/// A token in its statement.
#[derive(Clone, Copy)]
pub(super) struct TokenContext<'a> {
    pub(super) before: &'a [Token],
    pub(super) token: &'a Token,
    pub(super) after: &'a [Token],
}

impl<'a> TokenContext<'a> {
    pub(super) fn all(tokens: &'a [Token]) -> impl Iterator<Item = Self> {
        (0..tokens.len()).filter_map(|at| {
            let (before, rest) = tokens.split_at_checked(at)?;
            rest.split_first().map(|(token, after)| Self { before, token, after })
        })
    }

    pub(super) fn follows(self, texts: &[&str]) -> bool {
        self.before.last().is_some_and(|previous| previous.among(texts))
    }

    pub(super) fn precedes(self, texts: &[&str]) -> bool {
        self.after.first().is_some_and(|next| next.among(texts))
    }

    /// The word that introduces this one, as "behind" does in "behind Mr. Partos" and "ahead" in "ahead of Tom".
    pub(super) fn introducer(self) -> Option<&'a Token> {
        self.before.iter().rev().take(3).find(|it| !it.among(&["of", "by", "mr", "the"]))
    }

    /// Whether this value may be the answer, and is not an operand, a limit or a neighbour. A word that the question
    /// uses too rules nothing out.
    pub(super) fn is_candidate(self, key: &Key) -> bool {
        let acts_as = |word: &Token, role| word.is(role) && !key.question.has_term(word);
        let is_after = |role| self.introducer().is_some_and(|word| acts_as(word, role));
        if is_after(Role::Bound) || (key.question.asks_count && self.precedes(&["%", "percent"])) {
            return false;
        }
        if !key.is_open {
            return key.options.len() == 1 || !is_after(Role::Relation);
        }
        let mut unit = self.after.iter().take(2).take_while(|it| it.is_word());
        let is_difference = is_after(Role::Change) || unit.any(|it| acts_as(it, Role::Comparison));
        let is_limit = match self.before {
            [sign] => sign.among(&["<", ">"]) && !self.precedes(&[">"]),
            [up, to] => up.text == "up" && to.text == "to",
            _ => false,
        };
        let is_operand = is_operand(self.after.iter()) || is_operand(self.before.iter().rev());
        !(is_difference || is_limit || is_operand || is_after(Role::Counter))
    }

    /// The day in "2 September 1945".
    pub(super) fn is_day(self) -> bool {
        let mut beside = self.before.last().into_iter().chain(self.after.first());
        beside.any(|it| it.is(Role::Month)) && self.after.iter().take(2).any(Token::is_value)
    }

    /// How many tokens stand between this value and the next member of its list.
    pub(super) fn gap_in_list(self) -> Option<usize> {
        let length = self.after.iter().take(GAP + 1).position(Token::is_value)?;
        let (gap, [member, rest @ ..]) = self.after.split_at_checked(length)? else { return None };
        let has = |texts: &[&str]| gap.iter().any(|it| it.among(texts));
        let joins = |it: &Token| it.is(Role::Joiner) || !(it.is_word() || it.among(&[":", "="]));
        let next = rest.first().filter(|next| next.kind == Kind::Word && !next.is(Role::Joiner));
        // "Zorker (Tarkol won)", "Tom, and Ann is a pilot", "after selling 9405, 80787 remain".
        let begins_clause = next.is_some_and(|next| {
            next.is(Role::Verb) || has(&["(", "-", "—", ";"]) || member.kind != self.token.kind
        });
        let is_apart =
            begins_clause || (self.token.is_faint() && !member.is_faint()) || self.is_day();
        (gap.iter().all(joins) && (has(&["or"]) || !is_apart)).then_some(length)
    }

    /// As in "Tom is not the baker" and "Tom is wrong".
    pub(super) fn is_denied_after(self, key: &Key) -> bool {
        let verbs = self.after.iter().take(3).take_while(|it| it.is(Role::Auxiliary)).count();
        let denies = |it: &Token| it.is(Role::Negation) || it.is(Role::Rejection);
        // Models remark that a made-up name is not a real one.
        let is_remark =
            self.after.iter().take(GAP).any(|it| it.among(&["real", "known", "actual"]));
        verbs > 0
            && !is_remark
            && !key.question.is_negative
            && self.after.get(verbs).is_some_and(denies)
    }

    /// As in "Canberra or Sydney", where Sydney need not be an option.
    pub(super) fn is_beside_or(self) -> bool {
        self.has_alternative(self.after.iter()) || self.has_alternative(self.before.iter().rev())
    }

    fn has_alternative(self, side: impl Iterator<Item = &'a Token>) -> bool {
        let is_solid = |it: &&Token| it.is_word() && (it.text == "or" || !it.is(Role::Hedge));
        let mut words = side.take(GAP).filter(is_solid);
        words.next().is_some_and(|it| it.text == "or")
            && words.next().is_some_and(|it| it.text != self.token.text && it.text != "so")
    }
}

/// Whether an operator and another number come next on this side, with at most brackets and units between.
fn is_operand<'a>(side: impl Iterator<Item = &'a Token>) -> bool {
    const GRAMMAR: [Role; 3] = [Role::Operator, Role::Filler, Role::Joiner];
    let is_unit = |it: &&Token| it.kind == Kind::Word && !GRAMMAR.iter().any(|role| it.is(*role));
    let mut near = side.take(GAP).filter(|it| !it.among(&["(", ")", "}"])).skip_while(is_unit);
    near.next().is_some_and(|it| it.is(Role::Operator))
        && near.take(2).find(|it| it.kind != Kind::Word).is_some_and(Token::is_value)
}
