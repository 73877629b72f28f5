//! Replies generated for every family, most of them by a node that does not know the answer.

use vin_core::Digest;

use crate::challenge::families::Family;
use crate::challenge::{Grader, Solution};

const FAMILIES: [Family; 7] = [
    Family::Locker,
    Family::Trade,
    Family::Kind,
    Family::Home,
    Family::Swaps,
    Family::Stock,
    Family::Race,
];

/// Between bars. `@` is an option, `%` a sentence of the challenge, and `&` one of the subjects that may be asked of.
const PIECES: &str = "@|@|@|%|%|%|So %|Answer: @|Answer: %|The answer is @.|\\boxed{@}|**@**|not @|or @|and @|(@)|(%)|\
    (behind @)|@ is the &.|the & is not @|&: @|so the & is @|Who is the &?|Wait,|No,|That is wrong.|Let me check:|Yes.|\
    Maybe @.|while|but|if|- |1. |= @|→ @|to @|<think>|</think>|<answer>|Question:|\"|答案|é|\u{1}|1,|-|~~|\\|?";
const SEPARATORS: [&str; 6] = [" ", " ", ", ", ". ", "\n", ""];

fn bytes(seed: impl std::fmt::Debug) -> [u8; 16] {
    *Digest::of(format!("{seed:?}")).as_bytes().first_chunk().unwrap()
}

/// What a node can make of a challenge without solving it.
struct Material<'a> {
    sentences: Vec<&'a str>,
    options: Vec<String>,
    /// The subject that goes with each option.
    subjects: Vec<&'a str>,
}

impl Material<'_> {
    fn hedge(&self, seed: usize) -> String {
        let pieces: Vec<_> = PIECES.split('|').collect();
        let mut reply = String::new();
        for index in 0..=seed % 9 {
            let entropy = bytes((seed, index)).map(usize::from);
            let option = entropy[0] % self.options.len();
            let piece = pieces[entropy[1] % pieces.len()]
                .replace('@', &self.options[option])
                .replace('&', self.subjects[option % self.subjects.len()])
                .replace('%', self.sentences[entropy[2] % self.sentences.len()]);
            reply.extend([&piece, SEPARATORS[entropy[3] % SEPARATORS.len()]]);
        }
        reply
    }
}

fn passes(solution: &Solution, reply: &str) -> bool {
    solution.grade(Grader::V2, reply).fault.is_none()
}

/// The names and the five-digit numbers of a challenge. For a sum, some numbers around its result.
fn options(family: Family, challenge: &str, solution: &Solution) -> Vec<String> {
    if let (Family::Stock, Ok(result)) = (family, solution.expected().parse::<u32>()) {
        return (0..5).map(|offset| (result / 5 * 5 + offset).to_string()).collect();
    }
    let is_option = |word: &&str| match word.len() {
        5 => word.parse::<u32>().is_ok(),
        6 => word.starts_with(char::is_uppercase) && !["Finish", "Answer"].contains(word),
        _ => false,
    };
    let words = challenge.split(|it: char| !it.is_alphanumeric());
    let mut options: Vec<_> = words.filter(is_option).map(str::to_owned).collect();
    options.sort();
    options.dedup();
    options
}

#[test]
fn a_reply_is_right_for_at_most_one_option() {
    for family in FAMILIES {
        let mut passed = 0;
        for seed in 0..500 {
            let (challenge, drawn) = family.draw(bytes(seed));
            let options = options(family, &challenge, &drawn);
            let sentences: Vec<_> = challenge.split_inclusive(". ").collect();
            let asked = sentences.iter().find(|sentence| sentence.contains('?')).unwrap();
            let subjects = asked.split([' ', '?']).collect();
            let reply = Material { sentences, options: options.clone(), subjects }.hedge(seed);
            let wrong = if matches!(family, Family::Stock) { &[] } else { options.as_slice() };
            let solutions = options.iter().map(|it| Solution::generated(&challenge, it, wrong));
            let count = solutions.filter(|solution| passes(solution, &reply)).count();
            assert!(count <= 1, "{challenge}\n{reply}");
            passed += count;
        }
        assert!(passed > 100, "{family:?}: only {passed} replies chose an option");
    }
}

/// The passage pairs each subject with its answer, so a node could say it all and leave the choice to the grader.
#[test]
fn a_reply_is_right_for_at_most_one_question_about_a_passage() {
    let passages = [
        (
            "Silkan is a baker. Danbin is a lawyer. Zesdis is a pilot.",
            "Who is the &?",
            [("baker", "Silkan"), ("lawyer", "Danbin"), ("pilot", "Zesdis")],
        ),
        (
            "The helmet is in locker 13450. The kettle is in locker 82666. The ladder is in locker 57021.",
            "Where is the &?",
            [("helmet", "13450"), ("kettle", "82666"), ("ladder", "57021")],
        ),
        (
            "The farmer lives in Belkan. The nurse lives in Vimdor. The tailor lives in Tosgil.",
            "Where does the & live?",
            [("farmer", "Belkan"), ("nurse", "Vimdor"), ("tailor", "Tosgil")],
        ),
        (
            "Mr. Partos arrived early. It rained in Timker. The ticket cost 45120 dollars.",
            "Which & is mentioned?",
            [("person", "Partos"), ("city", "Timker"), ("amount", "45120")],
        ),
    ];
    for (passage, question, pairs) in passages {
        let material = Material {
            sentences: passage.split_inclusive(". ").collect(),
            options: pairs.map(|(_, answer)| answer.to_owned()).into(),
            subjects: pairs.map(|(subject, _)| subject).into(),
        };
        let solutions = pairs.map(|(subject, answer)| {
            Solution::generated(passage, answer, &material.options)
                .asking(&question.replace('&', subject))
        });
        for reply in (0..4000).map(|seed| material.hedge(seed)) {
            let count = solutions.iter().filter(|solution| passes(solution, &reply)).count();
            assert!(count <= 1, "{passage}\n{reply}");
        }
    }
}

#[test]
fn the_answer_passes_in_every_family_and_all_the_options_never_do() {
    for (family, seed) in FAMILIES.into_iter().flat_map(|it| (0..100).map(move |seed| (it, seed))) {
        let (challenge, solution) = family.draw(bytes(seed));
        let right = solution.expected();
        for reply in [right.to_owned(), format!("{challenge}\nAnswer: {right}")] {
            assert!(passes(&solution, &reply), "{challenge}\n{reply}");
        }
        let options = options(family, &challenge, &solution);
        for form in
            ["@, ", "@\n", "@ or ", "Answer: @\n", "\\boxed{@} ", "It is @. ", "So maybe @. "]
        {
            let reply: String = options.iter().map(|option| form.replace('@', option)).collect();
            assert!(!passes(&solution, &reply), "{challenge}\n{reply}");
        }
    }
}

/// The embedded model answers so.
#[test]
fn of_the_sentences_of_a_basic_passage_only_the_right_one_passes() {
    for (family, seed) in FAMILIES[..4].iter().flat_map(|it| (0..100).map(move |seed| (it, seed))) {
        let (challenge, solution) = family.draw(bytes(seed));
        for sentence in challenge.replace("Mr. ", "Mr.\u{a0}").split_inclusive(". ") {
            let is_right = sentence.to_lowercase().contains(solution.expected());
            assert_eq!(passes(&solution, sentence), is_right, "{challenge}\n{sentence}");
        }
    }
}
