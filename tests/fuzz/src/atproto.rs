//! AT Protocol records with their attestations.

use std::sync::LazyLock;

use serde_json::{Value, json};
use vin_atproto::{
    Authority, Cid, Curve, Did, DidDocument, Evidence, Metadata, Record, Signed, SigningKey,
    attach, attest, endorsed_subject, sign,
};

use crate::bytes;

pub(crate) const SECRET: [u8; 32] = [7; 32];
pub(crate) static AUTHOR: LazyLock<Did> =
    LazyLock::new(|| "did:web:author.example".parse().unwrap());
static KEY: LazyLock<SigningKey> =
    LazyLock::new(|| SigningKey::from_bytes(Curve::P256, &SECRET).unwrap());
pub(crate) static DOCUMENT: LazyLock<DidDocument> = LazyLock::new(|| {
    let key = KEY.public_key().to_string().replace("did:key:", "");
    let method = json!({"id": "#atproto", "type": "Multikey", "publicKeyMultibase": key});
    let service = json!({"id": "#atproto_pds", "serviceEndpoint": "https://pds.example"});
    json!({"id": *AUTHOR, "verificationMethod": [method], "service": [service]}).try_into().unwrap()
});
static CONTENTS: LazyLock<[Value; 2]> = LazyLock::new(|| {
    let mut score: Value = serde_json::from_slice(&crate::score::seeds()[0]).unwrap();
    score["issued_at"] = 1.into();
    let authority: Authority = "com.example.vin".parse().unwrap();
    [note(), Signed::Score(score).to_record(&authority).unwrap()]
});

pub(crate) fn note() -> Value {
    let blob = json!({"$type": "blob", "ref": {"$link": Cid::of_record(&json!({})).unwrap()}, "mimeType": "a/b", "size": 1});
    json!({"$type": "com.example.note", "text": "slack water", "parts": [{"$bytes": "AQID"}, blob, -1, true, null]})
}

fn metadata() -> Metadata {
    Metadata::new(&"com.example.attestation".parse().unwrap())
}

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let [note, score] = &*CONTENTS;
    let record =
        sign(note, &AUTHOR, &metadata(), &KEY, Some("did:web:author.example#atproto")).unwrap();
    let uri = "at://did:web:witness.example/com.example.attestation/a".parse().unwrap();
    let proof = Record::new(uri, attest(&record, &AUTHOR, &metadata()).unwrap()).unwrap();
    let mut attested = Evidence::new(AUTHOR.clone(), attach(&record, &proof).unwrap());
    attested.proofs.insert(proof.uri, proof.value);
    attested.did_documents.insert(AUTHOR.clone(), DOCUMENT.clone());

    let score = sign(score, &AUTHOR, &metadata(), &KEY, None).unwrap();
    let reply =
        Record::new("at://did:web:author.example/com.example.vin.score/a".parse().unwrap(), score)
            .unwrap();
    [&json!(attested), &json!(reply)].map(bytes).into()
}

pub(crate) fn run(input: &[u8]) -> bool {
    let Ok(file) = vin_core::json::parse(input) else { return false };
    let Ok(evidence) = Evidence::from_json(file) else { return false };
    for document in evidence.did_documents.values() {
        assert!(document.keys().all(|key| key.to_string().parse() == Ok(key)));
        assert!(document.pds().ok().is_none_or(|url| ["http", "https"].contains(&url.scheme())));
    }
    let is_signed = matches!(Signed::from_record(&evidence.record), Ok(Some(_)));
    assert!(
        !(is_signed && matches!(endorsed_subject(&evidence.record), Ok(Some(_)))),
        "a record is of two kinds"
    );

    let mut content = evidence.record.clone();
    content.as_object_mut().map(|fields| fields.remove("signatures"));
    let report = evidence.verify();
    if report.is_valid() {
        assert_eq!(evidence.repository, *AUTHOR);
        assert!(
            CONTENTS.iter().any(|seed| Cid::of_record(seed) == Cid::of_record(&content)),
            "a forgery"
        );
    } else if let Ok(signed) = sign(&content, &evidence.repository, &metadata(), &KEY, None) {
        assert!(
            Evidence::new(evidence.repository, signed).verify().is_valid(),
            "what was just signed fails"
        );
    }
    report.is_valid()
}
