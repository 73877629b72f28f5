//! Signing, attesting and verifying files, with no PDS.

use std::sync::atomic::Ordering;

use axum::http::StatusCode;
use serde_json::json;
use vin_atproto::{Authority, Signed};
use vin_tests::binaries::Ran;

use crate::{User, counting_server, note, score};

const PROOF: &str = "at://did:plc:witness/com.example.vin.proof/one";

/// Leaves `all.json`: a note signed on both curves and attested by a witness.
fn user_with_attested_note() -> User {
    let user = User::new();
    user.write("note.json", note());
    user.output("atproto sign note.json --repository did:plc:author --out all.json");
    user.output("atproto key --curve k256 --attestation-key k256.key");
    user.output("atproto sign all.json --attestation-key k256.key --field role=editor --field rank:=2 --out all.json");
    user.output("atproto attest all.json --attestor did:plc:witness --rkey one --out all.json");
    user
}

#[test]
fn each_signature_is_reported_and_none_survives_a_copy() {
    let user = user_with_attested_note();
    let verdict = user.verdict("all.json");
    let expected = json!({
        "schema": "pass", "repository": "not_checked", "attestors": "not_checked",
        "signatures.0": "pass", "signatures.1": "pass", "signatures.2": "pass",
    });
    assert_eq!(verdict["checks"], expected);
    assert_eq!(verdict["signatures"][0]["signer"], user.output("atproto key"));
    assert!(verdict["signatures"][1]["signer"].as_str().unwrap().starts_with("did:key:zQ3"));
    assert_eq!(verdict["signatures"][2]["proof"], PROOF);

    let copy = user.verdict("all.json --repository did:plc:thief");
    let reasons: Vec<_> =
        copy["signatures"].as_array().unwrap().iter().map(|one| one["reason"].clone()).collect();
    assert_eq!(reasons, ["signature_invalid", "signature_invalid", "proof_mismatch"]);
}

#[test]
fn a_proof_that_anyone_could_have_typed_is_no_endorsement() {
    let user = user_with_attested_note();
    assert_eq!(user.reason(&format!("all.json --endorser {PROOF}")), "not_checked");
    assert_eq!(user.reason("all.json --require repository"), "not_checked");
    assert_eq!(
        user.reason(&format!(
            "all.json --node-key {}",
            score("r")["orchestrator_pubkey"].as_str().unwrap()
        )),
        "not_checked"
    );
}

#[test]
fn a_good_attestation_does_not_vouch_for_a_forged_score() {
    let user = User::new();
    let mut forged = score("r1");
    forged["confidence"] = 0.99.into();
    user.write("forged.json", &forged);
    user.fails("publish forged.json --dry-run", 1, "signature_invalid");

    user.write("record.json", Signed::Score(forged).to_record(&Authority::default()).unwrap());
    user.output("atproto sign record.json --repository did:plc:author --out signed.json");
    let verdict = user.verdict("signed.json");
    assert_eq!(
        [&verdict["checks"]["signatures.0"], &verdict["checks"]["signature"]],
        ["pass", "fail"]
    );
    assert!(verdict.get("signed").is_none());
}

#[test]
fn a_proxy_in_the_environment_does_not_get_around_the_address_guard() {
    let ((proxy, requests), user) = (counting_server(Some(StatusCode::OK)), User::new());
    let uri = format!("at://did:web:localhost%3A{}/com.example.note/a", proxy.address().port());
    let mut command = user.command("vin");
    let ran = Ran::of(
        command
            .args(["atproto", "verify", &uri])
            .env("HTTPS_PROXY", proxy.url())
            .env("NO_PROXY", "none.test"),
    );
    assert!(ran.code == Some(2), "{ran:?}");
    assert!(ran.stderr.contains("localhost has no public address"), "{ran:?}");
    assert_eq!(requests.load(Ordering::SeqCst), 0);
}

#[test]
fn verifying_a_file_asks_no_server() {
    let (directory, requests) = counting_server(Some(StatusCode::OK));
    let user = User::new().with("PLC_URL", &directory.url());
    user.write("note.json", note());
    user.output(
        "atproto sign note.json --repository did:plc:author --attestation-key-id did:plc:author#key --out signed.json",
    );
    assert_eq!(user.reason("signed.json"), "key_unresolved");
    assert_eq!(requests.load(Ordering::SeqCst), 0);

    user.fails("atproto verify at://did:plc:author/com.example.note/a", 2, "unexpected reply");
    assert_eq!(requests.load(Ordering::SeqCst), 1);
}

#[test]
fn bad_input_is_named_with_the_way_out() {
    let user = user_with_attested_note();
    user.write("rate.json", json!({"$type": "com.example.note", "rate": 0.5}));
    user.write("score.json", score("r1"));
    user.fails(
        "atproto sign rate.json --repository did:plc:author",
        2,
        "record.rate: 0.5 cannot be stored",
    );
    user.fails("atproto sign note.json", 2, "--repository DID");
    user.fails("atproto verify note.json --repository did:plc:author", 1, "no_signatures");
    user.fails("atproto verify missing.json", 2, "missing.json");
    user.fails("atproto verify score.json", 1, "schema_invalid");
    user.write("bundle.json", json!({"receipt": {}}));
    user.fails("atproto verify bundle.json", 1, "use `vin verify`");
    user.fails("atproto sign bundle.json --repository did:plc:author", 2, "$type");
    user.fails("atproto verify all.json --text note.json", 1, "only a receipt commits to a text");
    user.fails("atproto verify all.json --require atestors", 2, "did you mean");
    user.fails("atproto verify at://did:plc:author", 2, "at://DID/COLLECTION/KEY");
    user.fails("atproto key --curve k256", 2, "other curve");
    user.fails("atproto attest all.json", 2, "--attestor DID");
    user.fails("publish score.json", 2, "--pds URL");
    user.fails("publish score.json --pds localhost:1", 2, "scheme");
}

#[tokio::test]
#[ignore = "needs the PDS rig"]
async fn the_npm_implementation_accepts_both_curves_and_a_remote_proof() {
    let user = user_with_attested_note();
    assert_eq!(user.second_opinion("all.json", false).await, [true; 3]);
    let mut edited = user.read("all.json");
    edited["record"]["text"] = "high water".into();
    user.write("edited.json", edited);
    assert_eq!(user.second_opinion("edited.json", false).await, [false; 3]);
}
