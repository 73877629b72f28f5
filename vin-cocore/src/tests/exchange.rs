//! An exchange's records, with and without the work that they are about.

use serde_json::{Value, json};
use vin_atproto::Cid;

use super::chain::{NOW, OTHER, chain, document, pinning, rewrite, with_exchange};
use super::signer::{EXCHANGE, Signer, link, time};
use super::{codes, verify};
use crate::{Check, Outcome, RecordSet, Report, Severity, TrustLevel, Verifier};

fn judge(evidence: &Value) -> Report {
    verify(&pinning(vec![document(EXCHANGE, 2)]), evidence, NOW)
}

fn only(evidence: &Value, names: &[&str]) -> Value {
    let mut records = evidence["records"].as_object().unwrap().clone();
    records.retain(|name, _| names.contains(&name.as_str()));
    json!({"records": records})
}

fn link_to(exchange: &str, collection: &str) -> Value {
    let uri = format!("at://{exchange}/dev.cocore.compute.{collection}/other");
    json!({"uri": uri, "cid": Cid::of_record(&json!({})).unwrap()})
}

#[test]
fn an_exchanges_sound_records_pass_and_the_unsigned_are_not_taken_for_its_own() {
    let report = judge(&with_exchange(&[]));
    assert!(report.is_valid(), "{:#?}", report.findings);
    for check in [
        Check::Settlement,
        Check::SettlementSignature,
        Check::SettlementFee,
        Check::Refund,
        Check::RefundSignature,
        Check::Dispute,
        Check::DisputeSignature,
        Check::ExchangeAttestation,
        Check::TermsAcceptance,
        Check::TermsSignature,
        Check::TokenGrant,
        Check::TokenPatronage,
    ] {
        assert_eq!(report.outcome(check), Outcome::Pass, "{check:?}: {:?}", report.not_checked);
    }
    assert!(report.not_checked[&Check::ExchangeRepository].contains("has no signature"));
}

#[test]
fn each_rule_of_an_exchange_refuses_with_its_own_code() {
    let settlement = link_to(EXCHANGE, "settlement");
    let cases = [
        ("refund/status", json!("settled"), "not-a-refund"),
        ("refund/refundOf", Value::Null, "refund-unlinked"),
        ("refund/refundOf", link_to(OTHER, "settlement"), "refund-unlinked"),
        ("refund/@", json!(OTHER), "refund-unlinked"),
        ("refund/refundOf", settlement.clone(), "refund-settlement-mismatch"),
        ("refund/receipt", link_to(OTHER, "receipt"), "refund-settlement-mismatch"),
        ("refund/providerPayout/amount", json!(1), "split-mismatch"),
        ("refund/amountCharged/amount", json!(41), "refund-over-charge"),
        ("refund/amountCharged/currency", json!("USD"), "currency-mismatch"),
        ("refund/settledAt", json!(time(NOW - 301)), "refunded-before-settled"),
        ("dispute/@", json!(OTHER), "dispute-owner-mismatch"),
        ("dispute/settlement", link_to(OTHER, "settlement"), "dispute-owner-mismatch"),
        ("dispute/settlement", settlement.clone(), "dispute-settlement-mismatch"),
        ("dispute/outcome", Value::Null, "dispute-no-outcome"),
        ("dispute/outcome/refundSettlement", Value::Null, "dispute-no-refund"),
        ("dispute/outcome/refundSettlement", settlement, "dispute-refund-mismatch"),
        ("dispute/outcome/verdict", json!("uphold-charge"), "dispute-refund-mismatch"),
        ("dispute/outcome/decidedAt", json!(time(NOW - 301)), "decided-before-raised"),
        ("dispute/reason", json!(["fraud"]), "lexicon-invalid"),
        ("refund/amountCharged/amount", json!(0), "dispute-refund-amount"),
        ("posture/@", json!(OTHER), "exchange-attestation-owner-mismatch"),
        ("posture/policy", link_to(OTHER, "exchangePolicy"), "policy-owner-mismatch"),
        ("terms/termsVersion", json!("1"), "terms-mismatch"),
        ("terms/termsUri", json!("https://other.test"), "terms-mismatch"),
        ("terms/exchange", json!(OTHER), "policy-owner-mismatch"),
        ("grant/@", json!(OTHER), "grant-owner-mismatch"),
        ("grant/amount", json!(1_000_001), "grant-amount-mismatch"),
        ("rebate/@", json!(OTHER), "patronage-owner-mismatch"),
        ("rebate/period/end", json!(time(0)), "patronage-period"),
        ("rebate/patronageScore", json!(71), "patronage-score"),
        ("rebate/totalPatronage", json!(0), "patronage-score"),
        ("rebate/tokensCredited", json!(687), "patronage-over-share"),
        ("policy/fee/bps", json!(10_001), "lexicon-invalid"),
        ("policy/exchange", json!(OTHER), "policy-owner-mismatch"),
    ];
    for (path, value, code) in cases {
        let report = judge(&with_exchange(&[(path, value)]));
        assert_eq!(
            report.error().map(|error| &*error.code),
            Some(code),
            "{path}: {:#?}",
            report.findings
        );
    }
}

#[test]
fn a_verdict_and_its_refund_must_agree() {
    let half = ("refund/amountCharged/amount", json!(20));
    assert_eq!(
        judge(&with_exchange(std::slice::from_ref(&half))).outcome(Check::Dispute),
        Outcome::Pass
    );
    let called_full = with_exchange(&[half, ("dispute/outcome/verdict", json!("refund-full"))]);
    assert_eq!(codes(&judge(&called_full), Severity::Error), ["dispute-refund-amount"]);
    let open = judge(&with_exchange(&[
        ("dispute/status", json!("open")),
        ("dispute/outcome", Value::Null),
    ]));
    assert_eq!(open.outcome(Check::Dispute), Outcome::Pass);
    assert!(codes(&open, Severity::Warning).contains(&"dispute-open"));
}

#[test]
fn a_rebate_may_be_rounded_as_the_exchange_or_as_the_lexicon_does() {
    let outcome = |credited: u64| {
        judge(&with_exchange(&[("rebate/tokensCredited", credited.into())]))
            .outcome(Check::TokenPatronage)
    };
    assert_eq!(
        [684, 685, 686, 687].map(outcome),
        [Outcome::NotChecked, Outcome::Pass, Outcome::Pass, Outcome::Fail]
    );
}

#[test]
fn a_signature_holds_with_or_without_the_type_and_under_no_other_key() {
    let kinds = [
        ("settlement", Check::SettlementSignature),
        ("refund", Check::RefundSignature),
        ("dispute", Check::DisputeSignature),
        ("terms_acceptance", Check::TermsSignature),
    ];
    type Sign = fn(Value) -> Value;
    let ways: [(Sign, Outcome); 3] = [
        (|record| Signer::new(2).sign(record, "sig"), Outcome::Pass),
        (|record| Signer::new(2).sign_typed(record), Outcome::Pass),
        (|record| Signer::new(9).sign_typed(record), Outcome::Fail),
    ];
    for ((name, check), (sign, outcome)) in
        kinds.into_iter().flat_map(|kind| ways.map(|way| (kind, way)))
    {
        let mut evidence = only(&with_exchange(&[]), &[name]);
        rewrite(&mut evidence["records"][name], |record| *record = sign(record.take()));
        assert_eq!(judge(&evidence).outcome(check), outcome, "{name}");
    }
}

#[test]
fn a_refund_given_as_the_settlement_is_bounded_by_the_receipts_price() {
    for (amount, errors) in [(40, vec![]), (15, vec![]), (41, vec!["refund-over-charge"])] {
        let whole = with_exchange(&[("refund/amountCharged/amount", amount.into())]);
        let mut evidence = only(&whole, &["receipt", "job", "attestation", "authorization"]);
        evidence["records"]["settlement"] = whole["records"]["refund"].clone();
        let report = judge(&evidence);
        assert_eq!(codes(&report, Severity::Error), errors);
        assert_eq!(report.outcome(Check::SettlementSignature), Outcome::Pass);
    }
}

#[test]
fn a_disputed_settlement_may_not_charge_more_than_the_price() {
    let edits = [("settlement/status", json!("disputed")), ("receipt/price/amount", json!(39))];
    assert_eq!(judge(&chain(&edits[..1])).outcome(Check::Settlement), Outcome::Pass);
    assert_eq!(codes(&judge(&chain(&edits)), Severity::Error), ["amount-vs-price"]);
}

#[test]
fn a_charge_is_held_to_what_is_left_of_its_work() {
    let cases = [
        ("receipt/price/amount", json!(40), vec![]),
        ("receipt/price/amount", json!(39), vec!["amount-vs-price"]),
        ("authorization/ceiling/amount", json!(39), vec!["over-ceiling"]),
        ("authorization/exchange", json!(OTHER), vec!["wrong-exchange"]),
        ("authorization/@", json!(OTHER), vec!["settlement-authorization-mismatch"]),
        ("policy/fee/bps", json!(100), vec!["fee-mismatch"]),
    ];
    for (path, value, errors) in cases {
        let whole = chain(&[(path, value)]);
        let mut left = only(&whole, &["settlement", "exchange_policy"]);
        left["records"]["settled_receipt"] = whole["records"]["receipt"].clone();
        left["records"]["settled_authorization"] = whole["records"]["authorization"].clone();
        let report = judge(&left);
        assert_eq!(codes(&report, Severity::Error), errors, "{path}");
        assert_ne!(report.outcome(Check::Settlement), Outcome::Pass);
    }
}

#[test]
fn each_record_can_be_given_alone_and_passes_nothing_that_needs_another() {
    let whole = with_exchange(&[]);
    let kinds = [
        ("settlement", Check::Settlement),
        ("dispute", Check::Dispute),
        ("terms_acceptance", Check::TermsAcceptance),
        ("token_grant", Check::TokenGrant),
        ("token_patronage", Check::TokenPatronage),
        ("exchange_policy", Check::ExchangeRepository),
    ];
    for (name, check) in kinds {
        let mut record = whole["records"][name].clone();
        let report = judge(&record);
        assert!(report.is_valid(), "{name}: {:#?}", report.findings);
        assert!(report.not_checked.contains_key(&check), "{name}");
        assert_eq!(report.outcome(Check::ReceiptSignature), Outcome::NotChecked);
        record["value"]["extra"] = 1.into();
        assert_eq!(judge(&record).error().unwrap().code, "cid-mismatch", "{name}");
    }
    let demanding = Verifier { min_trust: TrustLevel::HardwareAttested, ..Verifier::default() };
    let report = verify(&demanding, &whole["records"]["settlement"], NOW);
    assert_eq!(codes(&report, Severity::Error), ["no-receipt"]);
}

#[test]
fn an_attestation_that_no_record_names_is_the_wrong_one() {
    let mut evidence = only(&with_exchange(&[]), &["settlement", "exchange_attestation"]);
    rewrite(&mut evidence["records"]["exchange_attestation"], |it| {
        it["softwareVersion"] = "other".into()
    });
    assert_eq!(codes(&judge(&evidence), Severity::Error), ["exchange-attestation-mismatch"]);
    let other = link(&evidence["records"]["exchange_attestation"]);
    rewrite(&mut evidence["records"]["settlement"], |it| it["exchangeAttestation"] = other);
    assert_eq!(codes(&judge(&evidence), Severity::Error), ["settlement-signature-invalid"]);
}

#[test]
fn a_set_is_saved_as_it_was_read_and_a_slip_in_it_is_named() {
    let mut whole = with_exchange(&[]);
    whole["schema"] = "vin.cocore_evidence.v0".into();
    assert_eq!(json!(RecordSet::from_json(&whole).unwrap()), whole);

    let mut without_job = chain(&[]);
    without_job["records"]["job"] = Value::Null;
    let slips = [
        (json!({"records": {"disput": {}}}), "\"disput\" is none of"),
        (json!({"records": {}}), "receipt"),
        (without_job, "job"),
        (whole["records"]["job"].clone(), "cannot be checked alone"),
    ];
    for (file, cause) in slips {
        let error = RecordSet::from_json(&file).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}
