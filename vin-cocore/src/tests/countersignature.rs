//! A brokerage's countersignature: for a renewed attestation, and for one who insists on it.

use serde_json::{Value, json};

use super::chain::{BROKERAGE, NOW, OTHER, PROVIDER, chain, document, pinning, rewrite, store};
use super::signer::Signer;
use super::{codes, verify};
use crate::{Check, Outcome, Severity, Verifier};

const INVALID: &str = "brokerage-countersignature-invalid";

fn naming_the_brokerage() -> Verifier {
    Verifier { brokerages: vec![BROKERAGE.parse().unwrap()], ..Verifier::default() }
}

/// The countersignature names an attestation of the day before, by this owner and key.
fn renewed(owner: &str, seed: u8) -> Value {
    let (machine, mut evidence) = (Signer::new(seed), chain(&[]));
    let earlier = machine.attestation(NOW - 23 * 3600);
    let earlier =
        store(&[], "earlier", owner, earlier, |value| machine.sign(value, "selfSignature"));
    rewrite(&mut evidence["records"]["receipt"], |receipt| {
        Signer::new(3).countersign_for(earlier["uri"].clone(), receipt, BROKERAGE);
    });
    evidence["records"]["settlement"] = Value::Null;
    evidence["countersigned_attestation"] = earlier;
    evidence
}

#[test]
fn work_after_a_renewal_stands_and_its_countersignature_is_reported_apart() {
    let verifier = naming_the_brokerage().allow_documents([&document(BROKERAGE, 3)]);
    let mut report = verify(&verifier, &renewed(PROVIDER, 1), NOW);
    assert!(report.is_valid(), "{:#?}", report.findings);
    assert!(report.not_checked[&Check::Countersignature].ends_with("attestation/earlier"));
    report.require(Check::Countersignature);
    assert_eq!(codes(&report, Severity::Error), ["required-check"]);
}

#[test]
fn a_countersignature_for_another_machine_or_provider_is_no_renewal() {
    for evidence in [renewed(PROVIDER, 9), renewed(OTHER, 1)] {
        let report = verify(&naming_the_brokerage(), &evidence, NOW);
        assert_eq!(codes(&report, Severity::Error), [INVALID]);
    }
}

#[test]
fn a_countersignature_that_does_not_hold_fails_only_for_one_who_asked_for_the_brokerage() {
    let edits = [
        ("receipt/brokerageCountersignature/machineId", json!("n")),
        ("receipt/brokerageCountersignature/sig", json!("")),
        ("receipt/brokerageCountersignature/authority", json!(OTHER)),
        ("receipt/brokerageCountersignature", json!({"scheme": "future"})),
    ];
    let resolving = Verifier::default().allow_documents([&document(BROKERAGE, 3)]);
    for edit in &edits {
        let evidence = chain(std::slice::from_ref(edit));
        for verifier in [&Verifier::default(), &resolving] {
            let report = verify(verifier, &evidence, NOW);
            assert!(report.is_valid(), "{edit:?}");
            assert_eq!(report.outcome(Check::Countersignature), Outcome::NotChecked);
            assert!(codes(&report, Severity::Warning).contains(&"countersignature-unverified"));
        }
        let report = verify(&naming_the_brokerage(), &evidence, NOW);
        assert_eq!(codes(&report, Severity::Error), [INVALID], "{edit:?}");
    }
    let report = verify(&pinning(vec![document(BROKERAGE, 3)]), &chain(&edits[..1]), NOW);
    assert_eq!(codes(&report, Severity::Error), [INVALID]);
}

#[test]
fn a_brokerage_that_publishes_no_key_leaves_its_countersignature_unchecked() {
    let mut evidence = chain(&[]);
    evidence["did_documents"][BROKERAGE] = json!({"id": BROKERAGE});
    let report = verify(&naming_the_brokerage(), &evidence, NOW);
    assert!(report.is_valid());
    assert!(report.not_checked[&Check::Countersignature].contains("no P-256 signing key"));
}
