//! The verifier, on chains that are signed here.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use serde_json::{Value, json};
use vin_atproto::Cid;

use super::chain::{BROKERAGE, NOW, OTHER, PROVIDER, chain, document, pinning};
use super::signer::{EXCHANGE, Signer, hash, time};
use super::{codes, verify};
use crate::{Check, Evidence, Outcome, Severity, TrustLevel, Verifier};

fn errors(verifier: &Verifier, evidence: &Value, at: u64) -> String {
    codes(&verify(verifier, evidence, at), Severity::Error).join(" ")
}

#[test]
fn a_sound_chain_passes_what_was_checked_and_nothing_else() {
    let mut verifier = pinning(vec![document(EXCHANGE, 2), document(BROKERAGE, 3)]);
    assert_eq!(
        verify(&verifier, &chain(&[]), NOW).outcome(Check::Countersignature),
        Outcome::NotChecked
    );
    verifier.brokerages.push(BROKERAGE.parse().unwrap());
    let report = verify(&verifier, &chain(&[]), NOW);
    let open: Vec<_> = report.not_checked.keys().copied().collect();
    assert_eq!(open, [Check::ProviderIdentity, Check::Hardware, Check::ExchangeRepository]);
    assert_eq!(report.checks.values().filter(|outcome| **outcome == Outcome::Pass).count(), 12);
    // The listing claims more.
    assert_eq!(report.work.unwrap().appraisal.trust_level, TrustLevel::SelfAttested);
}

#[test]
fn each_rule_refuses_with_its_own_code() {
    let other_link =
        json!({"uri": format!("at://{OTHER}/a.b.c/d"), "cid": Cid::of_record(&json!({})).unwrap()});
    let cases = [
        ("receipt/tokens/in", json!(-1), "non-negative-integer"),
        ("receipt/completedAt", json!("soon"), "lexicon-invalid"),
        ("job/priceCeiling", json!([100_000, "CC"]), "lexicon-invalid"),
        ("job/$type", json!("dev.cocore.compute.receipt"), "lexicon-invalid"),
        ("attestation/sigScheme", json!("future"), "signature-invalid"),
        ("attestation/@", json!(OTHER), "attestation-owner-mismatch"),
        ("receipt/provider", json!(OTHER), "attestation-owner-mismatch"),
        ("attestation/attestedAt", json!(time(NOW + 1)), "attestation-stale"),
        ("receipt/job", other_link.clone(), "job-cid-mismatch"),
        ("receipt/attestation", other_link.clone(), "attestation-cid-mismatch"),
        ("job/paymentAuthorization", other_link.clone(), "auth-job-link"),
        ("receipt/tier", json!("attested-confidential"), "tier-claim-unsupported"),
        (
            "receipt/outputCommitment",
            json!(hash("Hello").to_uppercase()),
            "output-commitment-shape",
        ),
        ("receipt/inputCommitment", json!(hash("x")), "commitment-mismatch"),
        ("job/inputCommitment", json!(hash("x")), "input-commitment-mismatch"),
        ("receipt/outputCommitment", json!(hash("x")), "output-commitment-mismatch"),
        ("receipt/reasoningCommitment", json!(hash("x")), "reasoning-commitment-mismatch"),
        ("receipt/model", json!("other"), "model-mismatch"),
        ("receipt/requester", json!(OTHER), "job-owner-mismatch"),
        ("job/acceptedProviders", json!([OTHER]), "provider-not-accepted"),
        ("job/acceptedTrustLevel", json!("hardware-attested"), "trust-level-not-met"),
        ("job/priceCeiling/currency", json!("USD"), "currency-mismatch"),
        ("job/priceCeiling/amount", json!(39), "price-over-ceiling"),
        ("job/maxTokensOut", json!(2), "tokens-over-job-ceiling"),
        ("receipt/proBono", json!(true), "pro-bono-nonzero-price"),
        ("job/tools", json!([{"type": "function"}]), "tool-schema-hash-mismatch"),
        ("receipt/params/outputSchemaHash", json!(hash("x")), "output-schema-hash-mismatch"),
        ("job/expiresAt", json!(time(NOW - 1)), "job-expired"),
        ("receipt/startedAt", json!(time(NOW + 1)), "started-after-completed"),
        ("receipt/completedAt", json!(time(NOW + 301)), "completed-in-future"),
        ("receipt/startedAt", json!(time(NOW - 301)), "started-before-job"),
        ("authorization/@", json!(OTHER), "authorization-owner-mismatch"),
        ("authorization/scope", json!("all"), "unknown-scope"),
        ("authorization/expiresAt", json!(time(NOW - 1)), "auth-expired"),
        ("authorization/ceiling/currency", json!("USD"), "currency-mismatch-auth"),
        ("authorization/ceiling/amount", json!(39), "price-over-auth-ceiling"),
        ("authorization/ceiling/amount", json!(99_999), "job-over-auth-ceiling"),
        ("job/acceptedExchanges", json!([OTHER]), "exchange-not-allowed"),
        ("provider/@", json!(OTHER), "provider-owner-mismatch"),
        ("settlement/receipt", other_link.clone(), "settlement-receipt-mismatch"),
        (
            "settlement/requesterAuthorization",
            other_link.clone(),
            "settlement-authorization-mismatch",
        ),
        ("settlement/settledAt", json!(time(NOW - 301)), "settled-before-completed"),
        ("settlement/exchangeFee/amount", json!(3), "split-mismatch"),
        ("receipt/price/amount", json!(39), "amount-vs-price"),
        ("settlement/@", json!(OTHER), "wrong-exchange"),
        ("settlement/policy", other_link, "policy-mismatch"),
        ("policy/@", json!(OTHER), "policy-owner-mismatch"),
        ("policy/supportedCurrencies", json!(["USD"]), "currency-not-supported"),
        ("policy/tokenRate/inputPricePerMTok", json!(1), "price-over-rate"),
        ("policy/fee/bps", json!(499), "fee-mismatch"),
        ("policy/fee/minMinor", json!(3), "fee-mismatch"),
    ];
    for (path, value, code) in cases {
        let report = verify(&Verifier::default(), &chain(&[(path, value)]), NOW);
        assert_eq!(
            report.error().map(|error| &*error.code),
            Some(code),
            "{path}: {:#?}",
            report.findings
        );
    }
}

#[test]
fn a_record_edited_after_signing_is_refused() {
    let records = [
        "receipt",
        "attestation",
        "job",
        "authorization",
        "provider",
        "settlement",
        "exchange_policy",
    ];
    let first =
        ["signature-invalid", "attestation-selfsig-invalid"].into_iter().chain(["cid-mismatch"; 5]);
    for (record, code) in records.into_iter().zip(first) {
        let mut evidence = chain(&[]);
        evidence["records"][record]["value"]["extra"] = 1.into();
        assert!(errors(&Verifier::default(), &evidence, NOW).starts_with(code), "{record}");
    }
}

#[test]
fn a_did_document_from_the_evidence_can_fail_a_check_but_not_pass_it() {
    let report = verify(&Verifier::default(), &chain(&[]), NOW);
    assert!(report.is_valid());
    assert_eq!(
        [Check::Countersignature, Check::SettlementSignature].map(|c| report.outcome(c)),
        [Outcome::NotChecked; 2]
    );
    assert!(codes(&report, Severity::Warning).contains(&"did-document-unpinned"));

    assert_eq!(
        errors(&pinning(vec![document(EXCHANGE, 9)]), &chain(&[]), NOW),
        "settlement-signature-invalid"
    );
    let mut misfiled = chain(&[]);
    misfiled["did_documents"][EXCHANGE] = document(OTHER, 2).into();
    assert_eq!(errors(&Verifier::default(), &misfiled, NOW), "settlement-signature-invalid");
}

#[test]
fn the_verifier_can_demand_a_provider_a_brokerage_and_a_trust_level() {
    let only = |did: &str| vec![did.parse().unwrap()];
    let cases = [
        (Verifier { providers: only(OTHER), ..Verifier::default() }, "provider-not-allowed"),
        (
            Verifier { brokerages: only(OTHER), ..Verifier::default() },
            "brokerage-countersignature-invalid",
        ),
        (
            Verifier { min_trust: TrustLevel::HardwareAttested, ..Verifier::default() },
            "trust-level-too-low",
        ),
    ];
    for (verifier, code) in cases {
        assert_eq!(errors(&verifier, &chain(&[]), NOW), code);
    }
    let unproven =
        verify(&Verifier { providers: only(PROVIDER), ..Verifier::default() }, &chain(&[]), NOW);
    assert_eq!(
        (unproven.is_valid(), unproven.outcome(Check::Requirements)),
        (true, Outcome::NotChecked)
    );
}

#[test]
fn a_settled_receipt_does_not_decay_and_an_unsettled_one_cannot_be_charged_late() {
    let (mut evidence, next_year) = (chain(&[]), NOW + 365 * 86_400);
    assert_eq!(errors(&Verifier::default(), &evidence, next_year), "");
    evidence["records"]["settlement"] = Value::Null;
    assert_eq!(errors(&Verifier::default(), &evidence, next_year), "auth-expired");
}

#[test]
fn a_fee_floor_stops_at_the_price_and_a_self_loop_pays_none() {
    let split = |payout: u64, fee: u64, edit: (&'static str, Value)| {
        let edits = [
            edit,
            ("settlement/providerPayout/amount", payout.into()),
            ("settlement/exchangeFee/amount", fee.into()),
        ];
        verify(&Verifier::default(), &chain(&edits), NOW).outcome(Check::SettlementFee)
    };
    assert_eq!(split(0, 40, ("policy/fee/minMinor", json!(99))), Outcome::Pass);
    assert_eq!(split(40, 0, ("job/@", json!(PROVIDER))), Outcome::Pass);
    assert_eq!(split(38, 2, ("job/@", json!(PROVIDER))), Outcome::Fail);
}

#[test]
fn a_signed_engine_error_is_no_answer_and_estimated_counts_are_flagged() {
    let notice = "[cocore provider] engine error: out of memory";
    let mut evidence = chain(&[("receipt/outputCommitment", hash(notice).into())]);
    evidence["output"] = notice.into();
    assert_eq!(errors(&Verifier::default(), &evidence, NOW), "provider-error-signed");
    let report = verify(
        &Verifier::default(),
        &chain(&[("receipt/tokens", json!({"in": 2, "out": 2}))]),
        NOW,
    );
    assert!(codes(&report, Severity::Warning).contains(&"tokens-estimated"));
}

/// cocore pull 147: attestations were stored in another form than the one signed.
#[test]
fn an_attestation_stored_without_its_empty_chain_and_with_fractions_still_verifies() {
    let signer = Signer::new(1);
    let mut attestation = signer.attestation(NOW);
    attestation["mdaCertChain"] = json!([]);
    let mut attestation = signer.sign(attestation, "selfSignature");
    attestation.as_object_mut().unwrap().remove("mdaCertChain");
    attestation["attestedAt"] = time(NOW - 3600).replace('Z', ".384834Z").into();
    assert!(crate::signature::is_self_signed(&attestation));
    attestation["attestedAt"] = time(NOW - 3601).replace('Z', ".384834Z").into();
    assert!(!crate::signature::is_self_signed(&attestation));
}

#[test]
fn an_unknown_version_or_record_name_is_an_error() {
    let mut evidence = chain(&[]);
    evidence["records"]["setlement"] = json!({});
    assert!(Evidence::from_json(&evidence).unwrap_err().contains("setlement"));
    assert!(
        Evidence::from_json(&json!({"schema": "vin.cocore_evidence.v9"}))
            .unwrap_err()
            .starts_with("schema: ")
    );
}

fn pointers(value: &Value, here: String, all: &mut Vec<String>) {
    for (key, child) in value.as_object().into_iter().flatten() {
        pointers(child, format!("{here}/{key}"), all);
    }
    all.push(here);
}

#[test]
fn a_mutated_record_is_refused_and_never_panics() {
    let sound =
        chain(&[("attestation/mdaCertChain", json!([])), ("attestation/appAttest", Value::Null)]);
    let mut places = Vec::new();
    pointers(&sound["records"], "/records".to_owned(), &mut places);
    places.retain(|place| place.contains("/value"));
    let text = "[ -~é]{0,40}|[A-Za-z0-9+/]{86,96}|-009999-01-03T00:00:00Z|9999-12-30T00:00:00Z";
    let junk = prop_oneof![
        any::<i64>().prop_map(Value::from),
        Just(json!(u64::MAX)),
        Just(json!(0.5)),
        any::<Option<bool>>().prop_map(Value::from),
        text.prop_map(Value::from),
        text.prop_map(|text| json!([text])),
        text.prop_map(|text| json!({"$bytes": text, "object": text, "keyId": text})),
    ];
    let config = Config {
        cases: 600,
        rng_seed: RngSeed::Fixed(3),
        failure_persistence: None,
        ..Config::default()
    };
    proptest!(config, |(edits in prop::collection::vec((prop::sample::select(places), junk), 1..3), at: u64)| {
        let mut mutated = sound.clone();
        for (place, junk) in edits {
            mutated.pointer_mut(&place).into_iter().for_each(|old| *old = junk.clone());
        }
        let evidence = Evidence::from_json(&mutated).unwrap();
        Verifier::default().verify(&evidence, at);
        prop_assert_eq!(Verifier::default().verify(&evidence, NOW).is_valid(), mutated == sound);
    });
}
