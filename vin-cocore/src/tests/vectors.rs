//! co/core's own verdicts and fixtures, read from `$VIN_VECTORS/cocore`.

use std::path::PathBuf;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use jiff::Timestamp;
use serde_json::{Value, json};

use super::{codes, verify};
use crate::apple::{Roots, app_attest, mda};
use crate::canonical::{canonical, commitment, signed_text};
use crate::chat::reply;
use crate::signature::{Key, bytes, signed_by};
use crate::{ChatError, ChatRequest, Check, Outcome, Session, Severity, Tier, Verifier};

/// The clock of `upstream-fixtures`.
const FIXTURE_TIME: &str = "2026-12-21T04:00:00Z";

/// The first error of each chain that is refused.
const REFUSED: &str = "
    receipt-edited signature-invalid                    receipt-other-key signature-invalid
    receipt-unsigned no-signature                       receipt-raw-signature signature-invalid
    receipt-type-signed signature-invalid               receipt-float canonical-fail
    input-mismatch commitment-mismatch                  output-short output-commitment-shape
    model-mismatch model-mismatch                       currency-mismatch currency-mismatch
    price-over-job price-over-ceiling                   price-over-authorization price-over-auth-ceiling
    pro-bono-charged pro-bono-nonzero-price             job-expired job-expired
    completed-not-a-date lexicon-invalid                job-other-owner job-owner-mismatch
    attestation-expired attestation-stale               attestation-unsigned attestation-unsigned
    attestation-other-owner attestation-owner-mismatch  attestation-sec1-key signature-invalid
    attestation-non-apple-chain mda-bad-signature       attestation-bad-appattest appattest-not-bound
    countersignature-other-key brokerage-countersignature-invalid
    countersignature-other-job brokerage-countersignature-invalid
    countersignature-untrusted brokerage-countersignature-invalid
    authorization-other-owner authorization-owner-mismatch
    authorization-other-exchange exchange-not-allowed   authorization-expired auth-expired
    authorization-unknown-scope unknown-scope           exchange-not-accepted exchange-not-allowed
    settlement-split split-mismatch                     settlement-other-publisher wrong-exchange
    gap-job-cid job-cid-mismatch                        gap-output-text output-commitment-mismatch
    gap-started-after-completed started-after-completed gap-provider-not-accepted provider-not-accepted
    gap-trust-level trust-level-not-met                 gap-tier-claim tier-claim-unsupported
    gap-tool-hash tool-schema-hash-mismatch             gap-settlement-signature settlement-signature-invalid
    gap-settlement-receipt settlement-receipt-mismatch  policy-der-trailing-byte signature-invalid";

/// Chains that stand, with a warning: both rest on the provider record, which is advisory and mutable.
const FLAGGED: [(&str, &str); 2] = [
    ("gap-price-vs-list", "price-over-list"),
    ("policy-provider-key-differs", "provider-key-differs"),
];

fn file(name: &str) -> Vec<u8> {
    let beside = || PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("../../shared/data");
    let path = std::env::var_os("VIN_VECTORS")
        .map_or_else(beside, PathBuf::from)
        .join("cocore")
        .join(name);
    std::fs::read(&path).unwrap_or_else(|error| panic!("{}: {error}", path.display()))
}

fn vector(name: &str) -> Value {
    serde_json::from_slice(&file(&format!("{name}.json"))).unwrap()
}

fn cases(list: &Value, count: usize) -> &[Value] {
    assert_eq!(list.as_array().unwrap().len(), count);
    list.as_array().unwrap()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn unix(time: &str) -> u64 {
    time.parse::<Timestamp>().unwrap().as_second() as u64
}

fn key_in(der: &[u8]) -> Vec<u8> {
    x509_parser::parse_x509_certificate(der)
        .unwrap()
        .1
        .public_key()
        .subject_public_key
        .data
        .to_vec()
}

fn under_root(der: &Value) -> Verifier {
    let root = key_in(&bytes(der).unwrap());
    Verifier { roots: Roots { mda: root.clone(), app_attest: root }, ..Verifier::default() }
}

#[test]
#[ignore = "needs the co/core vectors"]
fn every_chain_gets_its_verdict_for_the_right_cause() {
    let chains = vector("generated/chains");
    let context = &chains["context"];
    let exchange = json!({"id": context["exchangeDid"], "verificationMethod": [{"publicKeyJwk": context["exchangePublicJwk"]}]});
    let did_documents = [exchange, context["brokerageDidDocument"].clone()]
        .map(|json| json.try_into().unwrap())
        .into();
    let brokerages = serde_json::from_value(context["trustedBrokerages"].clone()).unwrap();
    let verifier = Verifier { did_documents, brokerages, ..Verifier::default() };
    let refused: Vec<_> = REFUSED.split_whitespace().collect();
    for case in cases(&chains["cases"], 55) {
        let name = text(&case["name"]);
        let reasoning = if name == "valid-reasoning" { "Think." } else { "" };
        let evidence = json!({
            "records": case["records"], "input": context["inputText"], "output": context["outputText"],
            "reasoning": reasoning,
        });
        let report = verify(&verifier, &evidence, unix(text(&context["now"])));
        let expected = refused.chunks(2).find(|pair| pair[0] == name).map(|pair| pair[1]);
        assert_eq!(
            report.error().map(|error| &*error.code),
            expected,
            "{name}: {:#?}",
            report.findings
        );
        if expected.is_none() {
            let flag = FLAGGED.iter().find(|(flagged, _)| *flagged == name).map(|(_, code)| *code);
            assert!(flag.is_some() || matches!(text(&case["kind"]), "valid" | "policy"), "{name}");
            let warnings: Vec<_> = flag.into_iter().chain(["no-repo-proof"]).collect();
            assert_eq!(codes(&report, Severity::Warning), warnings, "{name}");
            assert_eq!(report.outcome(Check::SettlementSignature), Outcome::Pass, "{name}");
            assert_eq!(
                report.outcome(Check::Countersignature) == Outcome::Pass,
                name == "valid-countersigned"
            );
        }
    }
}

#[test]
#[ignore = "needs the co/core vectors"]
fn a_countersignature_for_an_earlier_attestation_is_valid_work_and_is_reported_apart() {
    let mut sample = vector("reported/renewed-attestation");
    let brokerage = "did:web:localhost%3A4410";
    let insisting = Verifier {
        brokerages: vec![brokerage.parse().unwrap()],
        did_documents: vec![sample["did_documents"][brokerage].clone().try_into().unwrap()],
        ..Verifier::default()
    };
    let at = unix(text(&sample["records"]["receipt"]["value"]["completedAt"]));
    for verifier in [&Verifier::default(), &insisting] {
        let report = verify(verifier, &sample, at);
        assert!(report.is_valid(), "{:#?}", report.findings);
        assert!(report.not_checked[&Check::Countersignature].contains("earlier attestation"));
    }
    for optional in ["attestation_proof", "did_documents"] {
        sample.as_object_mut().unwrap().remove(optional);
        assert!(verify(&Verifier::default(), &sample, at).is_valid(), "without {optional}");
    }
}

#[test]
#[ignore = "needs the co/core vectors"]
fn a_settlement_whose_key_is_not_published_is_valid_and_its_signature_is_not_checked() {
    let sample = vector("reported/exchange-without-key");
    let report = verify(&Verifier::default(), &sample, unix("2026-12-21T16:01:01Z"));
    assert!(report.is_valid(), "{:#?}", report.findings);
    assert_eq!(
        [Check::Settlement, Check::SettlementFee].map(|it| report.outcome(it)),
        [Outcome::Pass; 2]
    );
    assert!(report.not_checked[&Check::SettlementSignature].contains("no P-256 signing key"));
}

#[test]
#[ignore = "needs the co/core vectors"]
fn every_tier_agrees() {
    let tiers = vector("generated/tiers");
    let now = text(&tiers["now"]);
    for case in cases(&tiers["cases"], 21) {
        let (options, attestation, verdict) =
            (&case["options"], &case["attestation"], &case["verdict"]);
        let mut verifier = under_root(&tiers["trustAnchorDerB64"]);
        verifier.confidentiality.cd_hashes =
            serde_json::from_value(options["knownGoodCdHashes"].clone()).unwrap();
        verifier.confidentiality.os_floor = options["osFloor"].as_str().map(str::to_owned);
        verifier.confidentiality.code_attested = options["codeAttested"] == true;
        let appraisal = verifier.appraise(attestation, unix(now));
        let chain = attestation
            .get("mdaCertChain")
            .map(|chain| mda::verify(chain, &verifier.roots.mda, now.parse().unwrap()));
        let ours = json!([
            chain.map(|chain| chain.err().unwrap_or("ok")),
            appraisal.tier,
            appraisal.tier_gaps
        ]);
        assert_eq!(
            ours,
            json!([verdict["chain"], verdict["tier"], verdict["codes"]]),
            "{}",
            case["name"]
        );
    }
}

#[test]
#[ignore = "needs the co/core vectors"]
fn every_input_commitment_agrees() {
    for case in cases(&vector("generated/input-commitments"), 24) {
        let ours = ChatRequest::new(case["request"].clone()).ok().map(|sent| {
            json!([
                sent.input(),
                commitment(sent.input()),
                sent.max_tokens(),
                sent.tool_schema_hash(),
                sent.output_schema_hash()
            ])
        });
        let fields =
            ["inputText", "inputCommitment", "maxTokensOut", "toolSchemaHash", "outputSchemaHash"];
        let theirs =
            case["rejectedWith"].is_null().then(|| json!(fields.map(|field| &case[field])));
        assert_eq!(ours, theirs, "{}", case["name"]);
    }
}

/// Where the two SDKs differ, Python sides with the provider's agent, which is the one that signs.
#[test]
#[ignore = "needs the co/core vectors"]
fn every_canonical_form_agrees() {
    for case in cases(&vector("generated/canonical"), 11) {
        let ours = canonical(&serde_json::from_str(text(&case["json"])).unwrap());
        assert_eq!(ours.ok().as_deref(), case["python"].as_str(), "{}", case["json"]);
    }
}

#[test]
#[ignore = "needs the co/core vectors"]
fn every_recorded_reply_is_read_for_what_it_is() {
    for case in cases(&vector("generated/chat-responses"), 7) {
        for form in ["buffered", "streamed"] {
            let (status, body) =
                (case[form]["status"].as_u64().unwrap() as u16, text(&case[form]["body"]));
            match (text(&case["name"]), reply::read(status, form == "streamed", body.as_bytes())) {
                (name @ ("ok" | "reasoning"), Ok(answer)) => {
                    assert_eq!(
                        (&*answer.text, answer.receipt_uri.rkey().as_str()),
                        ("Bonjour, ça va ?", "3mtestreceip2")
                    );
                    assert_eq!(
                        answer.reasoning.as_deref(),
                        (name == "reasoning").then_some("Think.")
                    );
                }
                ("tool-call", Err(ChatError::ToolCall))
                | ("no-receipt", Err(ChatError::NoReceipt))
                | ("provider-refusal", Err(ChatError::ProviderFailed)) => {}
                ("unknown-model", Err(ChatError::Refused { code, .. })) => {
                    assert_eq!(code, "model_not_found")
                }
                ("cut-off", Err(ChatError::Refused { code, .. })) => {
                    assert_eq!(code, "advisor_transport")
                }
                other => panic!("{form}: {other:?}"),
            }
        }
    }
}

#[test]
#[ignore = "needs the co/core vectors"]
fn the_built_in_roots_are_apples() {
    let key = |name: &str| {
        let pem = file(&format!("certs/apple-{name}-attestation-root-ca.pem"));
        key_in(&x509_parser::pem::parse_x509_pem(&pem).unwrap().1.contents)
    };
    assert_eq!(
        (Roots::default().mda, Roots::default().app_attest),
        (key("enterprise"), key("app"))
    );
}

#[test]
#[ignore = "needs the co/core vectors"]
fn what_the_providers_agent_signed_verifies() {
    let fixture = vector("upstream-fixtures/cross-lang-fixture");
    let signed = signed_text(&fixture["receipt"], &["enclaveSignature"]).unwrap();
    assert_eq!(STANDARD.encode(&signed), fixture["canonicalB64"]);
    assert!(signed_by(
        &json!({"publicKey": fixture["publicKeyB64"]}),
        &signed,
        fixture["receipt"].get("enclaveSignature")
    ));

    let appraisal = Verifier::default()
        .appraise(&vector("upstream-fixtures/agent-attestation"), unix(FIXTURE_TIME));
    assert_eq!((appraisal.tier, appraisal.tier_gaps[0]), (Tier::BestEffort, "no-mda-chain"));
}

#[test]
#[ignore = "needs the co/core vectors"]
fn upstreams_device_evidence_holds_under_its_own_root_only() {
    let (apple, at) = (Roots::default(), FIXTURE_TIME.parse().unwrap());
    let fixture = vector("upstream-fixtures/mda-cross-lang-fixture");
    let own = under_root(&fixture["rootDerB64"]).roots;
    assert_eq!(mda::verify(&fixture["chainDerB64"], &own.mda, at).unwrap().sip, Some(true));
    assert_eq!(mda::verify(&fixture["chainDerB64"], &apple.mda, at).unwrap_err(), "bad-signature");

    let fixture = vector("upstream-fixtures/appattest-cross-lang-fixture");
    let evidence = json!({"object": fixture["objectB64"], "keyId": fixture["keyIdB64"]});
    let key = Key::from_coordinates(&bytes(&fixture["publicKeyB64"]).unwrap()).unwrap();
    assert_eq!(
        app_attest::verify(
            &evidence,
            &key,
            &under_root(&fixture["rootDerB64"]).roots.app_attest,
            at
        ),
        Ok(())
    );
    assert_eq!(app_attest::verify(&evidence, &key, &apple.app_attest, at), Err("bad-signature"));
}

#[test]
#[ignore = "needs the co/core vectors"]
fn upstreams_confidential_fixtures_need_the_live_check_and_their_own_session() {
    for (name, root) in [("attestation", "rootDerB64"), ("appattest", "appAttestRootDerB64")] {
        let fixture = vector(&format!("upstream-fixtures/confidential-{name}-fixture"));
        let field = |name: &str| text(&fixture[name]).to_owned();
        let gaps = |code_attested, change: Option<&str>| {
            let (mut verifier, mut key) =
                (under_root(&fixture[root]), fixture["sessionKey"].clone());
            change.into_iter().for_each(|name| key[name] = "other".into());
            verifier.confidentiality = crate::Confidentiality {
                cd_hashes: vec![field("knownGoodCdHash")],
                metallib_hashes: vec![field("knownGoodMetallibHash")],
                engine_lib_hashes: vec![field("knownGoodEngineLibHash")],
                os_floor: Some(field("osFloor")),
                code_attested,
                session: Some(Session {
                    key,
                    nonce: field("nonce"),
                    attestation_cid: field("attestationCid"),
                }),
            };
            let appraisal = verifier.appraise(&fixture["attestation"], unix(FIXTURE_TIME));
            assert_eq!(
                appraisal.tier == Tier::AttestedConfidential,
                appraisal.tier_gaps.is_empty()
            );
            appraisal.tier_gaps.join(" ")
        };
        assert_eq!(gaps(true, None), "");
        assert_eq!(gaps(false, None), "code-not-attested");
        assert_eq!(gaps(true, Some("nonce")), "session-nonce-mismatch");
        assert_eq!(gaps(true, Some("attestationCid")), "session-attestation-mismatch");
        assert_eq!(gaps(true, Some("ephemeralPubKey")), "session-signature-invalid");
    }
}
