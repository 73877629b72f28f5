//! The words with which a reply goes back over what it has said.

use super::clause::Clause;
use super::lexicon::Role;
use super::token::Token;

const CORRECTIONS: [[&str; 2]; 5] =
    [["i", "mean"], ["i", "meant"], ["second", "thought"], ["hold", "on"], ["make", "that"]];

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Revision {
    /// "Actually", "Sorry": a correction may follow, or only a remark.
    Afterthought,
    /// "Wait": the answer stands unless another follows.
    Doubt,
    /// "That is wrong".
    Withdrawal,
    /// "Let me check".
    Check,
    /// "Yes, that is right".
    Confirmation,
}

impl Revision {
    pub(super) fn of(clause: &Clause<'_>) -> Option<Self> {
        let is_about_reply =
            clause.said.is_none() && clause.denied.is_empty() && !clause.has_text("if");
        let is_negated = clause.has(Role::Negation);
        let points_back = clause.words().any(|word| word.among(&["that", "this", "it"]));
        let rejects = clause.has(if is_negated { Role::Confirmation } else { Role::Rejection });
        let is_at_fault = clause.has(Role::Fault) && !is_negated && !clause.has_text("common");
        if is_about_reply && points_back && rejects {
            Some(Self::Withdrawal)
        } else if is_about_reply && is_at_fault {
            Some(Self::Doubt)
        } else if clause.has_text("actually") || corrects(clause) {
            let is_mild = clause.words().any(|it| it.among(&["actually", "sorry", "apologies"]));
            Some(if is_mild && !is_at_fault { Self::Afterthought } else { Self::Doubt })
        } else if clause.has(Role::Check) {
            Some(Self::Check)
        } else {
            let confirms = is_about_reply && !is_negated && clause.has(Role::Confirmation);
            (confirms || clause.has_text("✓")).then_some(Self::Confirmation)
        }
    }
}

fn corrects(clause: &Clause<'_>) -> bool {
    let mut words = clause.words().filter(|word| !word.among(&["but", "oh", "hmm"]));
    let opens = match (words.next(), words.next()) {
        (Some(word), None) => word.is(Role::Correction) || word.text == "no",
        // "Rather than" and "sorry for" correct nothing.
        (Some(word), Some(next)) => {
            word.is(Role::Correction) && !next.among(&["than", "for", "if"])
        }
        (None, _) => false,
    };
    let is_phrase = |[one, next]: &[Token; 2]| CORRECTIONS.contains(&[&one.text, &next.text]);
    opens || clause.tokens.array_windows().any(is_phrase)
}
