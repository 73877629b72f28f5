//! `grader.v1`: the first option named is the choice. Stored rounds are audited with it, so it must never change.

use super::graded::{Grade, fingerprint};
use crate::cause::Cause;

/// With fewer words than this between them, two options are a list and not two statements.
const STATEMENT_WORDS: usize = 3;

/// What a right answer says. Every text in it is in the form that [`words`] gives.
#[derive(Clone, Debug)]
pub(super) struct Key {
    /// Spellings of the right answer.
    right: Vec<String>,
    wrong: Vec<String>,
    /// What an echo repeats.
    question: Option<String>,
}

impl Key {
    pub(super) fn new(question: &str, right: &[String], wrong: &[String]) -> Self {
        let right: Vec<_> = right.iter().map(|spelling| words(spelling)).collect();
        let wrong = wrong.iter().map(|option| words(option));
        let wrong = wrong.filter(|option| !right.contains(option)).collect();
        let question = Some(words(question))
            .filter(|question| !question.trim().is_empty() && !right.contains(question));
        Self { right, wrong, question }
    }

    pub(super) fn expected(&self) -> &str {
        self.right.first().map_or("", |right| right.trim())
    }

    pub(super) fn grade(&self, text: &str) -> Grade {
        let text = words(text.rsplit("</think>").next().unwrap_or(text));
        Grade {
            fault: self.fault(&text),
            said: fingerprint(&text),
            sought: fingerprint(&self.right),
        }
    }

    fn fault(&self, text: &str) -> Option<Cause> {
        if self.question.as_ref().is_some_and(|question| text.contains(question)) {
            return Some(Cause::Echo);
        }
        // Reasoning may name every option, so a conclusion after the word "answer" is read alone.
        let conclusion = text.rfind(" answer ").and_then(|at| text.get(at..));
        let conclusion = conclusion
            .map(|text| (text, self.mentions(text)))
            .filter(|(_, named)| !named.is_empty());
        let (text, named) = conclusion.unwrap_or_else(|| (text, self.mentions(text)));
        let apart = |[first, second]: &[Mention; 2]| {
            text.get(first.end..second.start)
                .is_some_and(|gap| gap.split_whitespace().count() >= STATEMENT_WORDS)
        };
        let every_option = named.len() > 2 && named.len() > self.wrong.len();
        if every_option || !named.array_windows().all(apart) {
            return Some(Cause::ListsOptions);
        }
        named.first().is_none_or(|first| !first.right).then_some(Cause::WrongAnswer)
    }

    /// The first mention of each option, in order.
    fn mentions(&self, text: &str) -> Vec<Mention> {
        let find = |phrase: &String, right| {
            // An option inside a longer one, as "true" is in "not true", is not named by it.
            let longer =
                self.right.iter().chain(&self.wrong).filter(|other| other.len() > phrase.len());
            let covered = |start: usize| {
                let mut places = longer
                    .clone()
                    .filter_map(|other| Some((start.checked_sub(other.find(phrase)?)?, other)));
                places.any(|(at, other)| text.get(at..).is_some_and(|rest| rest.starts_with(other)))
            };
            let start = text
                .match_indices(phrase)
                .map(|(start, _)| start)
                .find(|start| !covered(*start))?;
            Some(Mention { start, end: start + phrase.len() - 1, right })
        };
        let right = self.right.iter().filter_map(|phrase| find(phrase, true)).min();
        let mut named: Vec<_> =
            self.wrong.iter().filter_map(|phrase| find(phrase, false)).chain(right).collect();
        named.sort_unstable();
        named
    }
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Mention {
    start: usize,
    end: usize,
    right: bool,
}

/// The words of a text in lower case, with one space on each side of each. `-1,234.5` is the word `-1234.5`.
pub(super) fn words(text: &str) -> String {
    let mut out = String::with_capacity(text.len() + 2);
    out.push(' ');
    let (mut characters, mut previous) = (text.chars().peekable(), ' ');
    while let Some(character) = characters.next() {
        let before_digit = characters.peek().is_some_and(char::is_ascii_digit);
        let in_number = before_digit && previous.is_ascii_digit();
        // Chinese and Japanese put no space between words.
        let alone = matches!(character, '\u{3040}'..='\u{30ff}' | '\u{3400}'..='\u{9fff}');
        match character {
            _ if character.is_ascii_alphanumeric() => out.push(character.to_ascii_lowercase()),
            ',' if in_number
                && characters.clone().take(4).take_while(char::is_ascii_digit).count() == 3 => {}
            '.' if in_number => out.push('.'),
            '-' | '−' if before_digit && !previous.is_alphanumeric() => out.push('-'),
            _ if character.is_alphanumeric() && !alone => out.extend(character.to_lowercase()),
            _ => {
                out.extend((!out.ends_with(' ')).then_some(' '));
                out.extend([character, ' '].into_iter().filter(|_| alone));
            }
        }
        previous = character;
    }
    out.extend((!out.ends_with(' ')).then_some(' '));
    out
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::challenge::{Grader, Solution};

    fn fault(expected: Value, options: Value, text: &str) -> Option<Cause> {
        let inputs = json!({"challenge": "Who is the baker, Tom or Ann?"});
        Solution::written(&expected, Some(&options), Some(&inputs))
            .unwrap()
            .grade(Grader::V1, text)
            .fault
    }

    #[test]
    fn a_verbose_answer_passes() {
        for text in [
            "tom",
            "Sure! Based on the passage, **Tom** is the baker. Let me know if I can answer anything else.",
            "Tom is the baker, while Ann is a pilot.",
            "<think>Ann? Bob? Tom?</think>It is Tom.",
            "Ann is a pilot, Bob is a nurse, and Tom bakes.\n\nAnswer: Tom",
        ] {
            assert_eq!(fault(json!("Tom"), json!(["Tom", "Ann", "Bob"]), text), None, "{text}");
        }
    }

    #[test]
    fn hedging_does_not_pass() {
        for (text, cause) in [
            ("Who is the baker, Tom or Ann? Answer: Tom", Cause::Echo),
            ("Tom, Ann", Cause::ListsOptions),
            ("Answer: Tom or Ann", Cause::ListsOptions),
            ("Tom may be the one. Ann may be the one. Bob may be the one.", Cause::ListsOptions),
            ("Ann is the baker, and not Tom.", Cause::WrongAnswer),
            ("Tommy", Cause::WrongAnswer),
            ("", Cause::WrongAnswer),
        ] {
            assert_eq!(fault(json!("Tom"), json!(["Ann", "Bob"]), text), Some(cause), "{text}");
        }
    }

    #[test]
    fn a_number_or_phrase_matches_whole() {
        let right = |expected, text| fault(expected, json!(["true", "not true"]), text).is_none();
        assert!(right(json!(41234), "It is 41,234."));
        assert!(right(json!(["four", 4.0]), "2+2=4"));
        assert!(right(json!("not true"), "That is not true."));
        assert!(right(json!("東京"), "首都は東京です"));
        assert!(!right(json!("true"), "That is not true."));
        assert!(["-4", "4.5", "14", "1,004"].iter().all(|text| !right(json!(4), text)));
    }
}
