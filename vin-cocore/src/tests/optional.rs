//! Evidence that is optional, absent or of an unexpected form: it is checked if it can be, and is no forgery if not.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::chain::{NOW, PROVIDER, chain, document, pinning, rewrite, with_exchange};
use super::signer::{EXCHANGE, Signer, hash, time};
use super::{codes, verify};
use crate::{Check, Outcome, Severity, Verifier};

#[test]
fn an_optional_field_may_be_null_or_empty() {
    let nulls = [
        "receipt/params",
        "receipt/proBono",
        "receipt/brokerageCountersignature",
        "job/acceptedProviders",
        "job/acceptedExchanges",
        "attestation/sigScheme",
        "provider/priceList",
        "policy/selfLoop/minMinor",
    ];
    let others = [
        ("job/tools", json!([])),
        ("provider/priceList", json!([[null, 1, 1, "CC"], {"modelId": "priced by the image"}])),
        ("attestation/attestedAt", json!(time(NOW).replace('Z', ".384Z"))),
    ];
    for edit in nulls.map(|path| (path, Value::Null)).into_iter().chain(others) {
        let report = verify(&Verifier::default(), &chain(std::slice::from_ref(&edit)), NOW);
        assert!(report.is_valid(), "{edit:?}: {:#?}", report.findings);
        assert_eq!(report.outcome(Check::Job), Outcome::Pass, "{edit:?}");
    }
}

#[test]
fn what_cannot_be_checked_is_left_open_with_its_reason() {
    let cases = [
        ("job/acceptedTrustLevel", json!("quantum"), Check::Job, "unknown trust level"),
        ("provider/attestationPubKey", Value::Null, Check::ProviderRecord, "another key"),
        ("settlement/policy", Value::Null, Check::SettlementFee, "names no policy"),
        ("settlement/policy", json!("at://x"), Check::SettlementFee, "names no policy"),
        ("settlement/status", json!("escrowed"), Check::Settlement, "under the status"),
        ("policy/tokenRate", json!({"perModel": []}), Check::SettlementFee, "unknown form"),
        ("policy/patronageDistribution", json!({"mode": "new"}), Check::TokenPatronage, "no rule"),
        (
            "policy/patronageDistribution/fractionBps",
            json!(50_000),
            Check::TokenPatronage,
            "no rule",
        ),
        ("policy/tokenRate/currency", json!("USD"), Check::SettlementFee, "not in CC"),
        (
            "receipt/outputCipherCommitment",
            json!(hash("x")),
            Check::OutputCipher,
            "no sealed reply",
        ),
        ("receipt/sessionKeyCommitment", json!(hash("x")), Check::SessionKey, "no session key"),
        ("dispute/status", json!("appealed"), Check::Dispute, "unknown"),
        ("dispute/outcome/verdict", json!("credit-note"), Check::Dispute, "unknown"),
        ("policy/termsVersion", Value::Null, Check::TermsAcceptance, "no termsVersion"),
        ("policy/tokenGrant", Value::Null, Check::TokenGrant, "names no grant"),
        ("policy/patronageDistribution", Value::Null, Check::TokenPatronage, "no rule"),
        ("rebate/tokensCredited", json!(600), Check::TokenPatronage, "rounds to 0"),
        (
            "posture/signingKeyFingerprint",
            json!("unsigned"),
            Check::ExchangeAttestation,
            "signs nothing",
        ),
        (
            "posture/signingKeyFingerprint",
            json!("A".repeat(43)),
            Check::ExchangeAttestation,
            "no key with",
        ),
    ];
    let verifier = pinning(vec![document(EXCHANGE, 2)]);
    for (path, value, check, reason) in cases {
        let report = verify(&verifier, &with_exchange(&[(path, value)]), NOW);
        assert!(report.is_valid(), "{path}: {:#?}", report.findings);
        assert_eq!(report.outcome(check), Outcome::NotChecked, "{path}");
        assert!(report.not_checked[&check].contains(reason), "{path}: {:?}", report.not_checked);
    }
}

#[test]
fn a_signature_whose_key_is_not_published_is_unchecked_not_false() {
    let mut repository_key_only = Signer::new(9).document(EXCHANGE);
    repository_key_only["verificationMethod"][0]["id"] = "#atproto".into();
    let signatures = [
        Check::SettlementSignature,
        Check::RefundSignature,
        Check::DisputeSignature,
        Check::TermsSignature,
    ];
    for keyless in [json!({"id": EXCHANGE}), repository_key_only] {
        let report = verify(&pinning(vec![keyless.try_into().unwrap()]), &with_exchange(&[]), NOW);
        assert!(report.is_valid(), "{:#?}", report.findings);
        assert_eq!(signatures.map(|check| report.outcome(check)), [Outcome::NotChecked; 4]);
    }

    let mut evidence = chain(&[]);
    evidence["attestation_proof"] = "AAAA".into();
    evidence["did_documents"][PROVIDER] = json!({"id": PROVIDER});
    let report = verify(&Verifier::default(), &evidence, NOW);
    assert!(report.is_valid());
    assert!(report.not_checked[&Check::ProviderIdentity].contains("no repository key"));
}

#[test]
fn a_settlement_outlives_the_key_that_the_exchange_attested_for_it() {
    let mut evidence = with_exchange(&[]);
    evidence["records"]
        .as_object_mut()
        .unwrap()
        .retain(|name, _| !["refund", "dispute"].contains(&&**name));
    let rotated = pinning(vec![document(EXCHANGE, 9)]);
    let report = verify(&rotated, &evidence, NOW);
    assert!(report.is_valid(), "{:#?}", report.findings);
    assert!(
        report.not_checked[&Check::SettlementSignature].contains("no key with the fingerprint")
    );

    rewrite(&mut evidence["records"]["settlement"], |it| {
        *it = Signer::new(9).sign(it.take(), "sig")
    });
    let report = verify(&pinning(vec![document(EXCHANGE, 2)]), &evidence, NOW);
    assert_eq!(codes(&report, Severity::Error), ["settlement-signature-invalid"]);
}

#[test]
fn an_empty_signature_is_none() {
    let mut evidence = chain(&[]);
    rewrite(&mut evidence["records"]["settlement"], |settlement| settlement["sig"] = "".into());
    let report = verify(&pinning(vec![document(EXCHANGE, 2)]), &evidence, NOW);
    assert!(report.is_valid());
    assert!(codes(&report, Severity::Warning).contains(&"settlement-unsigned"));
}

#[test]
fn a_retired_policy_still_binds_and_an_altered_one_is_not_the_one_named() {
    let fee_under = |edit: fn(&mut Value)| {
        let mut evidence = chain(&[]);
        rewrite(&mut evidence["records"]["exchange_policy"], edit);
        verify(&Verifier::default(), &evidence, NOW).outcome(Check::SettlementFee)
    };
    assert_eq!(fee_under(|policy| policy["active"] = false.into()), Outcome::Pass);
    assert_eq!(fee_under(|policy| policy["termsVersion"] = "3".into()), Outcome::Fail);
}

#[test]
fn a_sealed_reply_that_is_given_must_be_the_one_committed_to() {
    let mut evidence = chain(&[("receipt/outputCipherCommitment", hash("sealed").into())]);
    for (sealed, outcome) in [("sealed", Outcome::Pass), ("swapped", Outcome::Fail)] {
        evidence["output_cipher"] = STANDARD.encode(sealed).into();
        assert_eq!(
            verify(&Verifier::default(), &evidence, NOW).outcome(Check::OutputCipher),
            outcome
        );
    }
}

#[test]
fn a_session_key_that_is_given_must_be_signed_and_committed_to() {
    let nonce = "ab".repeat(16);
    let commitment = hex::encode(Sha256::digest([vec![7; 32], vec![0xab; 16]].concat()));
    let mut evidence = chain(&[
        ("receipt/sessionKeyCommitment", commitment.into()),
        ("receipt/sessionNonce", nonce.clone().into()),
    ]);
    let cases = [
        (7, 1, nonce.clone(), vec![]),
        (8, 1, nonce.clone(), vec!["session-key-mismatch"]),
        (7, 9, nonce, vec!["session-signature-invalid"]),
        (7, 1, "cd".repeat(16), vec!["session-nonce-mismatch"]),
    ];
    for (key, signer, nonce, errors) in cases {
        let cid = &evidence["records"]["attestation"]["cid"];
        let key = json!({"attestationCid": cid, "ephemeralPubKey": STANDARD.encode([key; 32]), "nonce": nonce});
        evidence["session_key"] = Signer::new(signer).sign(key, "signature");
        let report = verify(&Verifier::default(), &evidence, NOW);
        assert_eq!(codes(&report, Severity::Error), errors);
        assert_eq!(report.outcome(Check::SessionKey) == Outcome::Pass, errors.is_empty());
    }
}
