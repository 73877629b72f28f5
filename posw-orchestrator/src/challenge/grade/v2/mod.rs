//! `grader.v2`: reads the final answer, in its usual spellings.
//!
//! A reply is reduced to one choice by rules that treat every option alike, and only then compared with the right
//! answer. So a hedge that the rules do not recognise is still only one guess.
//!
//! # What is read
//!
//! - Thinking is dropped. So are the repeated challenge or passage, questions, closing
//!   pleasantries, and everything from a "Question:" that follows the answer.
//! - Case, punctuation, Markdown, LaTeX, full-width forms and units do not matter. `80,787`,
//!   `80 787`, `80'787`, `80787.00` and English words are one number. So is `80.787`, if a whole
//!   number of four digits or more is sought.
//! - The values are the task's options, and any number as long as an option of three digits or
//!   more. If a number is sought without options, every number is a value. Yes and no, true and
//!   false, and A to E are options of each other.
//! - These are not values: what is denied ("not X", "X is wrong"), a neighbour ("behind X"), a
//!   limit ("more than X"), an operand, and a percentage in answer to "How many".
//!
//! # Which value is the choice
//!
//! The first rule that applies decides:
//!
//! 1. What follows the last label, on its line or the next: `Answer:`, "The answer is",
//!    `\boxed{}`, `<answer>`, `{"answer": …}` or `#### 12`.
//! 2. An opening answer, alone or in the question's words and not copied from the passage, unless
//!    a later one of that kind replaces it.
//! 3. The last conclusion, result, or clause on the question's topic: "So it is Delvas."
//! 4. The most prominent mention, and the first of two equals. Prominent means, in order: not in an
//!    aside, not in a list, bold, alone in its sentence, not copied.
//!
//! After a correction ("Wait", "Actually") the reading starts again. The earlier choice stands
//! only if no other follows and it was not called wrong.
//!
//! A remark changes no choice, unless it concludes or hedges. After "The capital of Australia is
//! Canberra", "Perth is the capital of Western Australia" is a remark, because it adds words to
//! the question's, and no fewer than the choice did. If the passage names options, only a choice
//! by rule 1 or 2 is protected in this way. After "Actually" or "Sorry" with no word of a mistake,
//! a number outside rules 1 and 2 is a remark if it is shorter than the choice, or if the choice
//! was stated outright and the clause goes on after the number.
//!
//! Where the passage names each option once, a node could repeat every fact. There the question's
//! words choose nothing. They only fail a reply whose sentence on the topic names another option.
//!
//! A choice of several values is `lists_options`. A reply that repeats the challenge and chooses
//! nothing is `echo`. Any other miss is `wrong_answer`.
//!
//! # Limits
//!
//! - The rules know English, and a few Chinese and Japanese words for "answer", "not" and "or".
//! - They go by words. "Actually, the subtotal was 34575" is taken for a correction of 27365, and
//!   "91 is not prime" is not read as "no".
//! - A right reply that gives each option a similar sentence and never concludes is
//!   `lists_options`.
//! - The replies in `tests/replies.txt` are model-written and model-labelled. They give no error
//!   rate.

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
