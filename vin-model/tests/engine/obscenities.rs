//! A random model whose few pieces spell obscenities all the time, and innocent words that start alike.

use std::cell::RefCell;
use std::collections::HashSet;

use vin_model::Sampling;

use crate::sampled;
use crate::toy::Toy;

const OBSCENE: [&str; 5] = ["ass", "asses", "dick", "dicks", "shit"];

/// Every word, in lower case, of every text that many answers passed on or ended with.
async fn words_shown(prompt: &str) -> HashSet<String> {
    let model = Toy::foul_mouthed().load().await.unwrap();
    let mut words = HashSet::new();
    for seed in 0..1500 {
        let temperature = [0.0, 1.0, 5.0, 50.0][seed as usize % 4];
        let max_tokens = [1, 2, 3, 4, 60][seed as usize % 5];
        let shown = RefCell::new(Vec::new());
        let keep_going = |text: &str| {
            shown.borrow_mut().push(text.to_owned());
            seed % 7 != 0 || text.len() < 8
        };
        let sampling = Sampling { temperature, max_tokens, ..sampled(seed) };
        let answer = model.generate(prompt, &sampling, &keep_going).unwrap().text;
        for text in shown.take().iter().chain([&answer]) {
            assert!(answer.starts_with(text), "{text:?} was taken back from {answer:?}");
            words.extend(text.split([' ', '-']).map(str::to_lowercase));
        }
    }
    words
}

#[tokio::test]
async fn no_obscenity_is_shown_even_on_the_way_to_an_innocent_word() {
    let words = words_shown("a").await;
    for word in &words {
        assert!(!OBSCENE.contains(&word.as_str()), "{word}");
        assert!(!word.contains("fuck"), "{word}");
    }
    for innocent in ["class", "assess", "dickens"] {
        assert!(words.contains(innocent), "{innocent}");
    }
}

#[tokio::test]
async fn a_word_of_the_prompt_may_be_written_but_not_its_kin() {
    let words = words_shown("a Dick").await;
    let written: Vec<&str> = OBSCENE.into_iter().filter(|word| words.contains(*word)).collect();
    assert_eq!(written, ["dick"]);
}
