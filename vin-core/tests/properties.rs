//! Seeded properties of canonical JSON, clean text and the manifest.
#![allow(clippy::unwrap_used, clippy::indexing_slicing, clippy::panic)]

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::Value;
use unicode_normalization::is_nfc;
use vin_core::manifest::{self, Manifest};
use vin_core::{Nonce, SecretKey, clean_text, json};

fn any_json() -> impl Strategy<Value = Value> {
    let leaf = prop_oneof![
        Just(Value::Null),
        any::<bool>().prop_map(Value::from),
        any::<i64>().prop_map(Value::from),
        any::<i32>().prop_map(Value::from),
        any::<f64>().prop_map(Value::from),
        any_text().prop_map(Value::from),
    ];
    leaf.prop_recursive(3, 24, 5, |inner| {
        prop_oneof![
            prop::collection::vec(inner.clone(), 0..5).prop_map(Value::from),
            prop::collection::vec((any_text(), inner), 0..5).prop_map(Value::from_iter),
        ]
    })
}

/// Any Unicode, and plenty of what a manifest is made of.
fn any_text() -> impl Strategy<Value = String> {
    let wrapper = c2pa_text::encode_wrapper(b"someone else's");
    let cut: String = wrapper.chars().take(16).collect();
    let tricky = [
        "\u{feff}",
        "\u{fe0f}",
        "\u{e0100}",
        "1\u{fe0f}\u{20e3}",
        "葛\u{e0100}",
        "e\u{301}",
        " ",
        "\r\n",
        "\u{ffff}",
    ];
    let tricky: Vec<_> = tricky.map(String::from).into_iter().chain([wrapper, cut]).collect();
    let piece = prop_oneof![any::<char>().prop_map(String::from), prop::sample::select(tricky)];
    prop::collection::vec(piece, 0..12).prop_map(|pieces| pieces.concat())
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1000, rng_seed: RngSeed::Fixed(8785), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn canonical_json_is_what_serde_jcs_writes(value in any_json()) {
        prop_assert_eq!(json::canonical(&value), serde_jcs::to_vec(&value).unwrap());
    }

    #[test]
    fn canonical_json_parses_back_to_itself(value in any_json()) {
        let canonical = json::canonical(&value);
        prop_assert_eq!(json::canonical(&json::parse(&canonical).unwrap()), canonical);
    }

    #[test]
    fn clean_text_is_short_normal_and_stable(raw in any_text(), max_chars in 0..40_usize) {
        let clean = clean_text(&raw, max_chars);
prop_assert!(clean.chars().count() <= max_chars);
prop_assert!(is_nfc(&clean));
prop_assert!(clean.trim() == clean);
        prop_assert_eq!(clean_text(&clean, max_chars), clean);
    }

    #[test]
    fn stripping_gives_back_clean_text_exactly(raw in any_text(), nonce: [u8; 16]) {
        let (clean, key) = (clean_text(&raw, usize::MAX), SecretKey::from_seed(&[1; 32]));
        let output = manifest::attach(clean.clone(), &Nonce::from_bytes(nonce), &key);
        prop_assert_eq!(&manifest::strip(&output.text), &clean);
        let found = Manifest::find(&output.text);
prop_assert!(found.len() == 1);
prop_assert!(found[0].signs(&clean));
prop_assert!(!found[0].signs(&(clean + ".")));
        prop_assert_eq!((found[0].node_key, found[0].nonce.as_bytes()), (key.public(), &nonce));
    }
}

#[test]
fn selectors_that_belong_to_the_text_survive() {
    let text = "1\u{fe0f}\u{20e3} 🏳\u{fe0f}\u{200d}🌈 葛\u{e0100} ❤\u{fe0f}";
    let output = manifest::attach(
        clean_text(text, 99),
        &Nonce::from_bytes([0; 16]),
        &SecretKey::from_seed(&[1; 32]),
    );
    assert_eq!((output.clean_text.as_str(), manifest::strip(&output.text).as_str()), (text, text));
}
