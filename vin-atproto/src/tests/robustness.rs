//! Nothing that a peer sends makes a parser panic.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;
use serde_json::Value;

use super::attestations::thrice_attested;
use super::{Owner, car, link, note};
use crate::data::encode_ipld;
use crate::{AtUri, Cid, Evidence, PublicKey, Signed, endorsed_subject, verify_inclusion};

fn edits() -> impl Strategy<Value = Vec<(Index, u8)>> {
    vec(any::<(Index, u8)>(), 1..4)
}

fn edited(mut bytes: Vec<u8>, edits: &[(Index, u8)]) -> Vec<u8> {
    for (at, byte) in edits {
        *at.get_mut(&mut bytes) = *byte;
    }
    bytes
}

fn any_json() -> impl Strategy<Value = Value> {
    let names = select(vec![
        "$type", "$bytes", "$link", "$sig", "cid", "uri", "key", "value", "format", "signed", "id",
    ]);
    let words = select(vec![
        "blob",
        "vin.record.v1",
        "a.b.score",
        "did:key:z",
        "did:plc:bea#",
        "com.atproto.repo.strongRef",
    ]);
    let text = prop_oneof![words.prop_map(String::from), any::<String>()].prop_map(Value::from);
    let leaf = prop_oneof![
        text,
        any::<i64>().prop_map(Value::from),
        any::<f64>().prop_map(Value::from),
        Just(Value::Null)
    ];
    leaf.prop_recursive(3, 12, 4, move |inner| {
        prop_oneof![
            vec(inner.clone(), 0..4).prop_map(Value::from),
            vec((names.clone(), inner), 0..4).prop_map(Value::from_iter)
        ]
    })
}

/// The JSON pointer of every part of a value.
fn places(value: &Value, at: String) -> Vec<String> {
    let children: Vec<(String, &Value)> = match value {
        Value::Object(fields) => {
            fields.iter().map(|(name, field)| (name.replace('/', "~1"), field)).collect()
        }
        Value::Array(items) => {
            items.iter().enumerate().map(|(index, item)| (index.to_string(), item)).collect()
        }
        _ => Vec::new(),
    };
    children
        .into_iter()
        .flat_map(|(step, child)| places(child, format!("{at}/{step}")))
        .chain([at.clone()])
        .collect()
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_damaged_car_file_never_yields_another_record(edits in edits(), noise in vec(any::<u8>(), 0..200)) {
        let owner = Owner::new("author");
        let check = |file: &[u8]| verify_inclusion(file, &owner.uri("t"), &owner.document(""));
prop_assert!(check(&noise).is_err());
prop_assert!(check(&car(&[noise])).is_err());
        if let Ok(inclusion) = check(&edited(car(&owner.blocks(&note())), &edits)) {
            prop_assert_eq!(inclusion.record.unwrap().value, note());
        }
    }

    /// The owner signs the damage, so it gets past the hashes and reaches the tree and record parsers.
    #[test]
    fn a_signed_but_malformed_tree_is_read_without_panic(edits in edits(), in_record in any::<bool>()) {
        let owner = Owner::new("author");
        let mut blocks = owner.blocks(&note());
        if in_record {
            blocks[3] = edited(blocks[3].clone(), &edits);
            let key = ipld_core::ipld::Ipld::Bytes(b"com.example.note/m".into());
            blocks[1] = encode_ipld(&ipld_core::ipld!({"e": [{"p": 0, "k": key, "v": link(&blocks[3])}]})).unwrap();
        } else {
            blocks[1] = edited(blocks[1].clone(), &edits);
        }
        blocks[0] = owner.commit(&blocks[1]);
        let found = verify_inclusion(&car(&blocks), &owner.uri("m"), &owner.document(""));
        if let Some(record) = found.ok().and_then(|inclusion| inclusion.record) {
            prop_assert_eq!(Cid::of_record(&record.value), Cid::of_block(&blocks[3]));
        }
    }

    #[test]
    fn any_json_anywhere_in_a_file_gets_a_verdict(place in any::<Index>(), json in any_json()) {
        let original = thrice_attested();
        let mut file = serde_json::to_value(&original).unwrap();
        let place = place.get(&places(&file, String::new())).clone();
        *file.pointer_mut(&place).unwrap() = json.clone();
        if let Ok(evidence) = Evidence::from_json(file) {
            prop_assert!(!evidence.verify().is_valid() || evidence.record["text"] == original.record["text"]);
        }
prop_assert!(!matches!(Signed::from_record(&json), Ok(Some(_))));
prop_assert!(!matches!(endorsed_subject(&json), Ok(Some(_))));
    }

    #[test]
    fn an_identifier_that_parses_prints_as_it_was_given(text in "(at://did:a:b/a.b.c/|at://|did:key:z|bafyrei|b)\\PC{0,60}") {
        let printed = [
            text.parse::<AtUri>().map(|uri| uri.to_string()),
            text.parse::<Cid>().map(|cid| cid.to_string()),
            text.parse::<PublicKey>().map(|key| key.to_string()),
        ];
        prop_assert!(printed.into_iter().flatten().all(|printed| printed == text));
    }
}
