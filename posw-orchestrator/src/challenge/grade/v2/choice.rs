//! Follows a reply from clause to clause, to the answer that it ends up giving.

use super::claim::{Claim, ClaimWeigher, NAME, Prominence, Strength};
use super::clause::{self, Clause};
use super::key::Key;
use super::lexicon::Role;
use super::revision::Revision;
use super::said::Said;
use super::statement::{Label, Statement};
use super::token::Token;

/// This many values, put forward alike, are a list even if each has a sentence of its own.
const LIST: usize = 3;

pub(super) fn choose<'a>(statements: &[Statement<'a>], key: &Key) -> Option<Said<'a>> {
    let mut reader = Reader::default();
    for statement in statements {
        reader.statement(statement, key);
    }
    if reader.labelled.len() == LIST {
        return Some(Said::Several);
    }
    let Answer { said, firmness, .. } = reader.answer()?;
    // In a lookup the topic chooses nothing, but it can still show that the choice was not meant.
    let Attempt { on_topic, denied_on_topic, .. } = &reader.attempt;
    match said {
        Said::One(value) if denied_on_topic.contains(&value) => None,
        Said::One(_) if firmness != Firmness::Labelled && on_topic.iter().any(|it| *it != said) => {
            on_topic.contains(&said).then_some(Said::Several)
        }
        _ => Some(said),
    }
}

/// What it takes to replace an answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Firmness {
    /// More than a mention.
    Loose,
    /// A direct claim.
    Tight,
    /// A label or a correction.
    Labelled,
}

#[derive(Clone, Copy)]
struct Answer<'a> {
    said: Said<'a>,
    firmness: Firmness,
    /// It came from a clause that speaks to the question, and not from a step of the working.
    is_pointed: bool,
    distance: usize,
}

/// The most prominent of the values so far.
struct Mentions<'a> {
    prominence: Prominence,
    /// In order, and at most [`LIST`].
    values: Vec<Said<'a>>,
}

/// What has been said since the last label or correction.
#[derive(Default)]
struct Attempt<'a> {
    answer: Option<Answer<'a>>,
    mentions: Option<Mentions<'a>>,
    has_values: bool,
    /// In a lookup, what the clauses on the question's topic give, and what they deny.
    on_topic: Vec<Said<'a>>,
    denied_on_topic: Vec<&'a str>,
}

/// A clause that gave one value.
struct Entry<'a> {
    said: Said<'a>,
    frame: Vec<&'a str>,
    is_item: bool,
    is_labelled: bool,
}

#[derive(Default)]
struct Reader<'a> {
    attempt: Attempt<'a>,
    /// The answer before a correction, which stands if no other follows.
    doubted: Option<Answer<'a>>,
    /// The doubt was only "Actually" or "Sorry".
    is_mild: bool,
    is_checking: bool,
    previous: Option<Entry<'a>>,
    /// The last value given became the answer.
    just_answered: bool,
    /// The different values given under labels since the last correction, at most [`LIST`].
    labelled: Vec<Said<'a>>,
}

impl<'a> Reader<'a> {
    fn statement(&mut self, statement: &Statement<'a>, key: &Key) {
        let clauses = clause::split(statement.tokens, key);
        let is_labelled = statement.label.is_some_and(|label| {
            let answers = |clause: &Clause<'_>| clause.said.is_some() || clause.has(Role::Refusal);
            label == Label::Heading || clauses.iter().any(answers)
        });
        let follows_working = self.attempt.has_values || self.doubted.is_some();
        if is_labelled {
            (self.attempt, self.doubted) = (Attempt::default(), None);
        }
        let mut weigher = ClaimWeigher::new(statement, &clauses, key);
        for clause in &clauses {
            if let Some(revision) = Revision::of(clause) {
                self.revise(revision);
            }
            let claim = weigher.weigh(clause);
            self.deny(clause, &claim);
            let continues_list = self.continues_list(clause, statement, key);
            if let Some(said) = clause.said.filter(|_| claim.strength > Strength::Nothing) {
                let is_alike = self.answer().is_some_and(|it| it.distance == claim.distance);
                let is_rival = continues_list && self.just_answered && is_alike;
                let insists = claim.concludes || claim.is_hedge || is_rival;
                match insists || !self.is_remark(said, &claim, key) {
                    true => self.give(said, &claim, continues_list),
                    false => self.just_answered = false,
                }
            }
            self.attempt.note(clause, key);
        }
        // Some models write "Answer:" and then begin their working.
        let is_final = |answer: &Answer<'_>| is_labelled && (follows_working || answer.is_pointed);
        if let Some(answer) = self.answer().filter(is_final) {
            self.attempt.answer = Some(Answer { firmness: Firmness::Labelled, ..answer });
            self.just_answered = true;
            add(&mut self.labelled, answer.said);
        }
    }

    fn revise(&mut self, revision: Revision) {
        let pointed = |answer: Option<Answer<'a>>| {
            let answer = answer.filter(|answer| answer.is_pointed)?;
            Some(Answer { firmness: answer.firmness.max(Firmness::Tight), ..answer })
        };
        let current = self.attempt.answer;
        match revision {
            Revision::Afterthought | Revision::Doubt | Revision::Withdrawal => {
                let doubted = self.answer().filter(|_| revision != Revision::Withdrawal);
                let is_mild =
                    revision == Revision::Afterthought && (self.is_mild || self.doubted.is_none());
                *self = Self { doubted, is_mild, ..Self::default() };
            }
            // The steps of a check are not new answers.
            Revision::Check => {
                self.is_checking = true;
                self.attempt.answer = pointed(current).or(current);
            }
            Revision::Confirmation if self.is_checking => {
                self.attempt.answer = pointed(current).or(pointed(self.doubted)).or(current);
            }
            Revision::Confirmation => {}
        }
    }

    fn deny(&mut self, clause: &Clause<'a>, claim: &Claim) {
        let is_denied = |said: Said<'_>| clause.denied.iter().any(|it| Said::One(it) == said);
        if claim.is_to_the_point {
            self.attempt.answer.take_if(|it| is_denied(it.said));
            self.attempt.mentions.take_if(|it| it.values.first().copied().is_some_and(is_denied));
        }
        self.doubted.take_if(|it| is_denied(it.said));
    }

    /// Whether the clause says of its value just what the one before said of another.
    fn continues_list(
        &mut self,
        clause: &Clause<'a>,
        statement: &Statement<'a>,
        key: &Key,
    ) -> bool {
        if clause.said.is_none() && clause.frame().next().is_none() {
            return false;
        }
        let previous = self.previous.take();
        let is_equation = key.is_open && clause.has_text("=");
        let Some(value) = clause.value.filter(|_| !is_equation) else { return false };
        let entry = self.previous.insert(Entry {
            said: Said::One(&value.text),
            frame: clause.frame().map(|word| word.text.as_str()).collect(),
            is_item: statement.is_item,
            is_labelled: statement.label.is_some(),
        });
        previous.is_some_and(|previous| {
            previous.said != entry.said
                && previous.frame == entry.frame
                && previous.is_item == entry.is_item
                && previous.is_labelled >= entry.is_labelled
        })
    }

    /// Whether a claim only comments on the answer so far, as "Perth is the capital of Western Australia" does.
    fn is_remark(&self, said: Said<'a>, claim: &Claim, key: &Key) -> bool {
        let earlier = self.attempt.answer.or(self.doubted.filter(|_| self.is_mild));
        let Some(earlier) = earlier.filter(|_| !key.is_lookup) else { return false };
        let is_afterthought = self.attempt.answer.is_none();
        if key.is_open {
            let is_shorter = key.length(said) < key.length(earlier.said);
            let is_beside = is_shorter || (earlier.is_pointed && !claim.ends_in_value);
            return is_afterthought && is_beside && claim.strength < Strength::Direct;
        }
        // Where there is a passage to work through, a loose answer may be only a step.
        let is_settled =
            earlier.is_pointed && (earlier.firmness > Firmness::Loose || !key.has_working);
        let is_close = claim.is_to_the_point && (key.has_working || claim.distance < NAME);
        is_settled && claim.distance >= earlier.distance.max(1) && !(is_afterthought && is_close)
    }

    fn give(&mut self, said: Said<'a>, claim: &Claim, continues_list: bool) {
        let replaces = match self.attempt.answer.map_or(Firmness::Loose, |answer| answer.firmness) {
            Firmness::Loose => claim.strength > Strength::Mention,
            Firmness::Tight => claim.strength == Strength::Direct,
            Firmness::Labelled => false,
        };
        let lists = continues_list && (replaces || self.just_answered);
        let differs = self.doubted.is_none() && self.answer().is_some_and(|it| it.said != said);
        if lists || (claim.is_hedge && differs) {
            self.attempt.answer = Some(Answer::loose(Said::Several));
        } else if replaces {
            let is_opening = !self.attempt.has_values && self.doubted.is_none();
            let is_headline = is_opening && claim.strength == Strength::Direct;
            let is_own = claim.prominence.is_in_own_words;
            let firmness = if is_headline && is_own { Firmness::Tight } else { Firmness::Loose };
            let is_pointed = claim.strength >= Strength::Topical;
            self.attempt.answer =
                Some(Answer { said, firmness, is_pointed, distance: claim.distance });
        }
        self.just_answered = replaces;
        match &mut self.attempt.mentions {
            Some(best) if best.prominence > claim.prominence => {}
            Some(best) if continues_list => best.values = vec![Said::Several],
            Some(best) if best.prominence == claim.prominence => add(&mut best.values, said),
            best => *best = Some(Mentions { prominence: claim.prominence, values: vec![said] }),
        }
    }

    /// The answer so far.
    fn answer(&self) -> Option<Answer<'a>> {
        let mentioned = self.attempt.mentions.as_ref().and_then(|mentions| {
            let said = match mentions.values.as_slice() {
                [first] | [first, _] => *first,
                _ => Said::Several,
            };
            let is_weighty = mentions.prominence.is_central && said != Said::Several;
            (is_weighty || self.doubted.is_none()).then_some(Answer::loose(said))
        });
        self.attempt.answer.or(mentioned).or(self.doubted)
    }
}

impl<'a> Answer<'a> {
    fn loose(said: Said<'a>) -> Self {
        Self { said, firmness: Firmness::Loose, is_pointed: false, distance: 0 }
    }
}

impl<'a> Attempt<'a> {
    fn note(&mut self, clause: &Clause<'a>, key: &Key) {
        self.has_values |= clause.tokens.iter().any(Token::is_value);
        if key.is_lookup && clause.is_topical(key) {
            self.denied_on_topic.extend(&clause.denied);
            if let Some(said) = clause.said {
                add(&mut self.on_topic, said);
            }
        }
    }
}

/// Adds to a set that stops growing once it is a list.
fn add<'a>(values: &mut Vec<Said<'a>>, said: Said<'a>) {
    if values.len() < LIST && !values.contains(&said) {
        values.push(said);
    }
}
