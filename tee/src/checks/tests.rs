use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::fixtures::{Cvm, KEY, WINDOW, expected};
use crate::verdict::Status::{self, Fail, NotChecked, Pass};
use crate::{Draft, Expected, Report, Trust, Verdict, Verifier, events, report_data};

const KMS: &[u8] = br#"{"name":"kms","id":"30aa"}"#;

fn sections() -> [String; 3] {
    let [mrtd, rtmr0, rtmr1, rtmr2] = ["d0", "a0", "a1", "a2"].map(|byte| byte.repeat(48));
    [
        format!("[[app]]\ncompose_hash = '{}'\n", Cvm::default().report().claimed_measurement()),
        format!(
            "[[os]]\nmrtd = '{mrtd}'\nrtmr0 = '{rtmr0}'\nrtmr1 = '{rtmr1}'\nrtmr2 = '{rtmr2}'\n"
        ),
        "[[key_provider]]\nname = 'kms'\nid = '30AA'\n".to_owned(),
    ]
}

fn trust_with(settings: &str) -> Trust {
    Trust::parse(&format!("schema = 'vin.trust.v0'\n{settings}\n{}", sections().concat())).unwrap()
}

fn verdict(cvm: &Cvm) -> Verdict {
    cvm.evidence().appraise(&expected(Some(&trust_with(""))))
}

fn not_passed(verdict: &Verdict) -> Vec<(&str, Status)> {
    verdict
        .checks()
        .iter()
        .filter(|check| check.status != Pass)
        .map(|check| (check.name, check.status))
        .collect()
}

#[track_caller]
fn assert_fails(verdict: &Verdict, name: &str, cause: &str) {
    let failed: Vec<_> = verdict.checks().iter().filter(|check| check.status == Fail).collect();
    assert!(
        matches!(failed[..], [check] if check.name == name && check.detail.contains(cause)),
        "{verdict:#?}"
    );
    assert!(!verdict.is_valid());
}

#[test]
fn a_trusted_cvm_passes_every_check() {
    let verdict = verdict(&Cvm::default());
    assert!(verdict.is_valid(), "{verdict:#?}");
    assert_eq!(
        verdict.measurement().unwrap(),
        hex::encode(Sha256::digest(Cvm::default().app_compose))
    );
}

#[test]
fn report_data_is_the_tagged_key_then_the_nonce() {
    let tagged = Sha256::digest([b"vin.attestation.v0".as_slice(), &KEY].concat());
    assert_eq!(report_data(&KEY, None)[..], [&tagged[..], &[0; 32]].concat());
    assert_eq!(report_data(&KEY, Some(&[9; 32]))[..], [&tagged[..], &[9; 32]].concat());
}

#[test]
fn a_wrong_key_fails() {
    let verdict = Cvm::default().evidence().appraise(&Expected::new(&[8; 32], WINDOW.start));
    assert_fails(&verdict, "key_binding", "does not bind this node key");
}

#[test]
fn a_wrong_missing_or_unexpected_nonce_fails() {
    let trust = trust_with("");
    let with = |bound: Option<[u8; 32]>, asked| {
        let mut cvm = Cvm::default();
        cvm.td.report_data = report_data(&KEY, bound.as_ref());
        cvm.evidence().appraise(&expected(Some(&trust)).nonce(asked))
    };
    assert!(with(Some([1; 32]), Some([1; 32])).is_valid());
    assert_fails(&with(Some([1; 32]), Some([2; 32])), "key_binding", "not this nonce");
    assert_fails(&with(None, Some([2; 32])), "key_binding", "not this nonce");
    assert_fails(&with(Some([1; 32]), None), "key_binding", "no nonce was expected");
}

#[test]
fn a_compose_hash_event_after_system_ready_is_not_believed() {
    let trusted = Cvm::default().app_compose;
    let mut impostor = Cvm::running("another app");
    impostor.emit("compose-hash", &Sha256::digest(&trusted));
    impostor.emit("system-ready", b"");
    assert_fails(&verdict(&impostor), "app_trusted", "not in the trust file");
    impostor.app_compose.clone_from(&trusted);
    assert_fails(&verdict(&impostor), "compose_hash", "but the CVM booted");
    assert_eq!(verdict(&impostor).measurement(), None);

    let hash = Sha256::digest(&trusted);
    let late: [(_, &[u8]); 4] =
        [("app-id", b"a"), ("key-provider", KMS), ("system-ready", b""), ("compose-hash", &hash)];
    assert_fails(
        &verdict(&Cvm::booting(&trusted, &late)),
        "event_log",
        "one compose-hash event before system-ready, not 0",
    );
}

#[test]
fn each_boot_event_must_appear_once() {
    let app = Cvm::default().app_compose;
    let hash = Sha256::digest(&app);
    let boot: [(_, &[u8]); 3] = [("app-id", b"a"), ("compose-hash", &hash), ("key-provider", KMS)];
    assert_fails(&verdict(&Cvm::booting(&app, &boot)), "event_log", "no system-ready");
    for twice in boot {
        let events = [&boot[..], &[twice, ("system-ready", b"")]].concat();
        assert_fails(
            &verdict(&Cvm::booting(&app, &events)),
            "event_log",
            &format!("one {} event", twice.0),
        );
    }
    let newer =
        [&boot[..], &[("gpu-policy-hash", b"x"), ("system-ready", b""), ("app-event", b"y")]]
            .concat();
    assert!(verdict(&Cvm::booting(&app, &newer)).is_valid());
}

#[test]
fn a_supplied_digest_that_lies_fails() {
    // The digests replay to the quote's RTMR3, but the payload beside one of them is the trusted app's.
    let mut impostor =
        Cvm { app_compose: Cvm::default().app_compose, ..Cvm::running("another app") };
    impostor.entry("compose-hash")["event_payload"] =
        json!(Cvm::default().report().claimed_measurement());
    assert_fails(
        &verdict(&impostor),
        "event_log",
        "carries a digest that is not that of its name and payload",
    );
    let unchecked =
        [("compose_hash", NotChecked), ("app_trusted", NotChecked), ("key_provider", NotChecked)];
    assert_eq!(not_passed(&verdict(&impostor))[1..], unchecked);
    impostor.entry("compose-hash")["digest"] = json!("");
    assert_fails(&verdict(&impostor), "event_log", "does not replay");
}

#[test]
fn empty_digests_are_computed() {
    let mut cvm = Cvm::default();
    cvm.log.iter_mut().for_each(|entry| entry["digest"] = json!(""));
    assert!(verdict(&cvm).is_valid());
}

#[test]
fn a_disguised_event_fails() {
    for (field, value, cause) in [
        ("event_type", json!(1), "has type 0x1"),
        ("version", json!(3), "has version 3"),
        ("imr", json!(2), "does not replay"),
        ("event_payload", json!("xyz"), "malformed"),
    ] {
        let mut cvm = Cvm::default();
        cvm.entry("system-preparing")[field] = value;
        assert_fails(&verdict(&cvm), "event_log", cause);
    }
    let mut cvm = Cvm::default();
    cvm.emit("a:b", b"c");
    assert_fails(&verdict(&cvm), "event_log", "colon");
}

#[test]
fn a_version_2_event_is_measured_as_canonical_json() {
    let mut cvm = Cvm::default();
    cvm.extend("note", b"\xab", br#"{"name":"note","payload":"ab","type":134217729}"#);
    assert_fails(&verdict(&cvm), "event_log", "carries a digest");
    cvm.entry("note")["version"] = json!(2);
    assert!(verdict(&cvm).is_valid());
}

#[test]
fn the_compose_hash_is_of_the_exact_text() {
    let compact = serde_json::from_str::<Value>(&Cvm::default().app_compose).unwrap().to_string();
    assert_fails(
        &verdict(&Cvm { app_compose: compact, ..Cvm::default() }),
        "compose_hash",
        "but the CVM booted",
    );
}

#[test]
fn mr_config_id_must_agree_where_it_repeats_the_hash() {
    let mut cvm = Cvm::default();
    cvm.td.mr_config_id[0] = 1;
    assert_fails(&verdict(&cvm), "compose_hash", "mr_config_id");
    cvm.td.mr_config_id[1..33].copy_from_slice(&Sha256::digest(&cvm.app_compose));
    assert!(verdict(&cvm).is_valid());
}

#[test]
fn an_os_that_differs_in_any_register_fails() {
    for (index, name) in ["mrtd", "rtmr0", "rtmr1", "rtmr2"].into_iter().enumerate() {
        let mut cvm = Cvm::default();
        [&mut cvm.td.mr_td, &mut cvm.td.rt_mr0, &mut cvm.td.rt_mr1, &mut cvm.td.rt_mr2][index]
            [47] ^= 1;
        assert_fails(&verdict(&cvm), "os_trusted", &format!("differs in {name}"));
    }
}

#[test]
fn an_unpinned_os_app_or_provider_is_not_checked_and_not_valid() {
    let names = ["app_trusted", "os_trusted", "key_provider"];
    for (left_out, name) in names.into_iter().enumerate() {
        let mut sections = sections();
        sections[left_out].clear();
        let trust =
            Trust::parse(&format!("schema = 'vin.trust.v0'\n{}", sections.concat())).unwrap();
        let verdict = Cvm::default().evidence().appraise(&expected(Some(&trust)));
        assert_eq!((not_passed(&verdict), verdict.is_valid()), (vec![(name, NotChecked)], false));
    }
    assert_eq!(
        not_passed(&Cvm::default().evidence().appraise(&expected(None))),
        names.map(|name| (name, NotChecked))
    );
}

#[test]
fn a_key_provider_is_pinned_by_name_and_id() {
    let app = Cvm::default().app_compose;
    let hash = Sha256::digest(&app);
    for (name, id) in [("kms", "30ab"), ("local-sgx", "30aa"), ("tpm", "30aa"), ("none", "")] {
        let provider = json!({"name": name, "id": id}).to_string();
        let events: [(_, &[u8]); 4] = [
            ("app-id", b"a"),
            ("compose-hash", &hash),
            ("key-provider", provider.as_bytes()),
            ("system-ready", b""),
        ];
        assert_fails(&verdict(&Cvm::booting(&app, &events)), "key_provider", name);
    }
}

#[test]
fn an_outdated_platform_needs_its_own_status_allowed() {
    let cvm = Cvm { tcb_status: "OutOfDate", ..Cvm::default() };
    let with = |settings| cvm.evidence().appraise(&expected(Some(&trust_with(settings))));
    assert_fails(
        &with("allow_tcb_status = ['SWHardeningNeeded']"),
        "tcb_status",
        "OutOfDate (INTEL-SA-00001)",
    );
    assert!(with("allow_tcb_status = ['OutOfDate']").is_valid());
}

#[test]
fn a_debug_cvm_fails() {
    let mut cvm = Cvm::default();
    cvm.td.td_attributes[0] = 1;
    assert_fails(&verdict(&cvm), "tcb_status", "debug mode");
}

#[test]
fn collateral_older_than_the_trust_file_allows_fails() {
    let trust = trust_with("max_collateral_age_days = 7");
    let after = |age| {
        Cvm::default()
            .evidence()
            .appraise(&Expected::new(&KEY, WINDOW.start + age).trust(Some(&trust)))
    };
    assert!(after(7 * 86_400).is_valid());
    assert_fails(&after(7 * 86_400 + 1), "tcb_status", "max_collateral_age_days is 7");
}

#[test]
fn the_public_verifier_passes_nothing_of_a_constructed_report() {
    let verdict = Verifier::default()
        .verify(&Cvm::default().report().to_bytes(), &expected(Some(&trust_with(""))));
    assert_fails(&verdict, "quote", "do not decode");
    assert_eq!(not_passed(&verdict).len(), 8);
}

fn mangled(bytes: Vec<u8>) -> impl Strategy<Value = Vec<u8>> {
    let byte =
        prop_oneof![any::<u8>(), prop::sample::select(b"0123456789abcdef:\"{}[],\\-".to_vec())];
    let edit = (any::<prop::sample::Index>(), 0..4usize, prop::collection::vec(byte, 0..4));
    prop::collection::vec(edit, 1..4).prop_map(move |edits| {
        let mut bytes = bytes.clone();
        for (place, cut, new) in edits {
            let start = place.index(bytes.len());
            bytes.splice(start..(start + cut).min(bytes.len()), new);
        }
        bytes
    })
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1000, rng_seed: RngSeed::Fixed(4), failure_persistence: None, ..ProptestConfig::default()
    })]

    #[test]
    fn a_mangled_log_never_panics_or_changes_what_booted(log in mangled(json!(Cvm::default().log).to_string().into())) {
        let cvm = Cvm::default();
        if let Ok(boot) = events::replay(&String::from_utf8_lossy(&log), &cvm.td.rt_mr3) {
            prop_assert_eq!(boot.compose_hash, cvm.report().compose_hash());
            prop_assert_eq!(boot.key_provider.id, "30aa");
        }
    }

    #[test]
    fn a_mangled_report_never_panics_or_passes(report in mangled(Cvm::default().report().to_bytes())) {
        prop_assert_eq!(not_passed(&Verifier::default().verify(&report, &expected(None))).len(), 8);
        prop_assert!(!Report::parse(&report).is_ok_and(|report| Draft::new(&report, WINDOW.start).is_ok()));
    }
}
