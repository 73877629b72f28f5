//! Outside test vectors for receipts, scores, canonical JSON and the text wrapper.

use serde_json::Value;
use vin_core::{json, manifest};
use vin_tests::binaries::{vectors, vin_verify};

fn cases(path: &str) -> Vec<Value> {
    let cases: Vec<Value> = serde_json::from_slice(&std::fs::read(vectors(path)).unwrap()).unwrap();
    assert!(!cases.is_empty());
    cases
}

#[test]
#[ignore = "needs the test vectors"]
fn the_other_implementations_receipts_and_scores_get_their_verdicts() {
    for case in cases("vin/receipts.json").into_iter().chain(cases("vin/scores.json")) {
        let verdict = vin_verify(&case["body"], &["--at", &case["at"].to_string()]);
        for (key, expected) in case["expect"].as_object().unwrap() {
            assert_eq!(&verdict[key], expected, "{}: {verdict}", case["name"]);
        }
    }
}

#[test]
#[ignore = "needs the test vectors"]
fn canonical_json_is_that_of_rfc_8785() {
    let inputs: Vec<_> = vectors("jcs/input").read_dir().unwrap().map(Result::unwrap).collect();
    assert_eq!(inputs.len(), 6);
    for input in inputs {
        let canonical =
            json::canonical(&json::parse(&std::fs::read(input.path()).unwrap()).unwrap());
        assert_eq!(
            canonical,
            std::fs::read(vectors("jcs/output").join(input.file_name())).unwrap(),
            "{input:?}"
        );
    }
}

#[test]
#[ignore = "needs the test vectors"]
fn stripping_removes_well_formed_wrappers_and_nothing_else() {
    for case in cases("atproto/text/c2pa-text.json") {
        // The library refuses a text with two wrappers. We strip both, as a model's output needs.
        let expected = if case["rust"]["error"].is_null() {
            &case["rust"]["cleanText"]
        } else {
            &case["host"]
        };
        assert_eq!(manifest::strip(case["text"].as_str().unwrap()), *expected, "{}", case["name"]);
    }
    for case in cases("atproto/text/encypher-ai.json") {
        let (text, expected) = (
            case["text"].as_str().unwrap(),
            if case["format"] == "c2pa" { "host" } else { "text" },
        );
        assert_eq!(manifest::strip(text), case[expected]);
        assert_eq!(manifest::Manifest::find(text), []);
    }
}
