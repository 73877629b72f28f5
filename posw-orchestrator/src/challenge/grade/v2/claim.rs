//! How strongly a clause puts its value forward as the answer.

use super::clause::Clause;
use super::key::Key;
use super::lexicon::Role;
use super::question::Question;
use super::said::Said;
use super::statement::Statement;
use super::token::Token;

/// Words that say nothing of a value.
const EMPTY: [Role; 4] = [Role::Conclusion, Role::Hedge, Role::Correction, Role::Negation];
/// The distance that one name adds. It counts for more than a word, as it changes the subject.
pub(super) const NAME: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Strength {
    /// It copies how two options compare, or speaks of a place or a time that was not asked for.
    Nothing,
    Mention,
    /// It concludes, or is a step of a calculation.
    Result,
    /// It is on the question's topic.
    Topical,
    /// It is the value alone, or the question's own words with the value.
    Direct,
}

/// Decides between values that are only mentioned. An earlier field counts for more.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Prominence {
    is_single: bool,
    pub(super) is_central: bool,
    is_prose: bool,
    is_bold: bool,
    is_alone: bool,
    pub(super) is_in_own_words: bool,
}

pub(super) struct Claim {
    pub(super) strength: Strength,
    pub(super) prominence: Prominence,
    /// Whatever it says or denies of its values is about the answer.
    pub(super) is_to_the_point: bool,
    /// It offers its value as one more possibility.
    pub(super) is_hedge: bool,
    pub(super) concludes: bool,
    /// Nothing but the question's words follows the value.
    pub(super) ends_in_value: bool,
    /// How far its words stray from the question's.
    pub(super) distance: usize,
}

/// Weighs the clauses of one statement, in order.
pub(super) struct ClaimWeigher<'a> {
    key: &'a Key,
    /// None in a lookup, where no weight may depend on which question was asked of the passage.
    question: Option<&'a Question>,
    is_labelled: bool,
    is_item: bool,
    /// Only one clause gives a value.
    is_alone: bool,
    /// The distance of the whole statement.
    distance: usize,
    /// No clause has given a value yet.
    is_first: bool,
    /// What earlier clauses pass on, as "Therefore," and "Alternatively," and "while" do.
    concludes: bool,
    hedges: bool,
    is_aside: bool,
}

impl<'a> ClaimWeigher<'a> {
    pub(super) fn new(statement: &Statement<'_>, clauses: &[Clause<'_>], key: &'a Key) -> Self {
        Self {
            key,
            question: (!key.is_lookup).then_some(&key.question),
            is_labelled: statement.label.is_some(),
            is_item: statement.is_item,
            is_alone: clauses.iter().filter(|clause| clause.said.is_some()).count() == 1,
            distance: clauses.iter().map(|clause| distance(clause, key)).sum(),
            is_first: true,
            concludes: false,
            hedges: false,
            is_aside: false,
        }
    }

    pub(super) fn weigh(&mut self, clause: &Clause<'_>) -> Claim {
        self.concludes |= clause.has(Role::Conclusion);
        self.hedges |= clause.has(Role::Hedge);
        self.is_aside = clause.has(Role::Aside) || (self.is_aside && !clause.has(Role::Conclusion));
        let is_bare = self.is_bare(clause);
        // "Sydney, the largest city, …"
        let is_subject = clause.frame().next().is_none() && !clause.has(Role::Verb);
        let last = clause.words().filter(|word| !self.key.question.has_term(word)).last();
        let claim = Claim {
            strength: self.strength(clause),
            prominence: self.prominence(clause),
            is_to_the_point: is_bare || self.is_topical(clause),
            is_hedge: self.hedges && is_bare && !clause.has_text("="),
            concludes: self.concludes,
            ends_in_value: last.is_some_and(Token::is_value),
            distance: if is_subject { self.distance } else { distance(clause, self.key) },
        };
        if clause.said.is_some() {
            // An aside that opens the statement, or is in brackets, ends with its clause.
            self.is_aside &= !self.is_first && !clause.has_text("(");
            (self.is_first, self.concludes, self.hedges) = (false, false, false);
        }
        claim
    }

    fn strength(&self, clause: &Clause<'_>) -> Strength {
        let is_result = match clause.value {
            Some(_) if self.chooses_nothing(clause) => return Strength::Nothing,
            Some(_) if self.is_direct(clause) => return Strength::Direct,
            Some(value) if value.is_faint() => self.concludes && self.is_topical(clause),
            _ if self.key.is_open => clause.tokens.first().is_none_or(|it| it.text != "("),
            Some(_) => self.is_topical(clause) || (self.concludes && self.is_central(clause)),
            // A list is mostly working, as the order of a race or the two people of a swap are.
            None if clause.has(Role::Exchange) || clause.has(Role::Negation) => false,
            None => self.is_topical(clause) || (self.is_bare(clause) && clause.has_text("or")),
        };
        match is_result {
            false => Strength::Mention,
            true if self.is_topical(clause) => Strength::Topical,
            true => Strength::Result,
        }
    }

    fn chooses_nothing(&self, clause: &Clause<'_>) -> bool {
        let Some(question) = self.question.filter(|_| !self.key.is_open) else { return false };
        let is_clue = clause.frame().any(Token::is_value) && self.key.is_copy(clause.tokens);
        let is_other_place = clause.words().any(|it| it.is(Role::Place) && question.is_rival(it));
        (is_clue || is_other_place || self.is_past(clause))
            && !self.is_topical(clause)
            && !self.is_labelled
    }

    fn is_direct(&self, clause: &Clause<'_>) -> bool {
        if self.key.is_open && clause.has_text("=") {
            return false;
        }
        let opens = self.is_first && (self.is_labelled || self.key.is_open);
        if self.is_bare(clause) {
            return (opens || self.is_alone || self.concludes)
                && (self.is_labelled || !self.is_item);
        }
        let Some(question) = self.question else { return false };
        let leads = self.is_labelled && opens && clause.words().next().is_some_and(Token::is_value);
        // "It holds 90192 bolts after the delivery" is a step, and so is a number from the question.
        let is_step = self.key.is_open
            && (clause.has(Role::Relation) || clause.value.is_some_and(Token::is_faint));
        leads || (!is_step && self.is_central(clause) && question.is_restated_by(clause.tokens))
    }

    /// Whether it says nothing of its values but that they are the answer.
    fn is_bare(&self, clause: &Clause<'_>) -> bool {
        clause.frame().all(|word| {
            EMPTY.into_iter().any(|role| word.is(role))
                || (word.is_value() && clause.value.is_none())
                || self.question.is_some_and(|question| question.has_term(word))
        })
    }

    fn is_topical(&self, clause: &Clause<'_>) -> bool {
        self.question.is_some() && clause.is_topical(self.key) && !self.is_past(clause)
    }

    /// As in "Tom started with the violin".
    fn is_past(&self, clause: &Clause<'_>) -> bool {
        let is_past = |question: &Question| {
            question.asks_outcome
                && clause.words().any(|word| word.is(Role::Outset) && !question.has_term(word))
        };
        self.question.is_some_and(is_past)
    }

    /// Whether it is neither an aside nor about something else.
    fn is_central(&self, clause: &Clause<'_>) -> bool {
        let is_rival = |word: &Token| self.question.is_some_and(|it| it.is_rival(word));
        let compares = clause.has(Role::Relation) && clause.frame().any(Token::is_value);
        let is_elsewhere = !self.key.is_open && (compares || clause.words().any(is_rival));
        !self.is_aside && !self.is_past(clause) && (!is_elsewhere || self.is_topical(clause))
    }

    fn prominence(&self, clause: &Clause<'_>) -> Prominence {
        Prominence {
            is_single: clause.said != Some(Said::Several),
            is_central: self.is_central(clause),
            is_prose: !self.is_item,
            is_bold: clause.value.is_some_and(|value| value.bold),
            is_alone: self.is_alone,
            is_in_own_words: !self.key.is_copy(clause.tokens),
        }
    }
}

/// Counts the words that a clause adds to the question's.
fn distance(clause: &Clause<'_>, key: &Key) -> usize {
    let first = clause.words().next().map(|word| &word.text);
    let says_something = |word: &&Token| !EMPTY.into_iter().any(|role| word.is(role));
    let added = clause.frame().filter(says_something).filter(|word| !key.question.has_term(word));
    added.map(|word| if word.capital && Some(&word.text) != first { NAME } else { 1 }).sum()
}
