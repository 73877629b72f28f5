//! Whether a text gives the right answer.

mod graded;
mod v1;
mod v2;

use std::sync::{Arc, OnceLock};

use anyhow::{Result, bail, ensure};
use serde_json::Value;

pub(crate) use self::graded::Grade;

/// The right answer to one question, for every grader.
#[derive(Clone, Debug)]
pub(crate) struct Solution {
    v1: v1::Key,
    source: Arc<Source>,
}

/// A task as it was written.
#[derive(Clone, Debug)]
struct Source {
    challenge: String,
    /// Spellings of the right answer.
    right: Vec<String>,
    wrong: Vec<String>,
    /// Made when first needed, and then shared by all the nodes that get this task.
    v2: OnceLock<v2::Key>,
}

/// The rules that read an answer. A round names its own, and a released one never changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) enum Grader {
    #[serde(rename = "grader.v1")]
    V1,
    #[serde(rename = "grader.v2")]
    V2,
}

impl Solution {
    fn new(challenge: &str, right: Vec<String>, wrong: Vec<String>) -> Self {
        let v1 = v1::Key::new(challenge, &right, &wrong);
        let source = Source { challenge: challenge.to_owned(), right, wrong, v2: OnceLock::new() };
        Self { v1, source: Arc::new(source) }
    }

    pub(super) fn generated(passage: &str, right: &str, wrong: &[String]) -> Self {
        Self::new(passage, vec![right.to_owned()], wrong.to_vec())
    }

    /// Adds the question that follows a generated passage. `grader.v1` knows only the passage.
    pub(super) fn asking(mut self, question: &str) -> Self {
        let source = Arc::make_mut(&mut self.source);
        source.challenge.extend([" ", question]);
        source.v2.take();
        self
    }

    /// From a challenger's own task. The question is the longest text in its inputs.
    pub(super) fn written(
        expected: &Value,
        options: Option<&Value>,
        inputs: Option<&Value>,
    ) -> Result<Self> {
        let right = phrases("expected", expected)?;
        let wrong = options.map(|options| phrases("options", options)).transpose()?;
        let challenge = inputs.and_then(longest_text).unwrap_or_default();
        Ok(Self::new(challenge, right, wrong.unwrap_or_default()))
    }

    pub(crate) fn expected(&self) -> &str {
        self.v1.expected()
    }

    pub(crate) fn grade(&self, grader: Grader, text: &str) -> Grade {
        let Source { challenge, right, wrong, v2 } = &*self.source;
        match grader {
            Grader::V1 => self.v1.grade(text),
            Grader::V2 => v2::grade(v2.get_or_init(|| v2::Key::new(challenge, right, wrong)), text),
        }
    }
}

fn phrases(name: &str, value: &Value) -> Result<Vec<String>> {
    let items = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
    ensure!(!items.is_empty(), "{name} is an empty list; leave it out");
    let phrase = |item: &Value| {
        let phrase = match item {
            Value::String(text) => text.clone(),
            Value::Number(_) | Value::Bool(_) => {
                String::from_utf8_lossy(&vin_core::json::canonical(item)).into_owned()
            }
            _ => bail!("{name} must be a string, a number, or a list of them"),
        };
        ensure!(
            !v1::words(&phrase).trim().is_empty(),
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
    use super::*;

    #[test]
    fn one_text_for_different_questions_is_constant() {
        for grader in [Grader::V1, Grader::V2] {
            let grade =
                |right, text| Solution::generated("Some passage.", right, &[]).grade(grader, text);
            assert!(Grade::is_constant(&[grade("a", "a b"), grade("b", "A, b.")]));
            assert!(Grade::is_constant(&[grade("a", "<think>a</think>b"), grade("b", "b")]));
            assert!(!Grade::is_constant(&[grade("a", "a"), grade("a", "a")]));
            assert!(!Grade::is_constant(&[grade("a", "a"), grade("b", "b")]));
        }
    }
}
