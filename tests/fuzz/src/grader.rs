//! A node's answer, as `grader.v2` reads it.

// Links to the orchestrator's source, which keeps its grader private.
#[allow(dead_code)]
mod graded;
mod v2;

use std::sync::LazyLock;

const NAMES: [&str; 3] = ["Danbin", "Silkan", "Zesdis"];
const LOOKUP: &str = "Silkan is a baker. Danbin is a lawyer. Zesdis is a pilot. Who is the lawyer?";
const SUM: &str = "A depot holds 89436 bolts. It sells 8649 bolts. How many does it hold now?";

/// The sum, then the lookup with each name in turn as its right answer.
static KEYS: LazyLock<[v2::Key; 4]> = LazyLock::new(|| {
    let lookup = |right| {
        let mut names = NAMES.map(str::to_owned);
        names.rotate_left(right);
        v2::Key::new(LOOKUP, &names[..1], &names[1..])
    };
    [v2::Key::new(SUM, &["80787".to_owned()], &[]), lookup(0), lookup(1), lookup(2)]
});

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let seeds = [
        "      Danbin",
        "      80,787",
        "<think>Silkan or Zesdis?</think>It is not Silkan. Wait, actually the answer is **Danbin**.",
        "1. Start (more than 5%): $89436 - 8649$\n2. So it holds \\boxed{80\\,787} bolts.",
        "Here is what I make of it: {\"answer\": \"Ｄａｎｂｉｎ\"}",
        "Answer: eighty thousand seven hundred and eighty-seven",
    ];
    seeds.map(Vec::from).into()
}

/// A reply is one guess at most, and gets the same grade twice. Nothing that is thought first
/// spoils a plain right answer.
pub(crate) fn run(input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input);
    let faults = KEYS.each_ref().map(|key| v2::grade(key, &text).fault);
    let [sum, lookup, ..] = &*KEYS;
    assert_eq!([sum, lookup].map(|key| v2::grade(key, &text).fault), faults[..2]);
    let guesses = faults[1..].iter().filter(|fault| fault.is_none()).count();
    assert!(guesses <= 1, "it passes for {guesses} different answers");

    // Without whatever would end the thinking early.
    let thought = text.replace(['<', '[', '◁'], " ").to_lowercase().replace("final", " ");
    for (key, right) in [(sum, "80787"), (lookup, NAMES[0])] {
        assert_eq!(v2::grade(key, &format!("<think>{thought}</think>{right}")).fault, None);
    }
    faults[..2].contains(&None)
}
