//! The work: challenges with a known answer, and prompts that ask for a long one.

pub(crate) struct Prompt {
    pub(crate) text: String,
    pub(crate) expected: Option<String>,
}

impl Prompt {
    /// Whether the expected word is in the answer.
    pub(crate) fn grade(&self, answer: &str) -> Option<bool> {
        let expected = self.expected.as_ref()?;
        Some(
            answer
                .split(|c: char| !c.is_alphanumeric())
                .any(|word| word.eq_ignore_ascii_case(expected)),
        )
    }
}

const THINGS: [&str; 9] =
    ["helmet", "rope", "lamp", "spoon", "ticket", "camera", "blanket", "hammer", "violin"];
const PEOPLE: [&str; 7] = ["Maria", "Tom", "Alice", "Omar", "Nina", "Paul", "Grace"];
const REVIEWS: [(&str, &str); 12] = [
    ("The soup was cold, the waiter was rude, and we waited an hour for the bill.", "negative"),
    ("A warm, funny film that I would happily watch again tomorrow.", "positive"),
    ("The handle came off on the second day and support never wrote back.", "negative"),
    ("Our room was spotless and the staff could not have been kinder.", "positive"),
    ("I expected little from such a cheap kettle, but it has been flawless.", "positive"),
    ("Lovely cover; a pity about the three hundred pages behind it.", "negative"),
    ("It arrived early, fits well, and the colour is just as pictured.", "positive"),
    ("The battery lasts two hours, not the twelve that the box promises.", "negative"),
    ("Not a dull moment from the first song to the last.", "positive"),
    ("I would not stay here again if they paid me.", "negative"),
    ("The guide knew every street and made the history come alive.", "positive"),
    ("The update made a slow program slower and lost my settings.", "negative"),
];

/// 24 look-ups in a passage of four to eight facts, and 12 reviews to classify.
pub(crate) fn challenges() -> Vec<Prompt> {
    let look_ups = (0..24).filter_map(|case| {
        let things = THINGS.iter().cycle().skip(case).take(4 + case % 5);
        let facts = things.zip(PEOPLE.iter().cycle().skip(2 * case)).enumerate().map(
            |(index, (thing, person))| {
                let locker = (10 + (31 * case + 17 * index) % 89).to_string();
                match case % 2 {
                    0 => (
                        format!("The {thing} is in locker {locker}. "),
                        format!("Which locker holds the {thing}?"),
                        locker,
                    ),
                    _ => (
                        format!("{person} took the {thing} home. "),
                        format!("Who took the {thing}?"),
                        person.to_string(),
                    ),
                }
            },
        );
        let facts: Vec<_> = facts.collect();
        let passage: String = facts.iter().map(|(fact, ..)| fact.as_str()).collect();
        let (_, question, expected) = facts.get(case / 2 % facts.len())?;
        let text = format!(
            "Read the passage and answer the question. Passage: {passage}Question: {question}"
        );
        Some(Prompt { text, expected: Some(expected.clone()) })
    });
    let reviews = REVIEWS.map(|(review, expected)| Prompt {
        text: format!("Review: {review} Is this review positive or negative?"),
        expected: Some(expected.to_owned()),
    });
    look_ups.chain(reviews).collect()
}

pub(crate) fn open() -> Vec<Prompt> {
    let subjects =
        ["a dog", "a trip to the mountains", "an old fisherman", "the first day at school"];
    subjects
        .map(|subject| Prompt {
            text: format!("Write a long story about {subject}."),
            expected: None,
        })
        .into()
}
