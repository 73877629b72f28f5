//! What a clause gives as the answer: one value, or several.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Said<'a> {
    One(&'a str),
    Several,
}
