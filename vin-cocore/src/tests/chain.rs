//! Evidence that is signed here, with edits.

use serde_json::{Value, json};
use vin_atproto::{Cid, DidDocument};

use super::signer::{self, EXCHANGE, Signer, link};
use crate::Verifier;

pub(super) const NOW: u64 = 1_800_000_000;
pub(super) const PROVIDER: &str = "did:web:provider.test";
pub(super) const BROKERAGE: &str = "did:web:brokerage.test";
pub(super) const OTHER: &str = "did:web:other.test";
const REQUESTER: &str = "did:web:requester.test";

/// Each edit, `("record/field/…", value)`, is made before that record is signed and linked to. The field `@` is the
/// record's owner.
pub(super) type Edits<'a> = &'a [(&'a str, Value)];

pub(super) fn store(
    edits: Edits,
    name: &str,
    owner: &str,
    mut value: Value,
    sign: impl Fn(Value) -> Value,
) -> Value {
    value["@"] = owner.into();
    for (path, new) in edits {
        if let Some(path) = path.strip_prefix(name).and_then(|path| path.strip_prefix('/')) {
            *path.split('/').fold(&mut value, |value, key| &mut value[key]) = new.clone();
        }
    }
    let owner = value.as_object_mut().unwrap().remove("@").unwrap();
    let value = sign(value);
    let uri =
        format!("at://{}/{}/{name}", owner.as_str().unwrap(), value["$type"].as_str().unwrap());
    json!({"uri": uri, "cid": Cid::of_record(&value).unwrap(), "value": value})
}

/// One job, from its authorization to its settlement.
pub(super) fn chain(edits: Edits) -> Value {
    let (provider, exchange) = (Signer::new(1), Signer::new(2));
    let unsigned = |name, owner, value| store(edits, name, owner, value, |value| value);
    let attestation = store(edits, "attestation", PROVIDER, provider.attestation(NOW), |value| {
        provider.sign(value, "selfSignature")
    });
    let authorization = unsigned("authorization", REQUESTER, signer::authorization(NOW));
    let job = unsigned("job", REQUESTER, signer::job(&authorization, "user: Hi", NOW));
    let mut receipt = signer::receipt(&job, &attestation, "Hello", NOW);
    Signer::new(3).countersign(&mut receipt, BROKERAGE);
    let receipt = store(edits, "receipt", PROVIDER, receipt, |value| {
        provider.sign(value, "enclaveSignature")
    });
    let policy = unsigned("policy", EXCHANGE, signer::exchange_policy(EXCHANGE, NOW));
    let settlement = signer::settlement(&receipt, &authorization, &policy, NOW);
    json!({
        "records": {
            "receipt": receipt, "job": job, "attestation": attestation, "authorization": authorization,
            "provider": unsigned("provider", PROVIDER, provider.listing(NOW)), "exchange_policy": policy,
            "settlement": store(edits, "settlement", EXCHANGE, settlement, |value| exchange.sign(value, "sig")),
        },
        "input": "user: Hi", "output": "Hello", "reasoning": "",
        "did_documents": {EXCHANGE: document(EXCHANGE, 2), BROKERAGE: document(BROKERAGE, 3)},
    })
}

/// [`chain`], with a record of each other kind that an exchange has.
pub(super) fn with_exchange(edits: Edits) -> Value {
    let (mut evidence, exchange) = (chain(edits), Signer::new(2));
    let records = &mut evidence["records"];
    let unsigned = |name, value| store(edits, name, EXCHANGE, value, |value| value);
    let signed =
        |name, owner, value| store(edits, name, owner, value, |value| exchange.sign_typed(value));
    let policy = records["exchange_policy"].clone();
    let posture = unsigned("posture", exchange.exchange_attestation(&policy, NOW));
    let mut settlement = records["settlement"]["value"].take();
    settlement["exchangeAttestation"] = link(&posture);
    let settlement =
        store(edits, "settlement", EXCHANGE, settlement, |value| exchange.sign(value, "sig"));
    let refund = signed("refund", EXCHANGE, signer::refund(&settlement, 40, NOW));
    records["dispute"] =
        signed("dispute", EXCHANGE, signer::dispute(&settlement, Some(&refund), NOW));
    records["terms_acceptance"] =
        signed("terms", REQUESTER, signer::terms_acceptance(&policy, &posture, NOW));
    records["token_grant"] = unsigned("grant", signer::token_grant(&policy, REQUESTER, NOW));
    records["token_patronage"] =
        unsigned("rebate", signer::token_patronage(&policy, REQUESTER, NOW));
    records["exchange_attestation"] = posture;
    records["settlement"] = settlement;
    records["refund"] = refund;
    evidence
}

/// Changes a stored record, as its owner can.
pub(super) fn rewrite(record: &mut Value, edit: impl FnOnce(&mut Value)) {
    edit(&mut record["value"]);
    record["cid"] = json!(Cid::of_record(&record["value"]).unwrap());
}

pub(super) fn document(did: &str, seed: u8) -> DidDocument {
    Signer::new(seed).document(did).try_into().unwrap()
}

pub(super) fn pinning(did_documents: Vec<DidDocument>) -> Verifier {
    Verifier { did_documents, ..Verifier::default() }
}
