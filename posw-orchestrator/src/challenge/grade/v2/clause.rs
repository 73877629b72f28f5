//! Cuts a statement into clauses, and reads which value each one gives.

use super::key::Key;
use super::lexicon::Role;
use super::mention::TokenContext;
use super::said::Said;
use super::token::Token;

/// How many tokens of a bracket are searched for a value.
const BRACKET: usize = 24;

pub(super) struct Clause<'a> {
    pub(super) tokens: &'a [Token],
    pub(super) said: Option<Said<'a>>,
    /// The token of the value, if it gives just one.
    pub(super) value: Option<&'a Token>,
    pub(super) denied: Vec<&'a str>,
}

/// One value, or a list of them.
struct Group<'a> {
    first: TokenContext<'a>,
    last: TokenContext<'a>,
    is_mixed: bool,
    is_denied: bool,
}

pub(super) fn split<'a>(tokens: &'a [Token], key: &Key) -> Vec<Clause<'a>> {
    let mut clauses = Vec::new();
    let mut groups: Vec<Group<'a>> = Vec::new();
    let mut negation = Negation::None;
    let mut start = 0;
    let is_crossed = !key.question.is_negative && is_crossed_out(tokens);
    let mut in_bracket = false;
    // The index of the next member of the list that is being read, and whether that list is only in passing.
    let (mut next_member, mut in_passing) = (None, false);
    for (at, place) in TokenContext::all(tokens).enumerate() {
        if next_member.is_none() && begins_clause(place, &mut in_bracket) {
            let so_far = tokens.get(start..at).unwrap_or_default();
            clauses.push(Clause::new(so_far, std::mem::take(&mut groups), key));
            (start, negation) = (at, Negation::None);
        }
        negation = negation.after(place);
        if !place.token.is_value() {
            continue;
        }
        let is_member = next_member == Some(at);
        let continues_group = is_member && !in_passing;
        in_passing = (is_member && in_passing) || !place.is_candidate(key);
        match groups.last_mut() {
            _ if in_passing => {}
            Some(group) if continues_group => {
                group.is_mixed |= group.last.token.text != place.token.text;
                group.last = place;
            }
            _ => {
                let is_denied = is_crossed || negation != Negation::None;
                groups.push(Group { first: place, last: place, is_mixed: false, is_denied });
            }
        }
        // "Between Tom and Ann" has both in passing, but "after Tom, Ann came" only one.
        let gap = place.gap_in_list().filter(|_| !in_passing || place.precedes(&["and", "or"]));
        let ends_denial = negation != Negation::None && place.precedes(&["—", "-", ";"]);
        next_member = gap.filter(|_| !ends_denial).map(|gap| at + gap + 1);
    }
    clauses.push(Clause::new(tokens.get(start..).unwrap_or_default(), groups, key));
    clauses
}

/// A bracket is a clause only if it has a value, so that "Tom (violin)" stays whole.
fn begins_clause(place: TokenContext<'_>, in_bracket: &mut bool) -> bool {
    match place.token.text.as_str() {
        _ if place.precedes(&["or", "who"]) => false,
        "(" => {
            let mut inside = place.after.iter().take(BRACKET).take_while(|it| it.text != ")");
            *in_bracket = inside.any(Token::is_value);
            *in_bracket
        }
        ")" => std::mem::take(in_bracket),
        "," | ";" | "—" | "→" | "…" | "-" => true,
        "actually" => !place.before.last().is_some_and(Token::is_word),
        "after" => place.before.last().is_some_and(Token::is_value),
        _ => place.token.is(Role::Break) || place.token.is(Role::Correction),
    }
}

/// As in "❌ Tom" and "| Tom | No |".
fn is_crossed_out(tokens: &[Token]) -> bool {
    let is_cell = |it: TokenContext<'_>| it.follows(&["|", ":"]) && it.precedes(&["|", "\n"]);
    let is_cross =
        |it: TokenContext<'_>| it.token.text == "✗" || (it.token.text == "no" && is_cell(it));
    let is_sole = tokens.iter().filter(|token| token.is_value()).count() == 1;
    let is_ticked = tokens.iter().any(|token| token.among(&["✓", "yes"]));
    is_sole && !is_ticked && TokenContext::all(tokens).any(is_cross)
}

/// Whether a value at this point of a clause is denied.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Negation {
    None,
    /// It ends at "is": "The one who does not bake is Tom."
    Near,
    /// "I do not think that the baker is Tom."
    Far,
}

impl Negation {
    fn after(self, place: TokenContext<'_>) -> Self {
        let word = place.token;
        let denies = match word.text.as_str() {
            "instead" => place.precedes(&["of"]),
            "no" => place.precedes(&["longer"]),
            "but" => place.follows(&["anyone", "anything"]),
            _ => word.is(Role::Negation) && !place.precedes(&["only", "mistaken", "wrong"]),
        };
        match self {
            _ if word.text == "whether" => Self::Far,
            Self::None if denies => Self::Near,
            Self::Near if word.is(Role::Belief) => Self::Far,
            Self::Near if word.among(&["is", "was", ":"]) => Self::None,
            _ => self,
        }
    }
}

impl<'a> Clause<'a> {
    fn new(tokens: &'a [Token], mut groups: Vec<Group<'a>>, key: &Key) -> Self {
        let denied = groups.extract_if(.., |it| it.is_denied || it.last.is_denied_after(key));
        let denied = denied.flat_map(|it| [it.first, it.last]).map(|it| it.token.text.as_str());
        let mut clause = Self { tokens, said: None, value: None, denied: denied.collect() };
        let is_hedged = groups.iter().any(|it| it.first.is_beside_or() || it.last.is_beside_or());
        match key.is_open {
            _ if clause.has_text("or") => {}
            true => narrow_numbers(&mut groups),
            false => clause.narrow_names(&mut groups, key),
        }
        if let Some(first) = groups.first().map(|group| group.first.token) {
            let is_one = groups.iter().all(|it| !it.is_mixed && it.first.token.text == first.text);
            clause.value = (is_one && !is_hedged).then_some(first);
            clause.said = Some(clause.value.map_or(Said::Several, |it| Said::One(&it.text)));
        }
        clause
    }

    /// Of several names, keeps the one that the clause is about.
    fn narrow_names(&self, groups: &mut Vec<Group<'a>>, key: &Key) {
        if !key.is_lookup && self.is_topical(key) {
            // "Violin: Tom → Ann"
            for group in groups.iter_mut().filter(|group| group.last.follows(&["→"])) {
                (group.first, group.is_mixed) = (group.last, false);
            }
        }
        prefer(groups, |it| !it.is_mixed);
        if self.has(Role::Holding) {
            prefer(groups, |it| it.first.follows(&["to"]));
        }
        prefer(groups, |it| !it.first.introducer().is_some_and(|word| word.is(Role::Partner)));
        prefer(groups, |it| !it.first.precedes(&["s"]));
    }

    /// Whether it has the question's topic, or "has it".
    pub(super) fn is_topical(&self, key: &Key) -> bool {
        let holds_it = |[verb, object]: &[Token; 2]| verb.is(Role::Holding) && object.text == "it";
        self.words().any(|word| key.question.is_topic(word))
            || self.tokens.array_windows().any(holds_it)
    }

    pub(super) fn has(&self, role: Role) -> bool {
        self.tokens.iter().any(|token| token.is(role))
    }

    pub(super) fn has_text(&self, text: &str) -> bool {
        self.tokens.iter().any(|token| token.text == text)
    }

    pub(super) fn words(&self) -> impl Iterator<Item = &'a Token> + use<'a> {
        self.tokens.iter().filter(|token| token.is_word())
    }

    /// The words that it says of its value.
    pub(super) fn frame(&self) -> impl Iterator<Item = &'a Token> + use<'a> {
        let value = self.value.map(|value| value.text.as_str());
        let words = self.tokens.iter().filter(|token| token.is_word() || token.text == "%");
        words.filter(move |it| {
            Some(it.text.as_str()) != value && !it.is(Role::Filler) && !it.among(&["and", "but"])
        })
    }
}

/// Of several numbers, keeps the result.
fn narrow_numbers(groups: &mut Vec<Group<'_>>) {
    if let Some(result) = groups.iter().rposition(|it| it.first.follows(&["="])) {
        groups.drain(..result);
    }
    prefer(groups, |it| it.is_mixed || !it.first.token.is_faint());
    prefer(groups, |it| !it.first.is_day());
    let first = groups.first().map(|it| it.first.before.len());
    // "100 °C at 1 atm"
    let is_setting = |it: &Group<'_>| it.first.follows(&["at", "in", "per", "from"]);
    groups.retain(|it| Some(it.first.before.len()) == first || !is_setting(it));
    prefer(groups, |it| !it.first.follows(&["from"]));
}

/// Keeps the groups that pass the test, if any does.
fn prefer<'a>(groups: &mut Vec<Group<'a>>, test: impl Fn(&Group<'a>) -> bool) {
    if groups.iter().any(&test) {
        groups.retain(test);
    }
}
