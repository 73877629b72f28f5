//! Inline and remote attestations, on records that the tests sign.

use serde_json::{Value, json};

use super::{Owner, car, metadata, note, reason};
use crate::attestation::content_cid;
use crate::data::to_base64;
use crate::{Curve, Encoding, Evidence, Record, SigningKey, attach, attest, sign};

/// A record signed by a `did:key`, signed by a key of Bea's document, and attested by Cy.
pub(super) fn thrice_attested() -> Evidence {
    let (author, bea, cy) = (Owner::new("author"), Owner::new("bea"), Owner::new("cy"));
    let key = SigningKey::from_bytes(Curve::P256, &[7; 32]).unwrap();
    let record = sign(&note(), &author.did, &metadata(), &key, None).unwrap();
    let editor = metadata().with("role", "editor").unwrap();
    let record =
        sign(&record, &author.did, &editor, &bea.key, Some("did:plc:bea#atproto")).unwrap();
    let proof =
        Record::new(cy.uri("m"), attest(&record, &author.did, &metadata()).unwrap()).unwrap();
    let mut evidence = Evidence::new(author.did, attach(&record, &proof).unwrap());
    evidence.proofs.insert(proof.uri, proof.value);
    evidence
        .did_documents
        .extend([bea, cy].map(|owner| (owner.did.clone(), owner.document("https://pds.example"))));
    evidence
}

fn reasons(change: impl FnOnce(&mut Evidence)) -> Vec<&'static str> {
    let mut evidence = thrice_attested();
    change(&mut evidence);
    evidence
        .verify()
        .attestations
        .into_iter()
        .map(|one| one.failure.map_or("valid", |failure| failure.reason))
        .collect()
}

#[test]
fn each_signer_gets_a_result_of_its_own() {
    let report = thrice_attested().verify();
    assert!(report.is_valid());
    assert!(report.inclusion.is_none());
    let signers: Vec<_> =
        report.attestations.iter().map(|one| one.signer.as_ref().unwrap().as_str()).collect();
    assert!(signers[0].starts_with("did:key:zDn"));
    assert!(signers[1..] == ["did:plc:bea", "did:plc:cy"]);
    let promoted =
        |evidence: &mut Evidence| evidence.record["signatures"][1]["role"] = "owner".into();
    assert_eq!(reasons(promoted), ["valid", "signature_invalid", "valid"]);
    assert_eq!(
        reasons(|evidence| evidence.did_documents.clear()),
        ["valid", "key_unresolved", "valid"]
    );
    assert_eq!(reasons(|evidence| evidence.proofs.clear()), ["valid", "valid", "proof_missing"]);
}

#[test]
fn an_edit_or_a_copy_breaks_every_attestation() {
    let broken = ["signature_invalid", "signature_invalid", "proof_mismatch"];
    assert_eq!(reasons(|evidence| evidence.record["text"] = "high water".into()), broken);
    assert_eq!(reasons(|evidence| evidence.repository = Owner::new("thief").did), broken);
}

#[test]
fn fields_that_no_signature_covers_are_refused() {
    assert_eq!(reasons(|evidence| evidence.record["$sig"] = json!({})), ["schema_invalid"; 3]);
    let other_cid = || Value::from(crate::Cid::of_record(&json!({})).unwrap().to_string());
    assert_eq!(
        reasons(|evidence| evidence.record["signatures"][0]["cid"] = other_cid())[0],
        "signature_invalid"
    );
    assert_eq!(
        reasons(|evidence| evidence.record["signatures"][2]["cid"] = other_cid())[2],
        "proof_mismatch"
    );
    assert_eq!(
        reasons(|evidence| evidence.record["signatures"][0]["repository"] = "did:plc:x".into())[0],
        "schema_invalid"
    );
    assert!(metadata().with("cid", "x").is_err());
}

#[test]
fn a_record_needs_a_signature_and_cannot_have_endless_ones() {
    let mut evidence = thrice_attested();
    let one = evidence.record["signatures"][0].clone();
    for (signatures, expected) in [
        (json!([]), "no_signatures"),
        (one.clone(), "schema_invalid"),
        (json!(vec![one; 101]), "schema_invalid"),
    ] {
        evidence.record["signatures"] = signatures;
        assert_eq!(reason(&evidence), expected);
    }
}

#[test]
fn a_document_filed_under_another_did_lends_it_no_key() {
    let swap = |evidence: &mut Evidence| {
        let impostor = Owner { did: Owner::new("other").did, key: Owner::new("bea").key };
        evidence
            .did_documents
            .insert(Owner::new("bea").did, impostor.document("https://pds.example"));
    };
    assert_eq!(reasons(swap)[1], "key_unresolved");
}

#[test]
fn the_attestors_signed_repository_overrules_a_bare_proof() {
    let (mut evidence, cy) = (thrice_attested(), Owner::new("cy"));
    assert_eq!(evidence.verify().attestations[2].revision, None);
    let holding = to_base64(&car(&cy.blocks(&evidence.proofs[&cy.uri("m")])));
    evidence.repository_proofs.insert(cy.uri("m"), holding);
    assert_eq!(evidence.verify().attestations[2].revision.as_deref(), Some("3aaaaaaaaaaa2"));

    let empty = b"\xa2\x61e\x80\x61l\xf6".to_vec();
    evidence.repository_proofs.insert(cy.uri("m"), to_base64(&car(&[cy.commit(&empty), empty])));
    assert!(evidence.verify().failure().unwrap().detail.contains("withdrawn"));
}

#[test]
fn a_signature_over_literal_json_holds_and_is_reported_as_such() {
    let author = Owner::new("author");
    let mut entry =
        json!({"$type": "com.example.attestation", "key": author.key.public_key().to_string()});
    let cid = content_cid(&note(), &author.did, entry.as_object().unwrap(), Encoding::JsonLiteral)
        .unwrap();
    entry["signature"] = json!({"$bytes": to_base64(&author.key.sign(&cid.0.to_bytes()))});
    let mut evidence = Evidence::new(author.did, note());
    evidence.record["signatures"] = json!([entry]);
    assert_eq!(evidence.verify().attestations[0].encoding, Some(Encoding::JsonLiteral));
}

#[test]
fn signing_twice_adds_nothing_and_a_wrong_key_id_is_refused() {
    let Owner { did, key } = Owner::new("author");
    let once = sign(&note(), &did, &metadata(), &key, None).unwrap();
    assert_eq!(sign(&once, &did, &metadata(), &key, None).unwrap(), once);
    for key_id in ["did:plc:author", &Owner::new("bea").key.public_key().to_string()] {
        assert!(sign(&note(), &did, &metadata(), &key, Some(key_id)).is_err());
    }
}

#[test]
fn the_file_reads_back_takes_pds_replies_and_refuses_an_unknown_version() {
    let mut file = serde_json::to_value(thrice_attested()).unwrap();
    assert_eq!(reason(&Evidence::from_json(file.clone()).unwrap()), "valid");
    file["record"] =
        json!({"uri": Owner::new("author").uri("m"), "cid": "", "value": file["record"]});
    file.as_object_mut().unwrap().remove("repository");
    assert_eq!(reason(&Evidence::from_json(file.clone()).unwrap()), "valid");
    file["version"] = 2.into();
    assert!(Evidence::from_json(file).unwrap_err().to_string().contains("version 2"));
}
