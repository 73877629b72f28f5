//! Whether a text gives the right answer. Case, punctuation and wording around the answer do not matter.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use anyhow::{Result, bail, ensure};
use serde_json::Value;

use crate::cause::Cause;

/// With fewer words than this between them, two options are a list and not two statements.
const STATEMENT_WORDS: usize = 3;

/// What a right answer says. Every text in it is in the form that [`words`] gives.
#[derive(Clone, Debug)]
pub(crate) struct Solution {
    /// Spellings of the right answer.
    right: Vec<String>,
    wrong: Vec<String>,
    /// What an echo repeats.
    question: Option<String>,
}

/// The rules that read an answer. A round names its own, and a released one never changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) enum Grader {
    #[serde(rename = "grader.v1")]
    V1,
    #[serde(rename = "grader.v2")]
    V2,
}

/// The grade of one answer.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Grade {
    pub(crate) fault: Option<Cause>,
    /// Fingerprints of the answer and of the solution, to tell a constant answer.
    said: u64,
    sought: u64,
}

impl Solution {
    pub(super) fn generated(passage: &str, right: &str, wrong: &[String]) -> Self {
        let wrong = wrong.iter().map(|option| words(option)).collect();
        Self { right: vec![words(right)], wrong, question: Some(words(passage)) }
    }

    /// From a challenger's own task. The question is the longest text in its inputs.
    pub(super) fn written(
        expected: &Value,
        options: Option<&Value>,
        inputs: Option<&Value>,
    ) -> Result<Self> {
        let right = phrases("expected", expected)?;
        let mut wrong =
            options.map(|options| phrases("options", options)).transpose()?.unwrap_or_default();
        wrong.retain(|option| !right.contains(option));
        let question = inputs.and_then(longest_text).map(words);
        let question =
            question.filter(|question| !question.trim().is_empty() && !right.contains(question));
        Ok(Self { right, wrong, question })
    }

    pub(crate) fn expected(&self) -> &str {
        self.right.first().map_or("", |right| right.trim())
    }

    pub(crate) fn grade(&self, _grader: Grader, text: &str) -> Grade {
        let text = words(text.rsplit("</think>").next().unwrap_or(text));
        let hasher = BuildHasherDefault::<DefaultHasher>::default();
        Grade {
            fault: self.fault(&text),
            said: hasher.hash_one(&text),
            sought: hasher.hash_one(&self.right),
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

impl Grade {
    /// Whether one text was given to questions with different answers. It is then right nowhere, even by luck.
    pub(crate) fn is_constant(grades: &[Self]) -> bool {
        grades.array_windows().all(|[one, next]| one.said == next.said)
            && grades.array_windows().any(|[one, next]| one.sought != next.sought)
    }
}

/// The words of a text in lower case, with one space on each side of each. `-1,234.5` is the word `-1234.5`.
fn words(text: &str) -> String {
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

fn phrases(name: &str, value: &Value) -> Result<Vec<String>> {
    let items = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
    ensure!(!items.is_empty(), "{name} is an empty list; leave it out");
    let phrase = |item: &Value| {
        let phrase = match item {
            Value::String(text) => words(text),
            Value::Number(_) | Value::Bool(_) => {
                words(&String::from_utf8_lossy(&vin_core::json::canonical(item)))
            }
            _ => bail!("{name} must be a string, a number, or a list of them"),
        };
        ensure!(
            !phrase.trim().is_empty(),
            "{name} has {item}, in which there is no letter or digit to look for"
        );
        Ok(phrase)
    };
    items.iter().map(phrase).collect()
}

fn longest_text(value: &Value) -> Option<&str> {
    match value {
        Value::Array(items) => {
            items.iter().filter_map(longest_text).max_by_key(|text| (text.len(), *text))
        }
        Value::Object(members) => {
            members.values().filter_map(longest_text).max_by_key(|text| (text.len(), *text))
        }
        other => other.as_str(),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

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
        assert!(right(json!(41234), "It is 41,234.") && right(json!(["four", 4.0]), "2+2=4"));
        assert!(
            right(json!("not true"), "That is not true.") && right(json!("東京"), "首都は東京です")
        );
        assert!(!right(json!("true"), "That is not true."));
        assert!(["-4", "4.5", "14", "1,004"].iter().all(|text| !right(json!(4), text)));
    }

    #[test]
    fn one_text_for_different_questions_is_constant() {
        let grade =
            |right, text| Solution::generated("Some passage.", right, &[]).grade(Grader::V1, text);
        assert!(Grade::is_constant(&[grade("a", "a b"), grade("b", "A, b.")]));
        assert!(!Grade::is_constant(&[grade("a", "a"), grade("a", "a")]));
        assert!(!Grade::is_constant(&[grade("a", "a"), grade("b", "b")]));
    }
}
