//! Vectors from other implementations, read from `$VIN_VECTORS/atproto`.

use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use crate::attestation::{content, content_cid, preimage};
use crate::data::{encode, from_base64, to_base64, to_json};
use crate::syntax::split_uri;
use crate::*;

fn bytes(name: &str) -> Vec<u8> {
    let beside = || Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared/data");
    let path = std::env::var_os("VIN_VECTORS")
        .map_or_else(beside, PathBuf::from)
        .join("atproto")
        .join(name);
    std::fs::read(&path).unwrap_or_else(|error| panic!("{}: {error}", path.display()))
}

fn read<T: serde::de::DeserializeOwned>(name: &str) -> T {
    serde_json::from_slice(&bytes(name)).unwrap()
}

fn cases(name: &str, count: usize) -> Vec<Value> {
    let cases: Vec<Value> = read(name);
    assert_eq!(cases.len(), count, "{name}");
    cases
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn parsed<T: std::str::FromStr<Err = Error>>(value: &Value) -> T {
    text(value).parse().unwrap()
}

fn without(object: &Value, names: &[&str]) -> serde_json::Map<String, Value> {
    object
        .as_object()
        .unwrap()
        .clone()
        .into_iter()
        .filter(|(name, _)| !names.contains(&name.as_str()))
        .collect()
}

fn hex_key(curve: Curve, secret: &Value) -> SigningKey {
    SigningKey::from_bytes(curve, &hex::decode(text(secret)).unwrap()).unwrap()
}

#[test]
#[ignore = "needs the test vectors"]
fn attestation_vectors_give_their_verdicts_and_preimages() {
    let all: Value = read("attestation/vectors.json");
    let vectors = all["vectors"].as_array().unwrap();
    assert_eq!(vectors.len(), 32);
    for vector in vectors {
        let mut file = vector.clone();
        file["did_documents"] = all["didDocuments"].clone();
        let evidence = Evidence::from_json(file).unwrap();
        let report = evidence.verify();
        let literal =
            report.attestations.iter().any(|one| one.encoding == Some(Encoding::JsonLiteral));
        let verdict = match (report.is_valid(), literal) {
            (false, _) => "invalid",
            (true, true) => "json-literal-only",
            (true, false) => "valid",
        };
        assert_eq!(verdict, vector["expected"], "{}: {report:?}", vector["name"]);

        // These two are refused before anything is hashed.
        if matches!(
            text(&vector["name"]),
            "inline-stored-sig-field" | "inline-stored-repository-field"
        ) {
            continue;
        }
        for (index, expected) in vector["entries"]
            .as_array()
            .unwrap()
            .iter()
            .enumerate()
            .filter(|(_, one)| !one.is_null())
        {
            let entry = &vector["record"]["signatures"][index];
            let source = entry["uri"].as_str().map_or(entry, |uri| &vector["proofs"][uri]);
            let metadata = without(source, &["signature", "cid"]);
            let hashed =
                preimage(&evidence.record, &evidence.repository, &metadata, Encoding::DataModel)
                    .unwrap();
            assert_eq!(hex::encode(&hashed), expected["preimageCborHex"], "{}", vector["name"]);
            assert_eq!(Cid::of_block(&hashed).unwrap(), parsed(&expected["contentCid"]));
        }
    }
}

#[test]
#[ignore = "needs the test vectors"]
fn our_signatures_and_proofs_reproduce_the_vectors() {
    let all: Value = read("attestation/vectors.json");
    let vector = |name: &str| {
        all["vectors"].as_array().unwrap().iter().find(|vector| vector["name"] == name).unwrap()
    };
    let bare = |vector: &Value| Value::from(content(&vector["record"]).unwrap());
    let p256 = hex_key(Curve::P256, &all["testKeys"][0]["privateKeyHex"]);
    let k256 = hex_key(Curve::K256, &all["testKeys"][1]["privateKeyHex"]);
    for (name, key) in [
        ("inline-p256", &p256),
        ("inline-k256", &k256),
        ("inline-p256-did-fragment", &p256),
        ("inline-extra-metadata", &k256),
    ] {
        let (vector, theirs) = (vector(name), &vector(name)["record"]["signatures"][0]);
        let extras = without(theirs, &["$type", "key", "cid", "signature"]).into_iter();
        let metadata = extras
            .fold(Metadata::new(&parsed(&theirs["$type"])), |all, (name, value)| {
                all.with(&name, value).unwrap()
            });
        let ours = sign(
            &bare(vector),
            &parsed(&vector["repository"]),
            &metadata,
            key,
            theirs["key"].as_str(),
        )
        .unwrap();
        assert_eq!(
            Cid::of_record(&ours["signatures"][0]),
            Cid::of_record(&without(theirs, &["cid"]).into()),
            "{name}"
        );
    }
    let remote = vector("remote");
    let metadata = Metadata::new(&"com.example.vin.proof".parse().unwrap());
    let proof = attest(&bare(remote), &parsed(&remote["repository"]), &metadata).unwrap();
    let proof = Record::new(parsed(&remote["record"]["signatures"][0]["uri"]), proof).unwrap();
    assert_eq!(attach(&bare(remote), &proof).unwrap(), remote["record"]);
}

#[test]
#[ignore = "needs the test vectors"]
fn the_specifications_examples_hold_once_corrected() {
    for example in cases("attestation/spec-examples.json", 3) {
        let (record, proof, printed, corrected) = (
            &example["record"],
            &example["proof"],
            &example["asPrinted"],
            &example["reproducesWith"],
        );
        assert_eq!(Cid::of_record(proof).unwrap(), parsed(&example["proofRecordCid"]));
        let as_printed = content_cid(
            record,
            &parsed(&printed["repository"]),
            &without(proof, &["cid"]),
            Encoding::DataModel,
        )
        .unwrap();
        assert!(as_printed == parsed(&printed["dataModelContentCid"]));
        assert!(as_printed != parsed(&proof["cid"]));

        let mut evidence = Evidence::new(parsed(&corrected["repository"]), record.clone());
        let references =
            record["signatures"].as_array().unwrap().iter().filter_map(|entry| entry.get("uri"));
        evidence.proofs.extend(references.map(|uri| (parsed(uri), proof.clone())));
        let expected = if corrected["encoding"] == "json-literal" {
            Encoding::JsonLiteral
        } else {
            Encoding::DataModel
        };
        let mut encodings: Vec<_> = evidence
            .verify()
            .attestations
            .into_iter()
            .filter(|one| one.remote)
            .map(|one| one.encoding)
            .collect();
        encodings.dedup();
        assert_eq!(encodings, [Some(expected)], "{}", example["section"]);
    }
}

#[test]
#[ignore = "needs the test vectors"]
fn captured_repository_proofs_show_presence_and_absence() {
    let (document, record, proof): (DidDocument, Record, Record) = (
        read("pds/did-document.json"),
        read("pds/getRecord.json"),
        read("pds/getRecord-proof.json"),
    );
    assert_eq!(
        document.key("atproto").unwrap(),
        parsed(&read::<Value>("pds/plc-data.json")["verificationMethods"]["atproto"])
    );
    let present = bytes("pds/record-present.car");
    assert_eq!(
        verify_inclusion(&present, &record.uri, &document).unwrap().record.as_ref(),
        Some(&record)
    );
    let absent = record.uri.to_string().replace("req-1", "req-2").parse().unwrap();
    assert_eq!(
        verify_inclusion(&bytes("pds/record-absent.car"), &absent, &document).unwrap().record,
        None
    );

    let file = json!({
        "record": record, "proofs": {proof.uri.to_string(): proof}, "did_documents": {document.id().as_str(): document},
        "repository_proofs": {record.uri.to_string(): to_base64(&present)},
    });
    let report = Evidence::from_json(file).unwrap().verify();
    assert!(report.is_valid(), "{report:?}");
    assert!(report.attestations.len() == 2, "{report:?}");
    assert!(report.inclusion == Some(Ok(())), "{report:?}");
}

#[test]
#[ignore = "needs the test vectors"]
fn we_give_a_record_the_cid_that_a_pds_does_and_refuse_the_numbers_it_refuses() {
    for write in
        cases("pds/write-behaviour.json", 18).iter().filter(|write| write["sent"] != "(omitted)")
    {
        let ours = Cid::of_record(&serde_json::from_str(text(&write["sent"])).unwrap());
        match text(&write["name"]) {
            "float" | "float-nested" | "int-above-2^53" => assert!(ours.is_err()),
            "blob-not-uploaded" | "validate-true" => assert!(ours.is_ok()),
            name => assert_eq!(
                [ours.unwrap(), Cid::of_record(&write["readBack"]).unwrap()],
                [parsed(&write["cid"]); 2],
                "{name}"
            ),
        }
    }
}

#[test]
#[ignore = "needs the test vectors"]
fn interop_data_model() {
    for fixture in cases("interop/data-model/data-model-fixtures.json", 3) {
        let cbor = encode(&fixture["json"], Encoding::DataModel).unwrap();
        assert_eq!(to_base64(&cbor), fixture["cbor_base64"]);
        assert_eq!(Cid::of_record(&fixture["json"]).unwrap(), parsed(&fixture["cid"]));
        assert_eq!(to_json(serde_ipld_dagcbor::from_slice(&cbor).unwrap()), fixture["json"]);
    }
    for (file, count, valid) in [("valid", 5, true), ("invalid", 12, false)] {
        for case in cases(&format!("interop/data-model/data-model-{file}.json"), count) {
            assert_eq!(Cid::of_record(&case["json"]).is_ok(), valid, "{}", case["note"]);
        }
    }
}

#[test]
#[ignore = "needs the test vectors"]
fn interop_crypto() {
    for case in cases("interop/crypto/signature-fixtures.json", 6) {
        let method = json!({"id": "#key", "type": case["didDocSuite"], "publicKeyMultibase": case["publicKeyMultibase"]});
        let key = DidDocument::try_from(json!({"id": "did:plc:a", "verificationMethod": [method]}))
            .unwrap()
            .key("key")
            .unwrap();
        assert_eq!(key, parsed(&case["publicKeyDid"]));
        let [message, signature] = ["messageBase64", "signatureBase64"]
            .map(|name| from_base64(text(&case[name])).unwrap());
        assert_eq!(
            key.verify(&message, &signature).is_ok(),
            case["validSignature"],
            "{}",
            case["comment"]
        );
    }
    for case in cases("interop/crypto/w3c_didkey_K256.json", 5) {
        assert_eq!(
            hex_key(Curve::K256, &case["privateKeyBytesHex"]).public_key().to_string(),
            case["publicDidKey"]
        );
    }
    for case in cases("interop/crypto/w3c_didkey_P256.json", 1) {
        let secret = bs58::decode(text(&case["privateKeyBytesBase58"])).into_vec().unwrap();
        assert_eq!(
            SigningKey::from_bytes(Curve::P256, &secret).unwrap().public_key().to_string(),
            case["publicDidKey"]
        );
    }
}

#[test]
#[ignore = "needs the test vectors"]
fn interop_syntax() {
    let check = |kind: &str, accepts: fn(&str) -> bool| {
        for (file, valid) in [("valid", true), ("invalid", false)] {
            let list =
                String::from_utf8(bytes(&format!("interop/syntax/{kind}_syntax_{file}.txt")))
                    .unwrap();
            let lines: Vec<_> =
                list.lines().filter(|line| !line.is_empty() && !line.starts_with("# ")).collect();
            assert!(lines.len() >= 4);
            for line in lines {
                assert_eq!(accepts(line), valid, "{kind} {line:?}");
            }
        }
    };
    check("aturi", |line| split_uri(line).is_some());
    check("did", |line| line.parse::<Did>().is_ok());
    check("nsid", |line| line.parse::<Nsid>().is_ok());
    check("recordkey", |line| line.parse::<RecordKey>().is_ok());
    check("tid", |line| line.parse::<RecordKey>().is_ok_and(|key| key.is_tid()));
}
