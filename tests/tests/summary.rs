//! What `vin verify` shows a person, on the stored bundles.

use serde_json::{Value, json};
use vin_core::{ActionRequest, Digest, Nonce, Output, Provenance, ReceiptDraft, SecretKey};
use vin_tests::binaries::{Ran, binary, checkout};

const FOLDED: &str = "not checked, as they do not apply:";

fn fixture(name: &str) -> Value {
    let path = checkout().join("tests/fixtures/0.1").join(name);
    serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap()
}

fn verify(document: &Value, flags: &[&str]) -> Ran {
    let home = tempfile::tempdir().unwrap();
    let mut vin = binary("vin", home.path());
    Ran::fed(
        vin.args(["verify", "-", "--at", "issued"]).args(flags),
        document.to_string().as_bytes(),
    )
}

/// The rest of the one line that begins with these words, with single blanks.
#[track_caller]
fn after(ran: &Ran, start: &str) -> String {
    let lines = ran.stdout.lines().map(|line| Vec::from_iter(line.split_whitespace()).join(" "));
    let found = lines.filter_map(|line| Some(line.strip_prefix(&format!("{start} "))?.to_owned()));
    let [rest] = Vec::from_iter(found).try_into().unwrap_or_else(|_| panic!("{start}: {ran:?}"));
    rest
}

fn issued_under_an_unknown_policy() -> Value {
    let key = SecretKey::generate().unwrap();
    let request = ActionRequest::new("OWN_V1", "generic", json!({"prompt": "Hello"})).unwrap();
    let output = Output::plain("Hi.");
    let receipt = ReceiptDraft::new(&request, &output, Nonce::random().unwrap()).sign(&key, 1, 2);
    let stated = Provenance::new("openai", "m", Digest::of("policy"), Digest::of("prompt"));
    let proof = json!({"provenance": stated.sign(&receipt, &key)});
    json!({"request": request, "output": output, "receipt": receipt, "proof_bundle": proof})
}

fn paid_with(payment: &Value) -> Value {
    let request = ActionRequest::new("OWN_V1", "generic", json!({"prompt": "Hello"})).unwrap();
    let output = Output::plain("Hi.");
    let draft = ReceiptDraft::new(&request, &output, Nonce::random().unwrap());
    let receipt = draft.paid("x402", "0x01", payment).sign(&SecretKey::generate().unwrap(), 1, 2);
    let proof = json!({"payment": payment});
    json!({"request": request, "output": output, "receipt": receipt, "proof_bundle": proof})
}

fn without(mut bundle: Value, proof: &str) -> Value {
    bundle["proof_bundle"].as_object_mut().unwrap().remove(proof).unwrap();
    bundle
}

#[test]
fn the_verdict_and_what_was_signed_come_first() {
    let ran = verify(&fixture("metered/upto.json"), &[]).ok();
    let first = Vec::from_iter(ran.stdout.lines().take(6));
    let expected = [
        "valid: 8 passed, 5 not checked",
        "",
        "signer  OBVo2sRutTTTnVWD2KQ9U2yWPJCXrn8DFPS-YvxG0ko (anyone can sign, so compare it with the key you expect)",
        "model   \"test-model-2026\" (the node's word)",
        "charge  0.001044 USDC on Base Sepolia (test money) (the node's word)",
        "date    2026-12-24 17:50:05 UTC (the node's clock)",
    ];
    assert_eq!(first, expected);
}

#[test]
fn an_unchecked_link_that_applies_names_its_flag_and_the_others_share_a_line() {
    let paid = verify(&fixture("metered/upto.json"), &[]).ok();
    assert!(after(&paid, "not checked signer").ends_with("--node-key KEY"));
    assert!(after(&paid, "not checked model").ends_with("--reference URL|local"));
    assert!(after(&paid, "not checked settlement").ends_with("--rpc-url URL"));
    assert_eq!(
        after(&paid, FOLDED),
        "provider, provider_prompt, provider_answer, provider_identity, manifest, attestation, replay"
    );

    let of_a_provider = verify(&fixture("cocore/bundle.json"), &[]).ok();
    assert!(
        after(&of_a_provider, "not checked provider_identity").ends_with("--did-document FILE")
    );
    assert!(after(&of_a_provider, FOLDED).contains("charge, payment, settlement"));
    assert!(after(&of_a_provider, "charge").starts_with("none"));
}

#[test]
fn a_required_link_that_was_not_checked_is_not_shown_as_disproved() {
    for (link, hint) in [
        ("settlement", "--rpc-url URL"),
        ("model", "--reference URL|local"),
        ("attestation", "the bundle does not claim it"),
        ("replay", "only a node's /v1/verify checks it"),
    ] {
        let ran = verify(&fixture("metered/upto.json"), &["--require", link]);
        assert!(ran.stdout.starts_with("INVALID"), "{ran:?}");
        assert!(after(&ran, &format!("not checked {link} REQUIRED:")).ends_with(hint));
        assert!(!ran.stdout.contains("DOES NOT"), "{ran:?}");
        let verdict = verify(&fixture("metered/upto.json"), &["--require", link, "--json"]).json();
        assert_eq!(verdict["checks"][link], "fail");
    }
}

#[test]
fn a_voucher_that_does_not_hold_is_not_blamed_on_the_chain() {
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let rpc_url = format!("http://{}", silent.local_addr().unwrap());
    let stranger = json!("0x0000000000000000000000000000000000000001");
    for (pointer, value) in [
        ("/voucher/signature", json!(format!("0x{}1b", "11".repeat(64)))),
        ("/voucher/max_claimable", json!("11377")),
        ("/pay_to", stranger.clone()),
        ("/payer", stranger),
    ] {
        let mut payment = fixture("metered/voucher.json")["proof_bundle"]["payment"].take();
        *payment.pointer_mut(pointer).unwrap() = value;
        let ran = verify(&paid_with(&payment), &["--rpc-url", &rpc_url]);
        assert!(ran.stdout.starts_with("INVALID (payment_mismatch)"), "{ran:?}");
        assert!(after(&ran, "charge").ends_with("(the voucher is NOT the payer's to this payee)"));
    }
}

#[test]
fn a_flag_that_was_given_is_not_suggested_again() {
    let home = tempfile::tempdir().unwrap();
    let built_in = std::fs::read_to_string(checkout().join("policies/builtin/G0_GENERIC_V1.toml"));
    let another = built_in.unwrap().replace("G0_GENERIC_V1", "OTHER_V1");
    std::fs::write(home.path().join("other.toml"), another).unwrap();
    let ran = verify(&fixture("metered/voucher.json"), &[]).ok();
    assert!(after(&ran, "not checked settlement").ends_with("checks only the voucher"));

    let unknown_policy = issued_under_an_unknown_policy();
    assert!(after(&verify(&unknown_policy, &[]), "not checked prompt").ends_with("--policies DIR"));
    let ran = verify(&unknown_policy, &["--policies", home.path().to_str().unwrap()]).ok();
    assert!(after(&ran, "not checked prompt").ends_with("see the note"));
    assert!(after(&ran, "note: prompt:").contains("not one known here"));
}

#[test]
fn each_of_several_files_names_its_own_unchecked_links() {
    let folder = checkout().join("tests/fixtures/0.1");
    let home = tempfile::tempdir().unwrap();
    let mut vin = binary("vin", home.path());
    vin.args(["verify", "--at", "issued", "metered/upto.json", "round/score.json"]);
    let ran = Ran::of(vin.current_dir(folder)).ok();
    let expected = [
        "metered/upto.json: valid: 8 passed, 5 not checked",
        "  not checked: time, signer, model, usage, settlement",
        "round/score.json: valid: 2 passed, 2 not checked",
        "  not checked: time, signer",
    ];
    assert_eq!(Vec::from_iter(ran.stdout.lines().take(4)), expected);
    assert_eq!(after(&ran, "to check settlement:"), "--rpc-url URL [metered/upto.json]");
    assert_eq!(after(&ran, "to check signer:"), "--node-key KEY");
    let remarks = Vec::from_iter(ran.stdout.lines().skip(5).take(2));
    assert!(remarks.iter().all(|line| line.starts_with("signed by")), "{ran:?}");
}

#[test]
fn no_flag_is_suggested_where_none_can_help() {
    let home = tempfile::tempdir().unwrap();
    let mut vin = binary("vin", home.path());
    vin.args(["verify", "--at", "issued", "--require", "settlement"]);
    vin.args(["metered/voucher.json", "cocore/bundle.json"]);
    let ran = Ran::of(vin.current_dir(checkout().join("tests/fixtures/0.1")));
    assert!(!ran.stdout.contains("to check settlement"), "{ran:?}");
    for cause in
        ["no chain shows a single voucher [metered/", "the bundle does not claim it [cocore/"]
    {
        assert!(ran.stdout.contains(&format!("settlement is not checked: {cause}")), "{ran:?}");
    }
}

#[test]
fn every_link_of_the_json_is_shown_once() {
    for name in ["bundle.json", "metered/voucher.json", "cocore/bundle.json", "round/score.json"] {
        let shown = verify(&fixture(name), &[]).ok().stdout;
        let verdict = verify(&fixture(name), &["--json"]).ok().json();
        for (link, state) in verdict["checks"].as_object().unwrap() {
            let label = if state == "pass" { "  pass " } else { "  not checked " };
            let is_row = |line: &str| {
                line.strip_prefix(label)
                    .is_some_and(|it| it.split_whitespace().next() == Some(link))
            };
            let is_folded = |line: &str| {
                let names = line.strip_prefix(FOLDED).unwrap_or_default();
                state == "not_checked" && names.trim().split(", ").any(|name| name == link)
            };
            let times = shown.lines().filter(|line| is_row(line) || is_folded(line)).count();
            assert_eq!(times, 1, "{link} in {shown}");
        }
    }
}

#[test]
fn evidence_that_was_taken_out_still_applies() {
    let unpaid = verify(&without(fixture("metered/upto.json"), "payment"), &[]).ok();
    assert!(after(&unpaid, "charge").starts_with("unknown"));
    assert!(
        after(&unpaid, "not checked settlement").ends_with("the bundle has no payment details")
    );

    let unnamed = verify(&without(fixture("metered/upto.json"), "provenance"), &[]).ok();
    assert!(after(&unnamed, "model").starts_with("unknown"));
    assert!(after(&unnamed, "not checked model").ends_with("needs the provenance"));

    let mut stripped = fixture("bundle.json");
    stripped["output"]["text"] = stripped["output"]["clean_text"].clone();
    after(&verify(&stripped, &[]), "not checked manifest");
}

#[test]
fn nothing_is_shown_as_signed_unless_its_signature_holds() {
    let edited = |pointer: &str, value: Value| {
        let mut bundle = fixture("metered/upto.json");
        *bundle.pointer_mut(pointer).unwrap() = value;
        let ran = verify(&bundle, &[]);
        assert_eq!(ran.code, Some(1));
        assert!(ran.stdout.starts_with("INVALID"), "{ran:?}");
        ran
    };
    assert!(!edited("/proof_bundle/provenance/model", json!("gpt-9")).stdout.contains("gpt-9"));
    let cheaper = edited("/proof_bundle/payment/amount", json!("1"));
    assert!(after(&cheaper, "charge").starts_with("unknown"));

    let forged = edited("/receipt/iat", json!(1));
    assert!(after(&forged, "not checked, as no signature was verified:").contains("settlement"));
    for words in ["1970", "test-model", "USDC", "do not apply"] {
        assert!(!forged.stdout.contains(words), "{forged:?}");
    }
}
