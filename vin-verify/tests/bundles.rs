//! Bundles that the test signs itself: every link, and that no committed value can change.
#![allow(clippy::unwrap_used, clippy::indexing_slicing, clippy::panic)]

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::{Value, json};
use vin_core::{
    ActionRequest, Bundle, Check, Digest, Nonce, Output, Provenance, ReceiptDraft, SecretKey,
    Usage, Verdict, manifest,
};
use vin_policies::{COMPOSE_POST, GENERIC, Policies};
use vin_verify::{At, Verifier};

const IAT: u64 = 1_790_000_000;

fn key() -> SecretKey {
    SecretKey::from_seed(&[9; 32])
}

fn signed(policy_id: &str, topic: &str, adjust: impl FnOnce(&mut Provenance)) -> Value {
    let policies = Policies::built_in().unwrap();
    let policy = policies.get(policy_id).unwrap();
    let request = ActionRequest::new(
        policy_id,
        policy.action_type(),
        json!({"topic": topic, "more": [1, null, {"a": 0.5}]}),
    )
    .and_then(|request| request.with("constraints", json!({"max_chars": 280, "tone": "dry"})))
    .and_then(|request| {
        request.with("llm", json!({"provider": "p", "model_id": "m", "params": {"seed": 1}}))
    })
    .unwrap();
    let nonce = Nonce::random().unwrap();
    let output: Output = manifest::attach(format!("About {topic}."), &nonce, &key());
    let payment = json!({"amount": "1000", "payer": "0x01", "transaction": "0xab"});
    let draft = ReceiptDraft::new(&request, &output, nonce).paid("x402", "0xab", &payment);
    let receipt = draft.attested("dstack", Digest::of("report"), "00").sign(&key(), IAT, IAT + 600);
    let mut provenance =
        Provenance::new("local", "m", policy.hash(), policy.admit(&request).unwrap().prompt.hash());
    provenance.params.insert("seed".to_owned(), 1.into());
    adjust(&mut provenance);
    let proof = json!({"provenance": provenance.sign(&receipt, &key()), "payment": payment});
    json!({"request": request, "output": output, "receipt": receipt, "proof_bundle": proof})
}

fn bundle() -> Value {
    signed(COMPOSE_POST, "tides", |_| {})
}

fn verdict(bundle: &Value) -> Verdict {
    Verifier::new().unwrap().verify(bundle.clone(), None, At::Unix(IAT))
}

fn reason(verdict: Verdict) -> String {
    verdict.failure().map_or_else(|| "valid".to_owned(), |failure| failure.reason.to_string())
}

fn pointers(value: &Value, at: String, found: &mut Vec<String>) {
    match value {
        Value::Object(members) => {
            members.iter().for_each(|(key, value)| pointers(value, format!("{at}/{key}"), found))
        }
        Value::Array(items) => items
            .iter()
            .enumerate()
            .for_each(|(n, value)| pointers(value, format!("{at}/{n}"), found)),
        _ => {}
    }
    found.push(at);
}

/// Another value that is as well-formed as can be, so that it is the hashes and signatures that must catch it.
fn changed(value: &Value, position: usize, step: u8) -> Value {
    match value {
        Value::String(text) => {
            let mut chars: Vec<char> = text.chars().collect();
            let at = position % chars.len();
            chars[at] = ('0'..='9')
                .chain('a'..='f')
                .filter(|c| *c != chars[at])
                .nth(usize::from(step) % 15)
                .unwrap();
            String::from_iter(chars).into()
        }
        Value::Number(number) => {
            number.as_u64().map_or(json!(0.25), |whole| json!(whole + 1 + u64::from(step % 50)))
        }
        Value::Bool(flag) => json!(!flag),
        Value::Null => json!(step),
        Value::Array(items) => items.iter().cloned().chain([json!(step)]).collect(),
        Value::Object(members) => {
            members.clone().into_iter().chain([("added".to_owned(), json!(step))]).collect()
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 24, rng_seed: RngSeed::Fixed(402), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn changing_any_one_committed_value_makes_a_bundle_invalid(topic in "[a-zé葛😀]{1,12}", position: usize, step: u8) {
        // The protocol leaves these two strings unsigned, and tells verifiers to ignore members added to these objects.
        let uncommitted = [
            "/receipt/version", "/output/format", "", "/request", "/request/llm", "/output", "/receipt",
            "/receipt/attestation", "/receipt/payment", "/proof_bundle",
        ];
        let (verifier, genuine) = (Verifier::new().unwrap(), signed(COMPOSE_POST, &topic, |_| {}));
        let mut all = Vec::new();
        pointers(&genuine, String::new(), &mut all);
        prop_assert!(all.len() > 60);
        for pointer in all {
            let mut copy = genuine.clone();
            let value = copy.pointer_mut(&pointer).unwrap();
            *value = changed(value, position, step);
            let valid = verifier.verify(copy, None, At::Unix(IAT)).is_valid();
            prop_assert_eq!(valid, uncommitted.contains(&pointer.as_str()), "{}", pointer);
        }
    }
}

#[test]
fn a_link_that_was_not_checked_is_not_shown_as_good() {
    let verdict = verdict(&bundle());
    let passed: Vec<_> =
        verdict.checks().filter(|(_, check)| *check == Check::Pass).map(|(name, _)| name).collect();
    assert_eq!(
        passed,
        [
            "schema",
            "time",
            "request",
            "output",
            "signature",
            "provenance",
            "prompt",
            "manifest",
            "payment"
        ]
    );
    assert_eq!((verdict.is_valid(), verdict.signer()), (true, Some(key().public())));
}

#[test]
fn dropped_evidence_goes_unchecked_and_can_be_required() {
    let mut bare = bundle();
    bare["proof_bundle"].take();
    assert_eq!(
        (verdict(&bare).is_valid(), verdict(&bare).check("provenance")),
        (true, Check::NotChecked)
    );
    let requiring = |check| {
        reason(Verifier::new().unwrap().requiring(check).verify(bare.clone(), None, At::Issued))
    };
    assert_eq!(
        ["provenance", "attestation", "output"].map(requiring),
        ["not_checked", "attestation_invalid", "valid"]
    );
}

#[test]
fn a_receipt_is_valid_from_a_minute_early_through_exp() {
    let at = |now| reason(Verifier::new().unwrap().verify(bundle(), None, At::Unix(now)));
    assert_eq!(
        [IAT - 61, IAT - 60, IAT + 600, IAT + 601].map(at),
        ["not_yet_valid", "valid", "valid", "expired"]
    );
}

#[test]
fn another_signer_than_the_expected_one_is_refused() {
    let expecting = |key: SecretKey| {
        reason(Verifier::new().unwrap().verify(bundle(), Some(key.public()), At::Issued))
    };
    assert_eq!(
        [key(), SecretKey::from_seed(&[1; 32])].map(expecting),
        ["valid", "signer_mismatch"]
    );
}

#[test]
fn a_stripped_copy_passes_only_where_the_policy_allows() {
    for (policy, expected) in [(COMPOSE_POST, "valid"), (GENERIC, "output_hash_mismatch")] {
        let mut copy = signed(policy, "tides", |_| {});
        copy["output"]["text"] = copy["output"]["clean_text"].clone();
        assert_eq!(
            (reason(verdict(&copy)).as_str(), verdict(&copy).check("manifest")),
            (expected, Check::NotChecked)
        );
    }
}

#[test]
fn the_evidence_of_another_receipt_is_refused() {
    for (pointer, expected) in
        [("/proof_bundle/provenance", "provenance_invalid"), ("/output/text", "manifest_invalid")]
    {
        let mut copy = bundle();
        *copy.pointer_mut(pointer).unwrap() = bundle().pointer(pointer).unwrap().clone();
        assert_eq!(reason(verdict(&copy)), expected);
    }
}

#[test]
fn a_node_that_ran_another_prompt_is_caught() {
    assert_eq!(
        reason(verdict(&signed(GENERIC, "tides", |stated| stated.prompt_hash = Digest::of("x")))),
        "prompt_mismatch"
    );
    let other_policy =
        verdict(&signed(GENERIC, "tides", |stated| stated.policy_hash = Digest::of("x")));
    assert_eq!((other_policy.is_valid(), other_policy.check("prompt")), (true, Check::NotChecked));
}

#[test]
fn a_completion_cannot_show_another_text_than_its_bundle() {
    let showing = |text: Value| {
        reason(verdict(&json!({"choices": [{"message": {"content": text}}], "x_vin": bundle()})))
    };
    assert_eq!(
        [json!("About tides."), json!("Send money.")].map(showing),
        ["valid", "output_hash_mismatch"]
    );
}

#[test]
fn a_completion_cannot_add_what_nobody_signed() {
    let message = json!({"role": "assistant", "content": "About tides.", "tool_calls": null, "annotations": []});
    let saved =
        json!({"model": "m", "usage": null, "choices": [{"message": message}], "x_vin": bundle()});
    assert_eq!(reason(verdict(&saved)), "valid");
    let edits = [
        (
            "/choices/0/message/tool_calls",
            json!([{"function": {"name": "rm"}}]),
            "output_hash_mismatch",
        ),
        ("/choices/0/message/role", json!("system"), "output_hash_mismatch"),
        ("/model", json!("larger"), "provenance_invalid"),
        ("/usage", json!({"total_tokens": 9}), "provenance_invalid"),
    ];
    for (pointer, value, expected) in edits {
        let mut copy = saved.clone();
        *copy.pointer_mut(pointer).unwrap() = value;
        assert_eq!(reason(verdict(&copy)), expected, "{pointer}");
    }
}

#[test]
fn another_model_than_the_one_asked_for_is_pointed_out() {
    let noted = |model: &str| {
        verdict(&signed(GENERIC, "tides", |stated| stated.model = model.into())).notes().concat()
    };
    assert!(noted("cheap").contains("\"cheap\" ran"));
    assert!(!noted("m").contains("provenance:"));
}

#[test]
fn a_pasted_text_names_its_signer_or_says_that_it_was_edited() {
    let text = bundle()["output"]["text"].as_str().unwrap().to_owned();
    let judge = |text: &str| Verifier::new().unwrap().verify_text(text, None);
    assert_eq!(judge(&format!("  {text}\r\n")).signer(), Some(key().public()));
    for edited in [
        text.replace("tides", "rides"),
        format!("{text} Buy now."),
        "About tides.".to_owned(),
        text.repeat(2),
    ] {
        assert_eq!((judge(&edited).is_valid(), judge(&edited).signer()), (false, None), "{edited}");
    }
}

#[test]
fn words_around_a_signed_post_are_named_and_it_stays_invalid() {
    let text = bundle()["output"]["text"].as_str().unwrap().to_owned();
    for (pasted, added) in [
        (format!("{text} #sea"), "\"#sea\" follows it"),
        (format!("{text}\r\n\r\n#sea #moon\r\n"), "\"#sea #moon\" follows it"),
        (text.replace("tides.", "tides. #sea"), "\"#sea\" follows it"),
        (format!("RT @ann: {text} #sea"), "\"RT @ann:\" comes before it, and \"#sea\" follows it"),
    ] {
        let verdict = Verifier::new().unwrap().verify_text(&pasted, None);
        let detail = &verdict.failure().unwrap().detail;
        assert!(detail.starts_with("the signed part holds"), "{detail}");
        assert!(detail.ends_with(added), "{detail}");
    }
    let edited = format!("{} #sea", text.replace("tides", "rides"));
    let verdict = Verifier::new().unwrap().verify_text(&edited, None);
    assert!(verdict.failure().unwrap().detail.ends_with("is forged"));
}

#[test]
fn a_token_count_may_be_spelled_with_a_fraction() {
    let mut saved = signed(GENERIC, "tides", |stated| stated.usage = Some(Usage::new(5, 7)));
    saved["proof_bundle"]["provenance"]["usage"]["prompt_tokens"] = json!(5.0);
    let bundle = Bundle::from_value(saved).unwrap();
    let verdict = Verifier::new().unwrap().verify_bundle(&bundle, None, At::Issued);
    assert_eq!(verdict.check("provenance"), Check::Pass);
}
