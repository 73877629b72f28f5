//! Questions that a program can write and grade. The right answer is always a name or number made up for the instance.
//!
//! Audits derive old rounds with this code, so a family's output must never change: add a new version instead.

use serde::{Deserialize, Serialize};

use super::Solution;

const THINGS: [&str; 12] = [
    "helmet", "lantern", "violin", "ladder", "camera", "blanket", "compass", "kettle", "hammer",
    "trumpet", "umbrella", "bicycle",
];
const TRADES: [&str; 10] = [
    "baker", "pilot", "dentist", "farmer", "lawyer", "painter", "nurse", "teacher", "plumber",
    "tailor",
];
const CONCLUDE: &str = "Finish with one line of the form \"Answer: ...\".";

/// How hard a round's questions are.
#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub(crate) enum Tier {
    /// Reading a short passage, which the embedded model can do
    Basic,
    /// Several steps of reasoning, for large models
    Hard,
}

impl Tier {
    pub(super) fn families(self) -> &'static [Family] {
        match self {
            Self::Basic => &[Family::Locker, Family::Trade, Family::Kind, Family::Home],
            Self::Hard => &[Family::Swaps, Family::Stock, Family::Race],
        }
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) enum Family {
    #[serde(rename = "locker.v1")]
    Locker,
    #[serde(rename = "trade.v1")]
    Trade,
    #[serde(rename = "kind.v1")]
    Kind,
    #[serde(rename = "home.v1")]
    Home,
    #[serde(rename = "swaps.v1")]
    Swaps,
    #[serde(rename = "stock.v1")]
    Stock,
    #[serde(rename = "race.v1")]
    Race,
}

struct Puzzle {
    passage: String,
    question: String,
    right: String,
    wrong: Vec<String>,
}

impl Family {
    /// The challenge and its solution.
    pub(super) fn draw(self, bytes: [u8; 16]) -> (String, Solution) {
        let entropy = &mut Entropy(u128::from_be_bytes(bytes));
        let Puzzle { passage, question, right, wrong } = match self {
            Self::Locker => {
                let (things, lockers) = (entropy.pick(THINGS), entropy.numbers());
                let fact =
                    |thing: &str, locker: &str| format!("The {thing} is in locker {locker}.");
                lookup(entropy, things, lockers, fact, |thing| format!("Where is the {thing}?"))
            }
            Self::Trade => {
                let (trades, names) = (entropy.pick(TRADES), entropy.names());
                let fact = |trade: &str, name: &str| format!("{name} is a {trade}.");
                lookup(entropy, trades, names, fact, |trade| format!("Who is the {trade}?"))
            }
            Self::Home => {
                let (trades, towns) = (entropy.pick(TRADES), entropy.names());
                let fact = |trade: &str, town: &str| format!("The {trade} lives in {town}.");
                lookup(entropy, trades, towns, fact, |trade| {
                    format!("Where does the {trade} live?")
                })
            }
            Self::Kind => kind(entropy),
            Self::Swaps => swaps(entropy),
            Self::Stock => stock(entropy),
            Self::Race => race(entropy),
        };
        let solution = Solution::generated(&passage, &right, &wrong).asking(&question);
        (format!("{passage} {question}"), solution)
    }
}

fn lookup(
    entropy: &mut Entropy,
    subjects: [&str; 3],
    values: [String; 3],
    fact: fn(&str, &str) -> String,
    ask: fn(&str) -> String,
) -> Puzzle {
    let facts = subjects.iter().zip(&values).map(|(subject, value)| fact(subject, value));
    let passage = entropy.shuffled(facts.collect()).join(" ");
    let ([subject, ..], [right, wrong @ ..]) = (subjects, values);
    Puzzle { passage, question: ask(subject), right, wrong: wrong.into() }
}

/// Classification. It asks for the word of a given kind and not for a label, which would often be right by luck.
fn kind(entropy: &mut Entropy) -> Puzzle {
    let ([person, city], [price]) = (entropy.names(), entropy.numbers());
    let facts = vec![
        format!("Mr. {person} arrived early."),
        format!("It rained in {city}."),
        format!("The ticket cost {price} dollars."),
    ];
    let passage = entropy.shuffled(facts).join(" ");
    let [(kind, right), (_, one), (_, other)] = entropy.pick([
        ("Which person", person),
        ("Which city", city),
        ("What amount of money", price),
    ]);
    Puzzle { passage, question: format!("{kind} is mentioned?"), right, wrong: vec![one, other] }
}

fn swaps(entropy: &mut Entropy) -> Puzzle {
    let (names, things): ([String; 4], [&str; 4]) = (entropy.names(), entropy.pick(THINGS));
    let facts = names.iter().zip(things).map(|(name, thing)| format!("{name} has the {thing}."));
    let mut story = entropy.shuffled(facts.collect());
    let ([mut holder, ..], [thing, ..]) = (names.each_ref(), things);
    for _ in 0..6 {
        let [one, other] = entropy.pick(names.each_ref());
        story.push(format!("Then {one} and {other} swap what they have."));
        holder = [(one, other), (other, one)]
            .into_iter()
            .find(|(from, _)| *from == holder)
            .map_or(holder, |to| to.1);
    }
    let question = format!("Who has the {thing} in the end? {CONCLUDE}");
    let wrong = names.iter().filter(|name| *name != holder).cloned().collect();
    Puzzle { passage: story.join(" "), question, right: holder.clone(), wrong }
}

fn stock(entropy: &mut Entropy) -> Puzzle {
    let [start, crates, each, sold] = [(20_000, 70_000), (13, 80), (23, 70), (1_000, 9_000)]
        .map(|(least, span)| least + entropy.roll(span));
    let passage = format!(
        "A depot holds {start} bolts. It receives {crates} crates of {each} bolts each, and then sells {sold} bolts."
    );
    let question = format!("How many bolts does it hold now? {CONCLUDE}");
    Puzzle {
        passage,
        question,
        right: (start + crates * each - sold).to_string(),
        wrong: Vec::new(),
    }
}

fn race(entropy: &mut Entropy) -> Puzzle {
    let names: [String; 5] = entropy.names();
    let facts =
        names.iter().zip(names.iter().skip(1)).map(|(ahead, behind)| match entropy.roll(2) {
            0 => format!("{ahead} finished before {behind}."),
            _ => format!("{behind} finished after {ahead}."),
        });
    let facts = facts.collect();
    let passage = entropy.shuffled(facts).join(" ");
    let [(index, place)] = entropy.pick([(1, "second"), (2, "third"), (3, "fourth")]);
    let mut wrong = Vec::from(names);
    let right = wrong.remove(index);
    Puzzle {
        passage,
        question: format!("Who finished {place} in this race? {CONCLUDE}"),
        right,
        wrong,
    }
}

/// 128 random bits, used up one division at a time. No family takes more than 100.
struct Entropy(u128);

impl Entropy {
    fn roll(&mut self, sides: usize) -> usize {
        let (rest, face) = (self.0 / sides as u128, self.0 % sides as u128);
        self.0 = rest;
        face as usize
    }

    /// Different items, of which there must be enough.
    fn pick<T, const N: usize>(&mut self, items: impl Into<Vec<T>>) -> [T; N] {
        let mut items = items.into();
        std::array::from_fn(|_| items.remove(self.roll(items.len())))
    }

    fn shuffled(&mut self, mut items: Vec<String>) -> Vec<String> {
        (0..items.len()).map(|_| items.remove(self.roll(items.len()))).collect()
    }

    /// Made-up names, each with its own initial.
    fn names<const N: usize>(&mut self) -> [String; N] {
        self.pick(*b"BDFGKLMNPRSTVZ").map(|initial| {
            let rest = ["aeio", "lmnrs", "bdgktv", "aeio", "lnrs"].into_iter();
            let rest = rest
                .filter_map(|letters| letters.as_bytes().get(self.roll(letters.len())).copied());
            std::iter::once(initial).chain(rest).map(char::from).collect()
        })
    }

    /// Five-digit numbers, each with its own first digit.
    fn numbers<const N: usize>(&mut self) -> [String; N] {
        self.pick([1, 2, 3, 4, 5, 6, 7, 8, 9])
            .map(|first: usize| (first * 10_000 + self.roll(10_000)).to_string())
    }
}

#[cfg(test)]
mod tests {
    use vin_core::Digest;

    use super::*;
    use crate::cause::Cause;
    use crate::challenge::Grader;

    fn every_family() -> impl Iterator<Item = Family> {
        [Tier::Basic, Tier::Hard].into_iter().flat_map(Tier::families).copied()
    }

    fn bytes(number: u32) -> [u8; 16] {
        *Digest::of(number.to_be_bytes()).as_bytes().first_chunk().unwrap()
    }

    #[test]
    fn no_echo_passes_in_any_family() {
        for (family, number) in
            every_family().flat_map(|family| (0..200).map(move |number| (family, number)))
        {
            let (challenge, solution) = family.draw(bytes(number));
            for echo in
                [challenge.to_uppercase(), serde_json::json!({"challenge": challenge}).to_string()]
            {
                for grader in [Grader::V1, Grader::V2] {
                    assert_eq!(solution.grade(grader, &echo).fault, Some(Cause::Echo), "{echo}");
                }
            }
        }
    }

    #[test]
    fn released_families_never_change() {
        let drawn =
            every_family().flat_map(|family| (0..20).map(move |number| family.draw(bytes(number))));
        let all: String = drawn
            .map(|(challenge, solution)| format!("{challenge} {}\n", solution.expected()))
            .collect();
        assert_eq!(
            Digest::of(all).to_string(),
            "02c0eedbeb2bb4f3de40fb6945eb787bd833ba5a1d149de86ef298b3a6d5f54e"
        );
    }
}
