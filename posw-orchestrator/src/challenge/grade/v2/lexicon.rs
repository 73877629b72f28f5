//! The English words that the rules know, by what they do in a sentence.

use std::collections::HashMap;
use std::sync::LazyLock;

#[derive(Clone, Copy)]
pub(super) enum Role {
    /// Says nothing by itself: "I think it is Tom" is only "Tom".
    Filler,
    /// Begins a clause.
    Break,
    /// May stand between the members of a list.
    Joiner,
    /// Makes the name before it the subject of a new clause.
    Verb,
    /// May stand between a name and its denial.
    Auxiliary,
    Negation,
    /// Carries a negation over the rest of its clause.
    Belief,
    Conclusion,
    Hedge,
    Correction,
    Fault,
    /// Says that something is not the answer.
    Rejection,
    /// An answer that is no value.
    Refusal,
    Check,
    Confirmation,
    /// Begins a remark that is beside the point.
    Aside,
    /// Places something by the name after it.
    Relation,
    /// The name after it is not the one spoken of, if the clause has another.
    Partner,
    /// The value after it is only a limit.
    Bound,
    /// The number before it is a difference.
    Comparison,
    /// The number after it is a difference.
    Change,
    Operator,
    /// The number after it counts steps.
    Counter,
    Place,
    Month,
    Exchange,
    /// Speaks of how things were at the start.
    Outset,
    /// With "it", speaks of the thing asked about.
    Holding,
    /// A full stop after it ends no sentence.
    Abbreviation,
    /// May stand before "answer" in a label.
    Qualifier,
}

const WORDS: &[(Role, &str)] = &[
    (
        Role::Filler,
        "a an the it its that this there here he she they i we my our me you is are was were be been am would will \
         must should can do does did has have had of in on at to with for as by s who whom what which where when why \
         how many much think believe say guess go pick choose get one name mr mrs ms option choice just \
         simply probably likely clearly definitely certainly obviously indeed exactly about approximately sure well ok okay yes \
         correct right please",
    ),
    (Role::Break, "and but while whereas because since so although though then"),
    (Role::Joiner, "and or nor then through also either maybe perhaps possibly probably else mr"),
    (Role::Verb, "is s was has had gets got lives holds now"),
    (
        Role::Auxiliary,
        "is s was are were has have had do does did can could will would be definitely certainly clearly",
    ),
    (Role::Negation, "not never neither nor except excluding instead unlike"),
    (Role::Belief, "think believe say sure true seem"),
    (
        Role::Conclusion,
        "so therefore thus hence consequently conclusion conclude means finally final ultimately end ends ended \
         leaves leaving left remain remains remaining result answer overall summary",
    ),
    (
        Role::Hedge,
        "or alternatively maybe perhaps possibly may might could also either else otherwise \
         possible possibility unless another candidate alternative backup fallback",
    ),
    (
        Role::Correction,
        "wait actually correction corrected sorry oops apologies scratch edit rather",
    ),
    (
        Role::Fault,
        "wrong incorrect mistake mistaken error misread miscalculated miscounted forgot \
         reconsider recalculate recount rethink redo reflection",
    ),
    (Role::Rejection, "wrong incorrect ruled eliminated excluded"),
    (Role::Refusal, "unknown unclear undetermined impossible none nobody"),
    (Role::Check, "check checking recheck verify verifying verification confirm"),
    (Role::Confirmation, "yes correct right confirmed confirms checks matches consistent"),
    (Role::Aside, "while whereas also other others meanwhile note reference context followed if ("),
    (Role::Relation, "behind after before ahead following between beating beat preceded"),
    (Role::Partner, "with from"),
    (Role::Bound, "than least most between over under above below ± ≤ ≥"),
    (Role::Comparison, "more fewer less"),
    (Role::Change, "decrease increase difference change loss gain"),
    (Role::Operator, "+ - * / ^ ± x times plus minus"),
    (Role::Counter, "step swap line part"),
    (
        Role::Place,
        "first second third fourth fifth sixth seventh eighth ninth tenth last won winner",
    ),
    (
        Role::Month,
        "january february march april may june july august september october november december",
    ),
    (Role::Exchange, "swap swaps swapped trade trades exchange exchanges ↔"),
    (
        Role::Outset,
        "start starts started starting initial initially originally began begins beginning",
    ),
    (
        Role::Holding,
        "has gets holds keeps takes receives gives passes hands got gave passed handed goes moves",
    ),
    (Role::Abbreviation, "mr mrs ms dr st vs approx"),
    (Role::Qualifier, "the my our final correct corrected short"),
];

/// The roles of one word.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Roles(u32);

impl Roles {
    pub(super) fn of(word: &str) -> Self {
        static TABLE: LazyLock<HashMap<&str, Roles>> = LazyLock::new(|| {
            let mut table = HashMap::<_, Roles>::new();
            for (role, words) in WORDS.iter().copied() {
                for word in words.split_ascii_whitespace() {
                    table.entry(word).or_default().0 |= 1 << role as u32;
                }
            }
            table
        });
        TABLE.get(word).copied().unwrap_or_default()
    }

    pub(super) fn has(self, role: Role) -> bool {
        self.0 & (1 << role as u32) != 0
    }
}

/// Whether two words differ at most by an ending, as "hold" and "holding" do.
pub(super) fn are_alike(one: &str, other: &str) -> bool {
    let ending = one.strip_prefix(other).or_else(|| other.strip_prefix(one));
    ending.is_some_and(|ending| ["", "s", "es", "d", "ed", "ing"].contains(&ending))
}
