//! Open-ended prompts, whose answers no script can know and every model words in its own way.
//!
//! Audits derive old rounds with this code, so its output must never change.

use serde_json::{Value, json};

/// How many answers a node is asked for. With their tokens, it leaves room for some short ones.
pub const ANSWERS: usize = 12;
/// The length of each.
pub const TOKENS: u32 = 64;

const FORMS: [&str; 6] = [
    "Tell a story about NAME, a TRADE who finds a THING in a PLACE.",
    "Write a long letter from NAME, a TRADE, who has lost a THING near a PLACE.",
    "Describe in detail a day on which NAME, a TRADE, carries a THING to a PLACE.",
    "Write a news report on how NAME, a TRADE, came to sell a THING at a PLACE.",
    "Explain at length why NAME, a TRADE, would hide a THING behind a PLACE.",
    "Write a page from the diary of NAME, a TRADE who mends a THING beside a PLACE.",
];
const TRADES: &str = "baker pilot dentist farmer lawyer painter nurse teacher plumber tailor \
                      sailor miner judge barber gardener librarian potter shepherd drummer courier";
const THINGS: &str = "helmet lantern violin ladder camera blanket compass kettle hammer trumpet \
                      bicycle mirror clock map saddle teapot telescope basket puppet necklace";
const PLACES: &str = "harbour forest cellar market lighthouse museum desert station castle swamp \
                      bakery bridge cave theatre vineyard glacier school windmill quarry temple";
const SYLLABLES: &str = "ba de fi go ka le mi no pa ri sa te vo zu an el is or un ya";

/// The prompt that 16 random bytes give.
pub fn draw(bytes: [u8; 16]) -> String {
    let mut left = u128::from_be_bytes(bytes);
    let mut pick = |words: Vec<&'static str>| {
        let place = left % words.len() as u128;
        left /= words.len() as u128;
        words.get(place as usize).copied().unwrap_or_default()
    };
    let form = pick(FORMS.into());
    let lists = [TRADES, THINGS, PLACES, SYLLABLES, SYLLABLES, SYLLABLES];
    let [trade, thing, place, first, second, third] =
        lists.map(|list| pick(list.split(' ').collect()));
    let (initial, rest) = first.split_at(1);
    let name = format!("{}{rest}{second}{third}", initial.to_uppercase());
    let fillings = [("TRADE", trade), ("THING", thing), ("PLACE", place), ("NAME", &name)];
    fillings.iter().fold(form.to_owned(), |text, (gap, word)| text.replace(gap, word))
}

/// The action request that puts such a prompt to a model, at temperature 0.
pub fn request(request_id: &str, bytes: [u8; 16], model: &str) -> Value {
    json!({
        "schema": "vin.action_request.v0",
        "request_id": request_id,
        "action_type": "generic",
        "policy_id": vin_policies::CHAT,
        "inputs": {"messages": [{"role": "user", "content": draw(bytes)}]},
        "llm": {"model_id": model, "params": {"temperature": 0, "max_tokens": TOKENS}},
    })
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use vin_core::Digest;

    use super::*;

    #[test]
    fn released_prompts_differ_and_never_change() {
        let bytes =
            |number: u32| *Digest::of(number.to_be_bytes()).as_bytes().first_chunk().unwrap();
        let all: BTreeSet<_> =
            (0..500).map(|number| request("id", bytes(number), "model").to_string()).collect();
        assert_eq!(all.len(), 500);
        assert_eq!(
            Digest::of(String::from_iter(all)).to_string(),
            "680a5e4929e04a4c7b07da9ba3f7f6ad651dee6cc9e2714669dfdef24e6c5212"
        );
    }
}
