//! Apple's evidence, under a root that is made here.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use ciborium::cbor;
use rcgen::{BasicConstraints, CertificateParams, CustomExtension, IsCa, Issuer, KeyPair};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::chain::{NOW, PROVIDER, chain};
use super::signer::{Signer, hash};
use super::{codes, verify};
use crate::apple::{APP_ID, Roots, app_attest};
use crate::signature::Key;
use crate::{Check, Outcome, Severity, Tier, TrustLevel, Verifier};

struct Authority(KeyPair);

impl Authority {
    fn new() -> Self {
        Self(KeyPair::generate_for(&rcgen::PKCS_ECDSA_P384_SHA384).unwrap())
    }

    fn issue(&self, key: &KeyPair, change: impl FnOnce(&mut CertificateParams)) -> Vec<u8> {
        let mut params = CertificateParams::default();
        change(&mut params);
        params
            .signed_by(key, &Issuer::new(CertificateParams::default(), &self.0))
            .unwrap()
            .der()
            .to_vec()
    }

    fn verifier(&self) -> Verifier {
        let root = self.0.public_key_raw().to_vec();
        Verifier { roots: Roots { mda: root.clone(), app_attest: root }, ..Verifier::default() }
    }
}

fn apple(arcs: &[u64], content: Vec<u8>) -> CustomExtension {
    CustomExtension::from_oid_content(&[&[1, 2, 840, 113_635, 100, 8], arcs].concat(), content)
}

fn as_ca(params: &mut CertificateParams) {
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
}

fn lapsed(params: &mut CertificateParams) {
    params.not_after = rcgen::date_time_ymd(2020, 1, 1);
}

type Change = fn(&mut CertificateParams);

/// A device's chain that vouches for the key of `Signer::new(seed)`.
fn mda(root: &Authority, seed: u8, change_leaf: Change, change_issuer: Change) -> Value {
    let issuer = Authority::new();
    let leaf = issuer.issue(&Authority::new().0, |params| {
        params
            .custom_extensions
            .push(apple(&[11, 1], Sha256::digest(Signer::new(seed).coordinates()).to_vec()));
        change_leaf(params);
    });
    json!([STANDARD.encode(leaf), STANDARD.encode(root.issue(&issuer.0, change_issuer))])
}

#[test]
fn only_a_sound_chain_about_the_signing_key_earns_hardware_attested() {
    let root = Authority::new();
    let cases = [
        (mda(&root, 1, |_| {}, as_ca), vec![]),
        (mda(&root, 9, |_| {}, as_ca), vec!["mda-not-bound"]),
        (mda(&Authority::new(), 1, |_| {}, as_ca), vec!["mda-bad-signature"]),
        (mda(&root, 1, as_ca, as_ca), vec!["mda-leaf-is-ca"]),
        (mda(&root, 1, |_| {}, |_| {}), vec!["mda-non-ca-issuer"]),
        (mda(&Authority::new(), 1, lapsed, as_ca), vec!["mda-bad-signature"]),
        (json!(["AAAA"]), vec!["mda-parse"]),
    ];
    for (certificates, errors) in cases {
        let evidence = chain(&[("attestation/mdaCertChain", certificates)]);
        let report = verify(&root.verifier(), &evidence, NOW);
        assert_eq!(codes(&report, Severity::Error), errors);
        assert_eq!(report.outcome(Check::Hardware) == Outcome::Pass, errors.is_empty());
        assert_eq!(
            report.work.unwrap().appraisal.trust_level == TrustLevel::HardwareAttested,
            errors.is_empty()
        );
        assert!(
            !verify(&Verifier::default(), &evidence, NOW).is_valid(),
            "Apple did not sign this"
        );
    }
}

#[test]
fn a_genuine_chain_that_has_lapsed_earns_nothing_and_is_no_forgery() {
    let root = Authority::new();
    let evidence = chain(&[("attestation/mdaCertChain", mda(&root, 1, lapsed, as_ca))]);
    let mut verifier = root.verifier();
    let report = verify(&verifier, &evidence, NOW);
    assert!(report.is_valid());
    assert_eq!(report.outcome(Check::Hardware), Outcome::NotChecked);
    verifier.min_trust = TrustLevel::HardwareAttested;
    assert_eq!(codes(&verify(&verifier, &evidence, NOW), Severity::Error), ["trust-level-too-low"]);
}

#[test]
fn the_serial_numbers_hash_must_be_of_the_device_that_apple_attested() {
    let root = Authority::new();
    let bare: Change = |params| params.custom_extensions.push(apple(&[9, 1], b"C02X".to_vec()));
    let der: Change =
        |params| params.custom_extensions.push(apple(&[9, 1], b"\x0c\x04C02X".to_vec()));
    let cases = [
        (format!("C02X|{PROVIDER}"), vec![]),
        (format!("C02X{PROVIDER}"), vec![]),
        (format!("C02Y|{PROVIDER}"), vec!["serial-mismatch"]),
        ("C02X|did:web:other.test".to_owned(), vec!["serial-mismatch"]),
    ];
    for (leaf, (hashed, errors)) in
        [bare, der].into_iter().flat_map(|leaf| cases.iter().map(move |case| (leaf, case)))
    {
        let edits = [
            ("attestation/mdaCertChain", mda(&root, 1, leaf, as_ca)),
            ("attestation/serialNumberHash", hash(hashed).into()),
        ];
        let report = verify(&root.verifier(), &chain(&edits), NOW);
        assert_eq!(codes(&report, Severity::Error), *errors, "{hashed}");
    }
}

#[test]
fn a_confidential_claim_stands_unverified_until_the_caller_knows_the_build() {
    let root = Authority::new();
    let mut edits = vec![
        ("receipt/tier", json!("attested-confidential")),
        ("attestation/mdaCertChain", mda(&root, 1, |_| {}, as_ca)),
        ("attestation/cdHash", json!("ab")),
        ("attestation/getTaskAllow", json!(false)),
    ];
    let hardening = [
        "hardenedRuntime",
        "libraryValidation",
        "inProcessBackend",
        "antiDebug",
        "coreDumpsDisabled",
        "envScrubbed",
    ];
    let hardening = hardening.map(|name| format!("attestation/{name}"));
    edits.extend(hardening.iter().map(|path| (path.as_str(), json!(true))));
    let (mut verifier, evidence) = (root.verifier(), chain(&edits));
    let report = verify(&verifier, &evidence, NOW);
    assert!(report.is_valid());
    assert!(codes(&report, Severity::Warning).contains(&"tier-claim-unverified"));
    assert_eq!(
        report.work.unwrap().appraisal.tier_gaps,
        ["no-known-good-set", "code-not-attested"]
    );

    verifier.confidentiality.cd_hashes.push("AB".to_owned());
    verifier.confidentiality.code_attested = true;
    assert_eq!(
        verify(&verifier, &evidence, NOW).work.unwrap().appraisal.tier,
        Tier::AttestedConfidential
    );
}

/// An App Attest object for the key of `Signer::new(1)`, with one byte of its authenticator data flipped if asked.
fn app_attest(root: &Authority, flip: Option<usize>) -> Value {
    let (credential, digest) =
        (KeyPair::generate().unwrap(), |bytes: &[u8]| Sha256::digest(bytes).to_vec());
    let id = digest(credential.public_key_raw());
    let mut data =
        [&digest(APP_ID.as_bytes()), &b"\x40\0\0\0\0appattest\0\0\0\0\0\0\0\0\x20"[..], &id]
            .concat();
    flip.into_iter().for_each(|place| data[place] ^= 0x40);
    let nonce = digest(&[data.clone(), digest(&Signer::new(1).coordinates())].concat());
    let nonce = apple(&[2], [vec![0x30, 0x24, 0xa1, 0x22, 0x04, 0x20], nonce].concat());
    let leaf = ciborium::Value::Bytes(
        root.issue(&credential, |params| params.custom_extensions.push(nonce)),
    );
    let data = ciborium::Value::Bytes(data);
    let mut object = Vec::new();
    let fields =
        cbor!({"fmt" => "apple-appattest", "attStmt" => {"x5c" => [leaf]}, "authData" => data})
            .unwrap();
    ciborium::into_writer(&fields, &mut object).unwrap();
    json!({"object": STANDARD.encode(object), "keyId": STANDARD.encode(id)})
}

#[test]
fn app_attest_binds_the_app_the_credential_and_the_signing_key() {
    let root = Authority::new();
    let check = |evidence: &Value, seed| {
        let key = Key::from_coordinates(&Signer::new(seed).coordinates()).unwrap();
        app_attest::verify(
            evidence,
            &key,
            root.0.public_key_raw(),
            jiff::Timestamp::from_second(NOW as i64).unwrap(),
        )
    };
    let mut sound = app_attest(&root, None);
    let report = verify(&root.verifier(), &chain(&[("attestation/appAttest", sound.clone())]), NOW);
    assert_eq!(report.outcome(Check::Hardware), Outcome::Pass);
    assert_eq!(check(&sound, 9), Err("nonce-mismatch"));
    let flips = [
        (0, "app-id-mismatch"),
        (32, "no-attested-credential-data"),
        (40, "bad-aaguid"),
        (54, "short-auth-data"),
        (60, "cred-id-mismatch"),
    ];
    for (place, code) in flips {
        assert_eq!(check(&app_attest(&root, Some(place)), 1), Err(code));
    }
    let object = STANDARD.decode(sound["object"].as_str().unwrap()).unwrap();
    for length in 0..object.len() {
        assert!(
            check(
                &json!({"object": STANDARD.encode(&object[..length]), "keyId": sound["keyId"]}),
                1
            )
            .is_err()
        );
    }
    sound["keyId"] = "AAAA".into();
    assert_eq!(check(&sound, 1), Err("key-id-mismatch"));
}
