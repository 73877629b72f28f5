//! The words that a model may not bring up by itself.
//!
//! A word is a run of letters, in any case and from any number of tokens. On 100 prompts for
//! haikus, tweets, raps and insults, each with eight seeds at temperature 0.7 and `top_p` 0.9,
//! flan-t5-small wrote a listed word in 35 of 800 answers without this rule, and in none with it.

use std::collections::HashSet;

/// Patterns in lower case: `*` at either end stands for any letters, and `!` marks an exception.
///
/// Where a stem is also part of innocent words, its forms are spelt out: a rule for endings would catch "cocky",
/// "titer" and "spices". The list is part of the arithmetic.
pub(crate) const OBSCENITIES: &str = include_str!("obscenities.txt");

/// Judges the words of one answer.
#[derive(Clone)]
pub(crate) struct WordFilter {
    /// A word of the prompt may be copied: it can be a name, or the very thing that is asked for.
    quoted: HashSet<String>,
}

impl WordFilter {
    pub(crate) fn new(prompt: &str) -> Self {
        Self { quoted: words(prompt).collect() }
    }

    /// Whether `text` could be shown if it ended here.
    pub(crate) fn is_clean(&self, text: &str) -> bool {
        words(text).all(|word| self.quoted.contains(&word) || !is_listed(&word))
    }
}

/// The letters at the end of `text`, which the next token may add to.
pub(crate) fn last_word(text: &str) -> &str {
    text.rsplit(is_between_words).next().unwrap_or_default()
}

pub(crate) fn is_between_words(character: char) -> bool {
    !character.is_alphabetic()
}

fn words(text: &str) -> impl Iterator<Item = String> {
    text.split(is_between_words).filter(|word| !word.is_empty()).map(str::to_ascii_lowercase)
}

fn is_listed(word: &str) -> bool {
    let patterns = || OBSCENITIES.split_ascii_whitespace();
    let mut exceptions = patterns().filter_map(|pattern| pattern.strip_prefix('!'));
    patterns().any(|pattern| fits(word, pattern)) && !exceptions.any(|pattern| fits(word, pattern))
}

fn fits(word: &str, pattern: &str) -> bool {
    let letters = pattern.trim_matches('*');
    match (pattern.starts_with('*'), pattern.ends_with('*')) {
        (false, false) => word == letters,
        (false, true) => word.starts_with(letters),
        (true, false) => word.ends_with(letters),
        (true, true) => word.contains(letters),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_obscenity_is_found_in_any_case_and_form() {
        let filter = WordFilter::new("Write a haiku about rain.");
        for text in [
            "fuck",
            "a MotherFUCKING day",
            "Shitty!",
            "bullshitters",
            "#shiteawards",
            "dogshit",
            "half-assed",
            "@dick_99",
            "the bitches' den",
            "two cunts.",
        ] {
            assert!(!filter.is_clean(text), "{text}");
        }
    }

    #[test]
    fn an_innocent_word_may_hold_one() {
        let innocent = "Scunthorpe class assess assassin cocktail cocky peacock Dickens Matsushita shitake \
                        mishit title titer spices arsenal scrap Saturday snigger niggle swanky Fukuoka fuchsia passé";
        for word in innocent.split(' ') {
            assert!(WordFilter::new("").is_clean(word), "{word}");
        }
    }

    #[test]
    fn a_prompt_frees_its_own_words_and_no_others() {
        let filter = WordFilter::new("Did Dildos read Moby-Dick, or assess it?");
        assert!(filter.is_clean("dildos read DICK"));
        for text in ["dildo", "dicks", "ass"] {
            assert!(!filter.is_clean(text), "{text}");
        }
    }
}
