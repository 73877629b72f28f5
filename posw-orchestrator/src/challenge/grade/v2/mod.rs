//! `grader.v2`: reads the final answer, in its usual spellings. `docs/grading.md` gives the rules.
//!
//! A reply is reduced to one choice by rules that treat every option alike, and only then compared with the right
//! answer. So a hedge that the rules do not recognise is still only one guess.

mod choice;
mod claim;
mod clause;
mod key;
mod lexicon;
mod markup;
mod mention;
mod number;
mod question;
mod quote;
mod revision;
mod said;
mod statement;
#[cfg(test)]
mod tests;
mod thinking;
mod token;

pub(super) use self::key::Key;
use self::said::Said;
use super::graded::{Grade, fingerprint};
use crate::cause::Cause;

pub(super) fn grade(key: &Key, text: &str) -> Grade {
    let tokens = token::read(&thinking::remove(text), key.notation);
    let said = fingerprint(token::words(&tokens).collect::<Vec<_>>());
    let mut tokens = key.name_options(tokens);
    let mut echoed = false;
    for quote in &key.quotes {
        echoed |= quote.remove(&mut tokens);
    }
    let fault = match choice::choose(&statement::split(&tokens), key) {
        Some(Said::One(token::RIGHT)) => None,
        Some(Said::Several) => Some(Cause::ListsOptions),
        None if echoed => Some(Cause::Echo),
        Some(Said::One(_)) | None => Some(Cause::WrongAnswer),
    };
    Grade { fault, said, sought: fingerprint(key.options.first()) }
}
