//! co/core records: as someone in between changes them, and as a hostile provider signs them.

// A link to the signer of vin-cocore's own tests.
#[allow(dead_code, unreachable_pub)]
mod signer;

use std::sync::LazyLock;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};
use vin_atproto::Cid;
use vin_cocore::{Check, Evidence, Outcome, RecordSet, Report, TrustLevel, Verifier};

use self::signer::{EXCHANGE, Signer, hash};
use crate::{NOW, bytes};

const PROVIDER: &str = "did:web:provider.test";
const REQUESTER: &str = "did:web:requester.test";

static SIGNER: LazyLock<Signer> = LazyLock::new(|| Signer::new(1));
static VERIFIER: LazyLock<Verifier> = LazyLock::new(Verifier::default);
static GENUINE: LazyLock<Value> = LazyLock::new(|| {
    let attestation = store(PROVIDER, SIGNER.sign(SIGNER.attestation(NOW), "selfSignature"));
    let authorization = store(REQUESTER, signer::authorization(NOW));
    let job = store(REQUESTER, signer::job(&authorization, "user: Hi", NOW));
    let receipt = store(
        PROVIDER,
        SIGNER.sign(signer::receipt(&job, &attestation, "Hello", NOW), "enclaveSignature"),
    );
    let policy = store(EXCHANGE, signer::exchange_policy(EXCHANGE, NOW));
    let settlement = store(
        EXCHANGE,
        Signer::new(2).sign(signer::settlement(&receipt, &authorization, &policy, NOW), "sig"),
    );
    let records = json!({
        "receipt": receipt, "job": job, "attestation": attestation, "authorization": authorization,
        "provider": store(PROVIDER, SIGNER.listing(NOW)), "exchange_policy": policy, "settlement": settlement,
    });
    json!({"records": records, "input": "user: Hi", "output": "Hello"})
});

static EXCHANGES: LazyLock<Value> = LazyLock::new(|| {
    let (key, records) = (Signer::new(2), &GENUINE["records"]);
    let (settlement, policy) = (&records["settlement"], &records["exchange_policy"]);
    let attestation = store(EXCHANGE, key.exchange_attestation(policy, NOW));
    let mut refund = store(EXCHANGE, key.sign_typed(signer::refund(settlement, 40, NOW)));
    refund["uri"] = format!("{}r", refund["uri"].as_str().unwrap()).into();
    let records = json!({
        "dispute": store(EXCHANGE, key.sign_typed(signer::dispute(settlement, Some(&refund), NOW))),
        "terms_acceptance": store(REQUESTER, key.sign_typed(signer::terms_acceptance(policy, &attestation, NOW))),
        "token_grant": store(EXCHANGE, signer::token_grant(policy, REQUESTER, NOW)),
        "token_patronage": store(EXCHANGE, signer::token_patronage(policy, REQUESTER, NOW)),
        "settlement": settlement, "refund": refund, "exchange_policy": policy, "exchange_attestation": attestation,
    });
    json!({"records": records, "did_documents": {EXCHANGE: key.document(EXCHANGE)}})
});

fn store(owner: &str, value: Value) -> Value {
    let uri = format!("at://{owner}/{}/3mtestrecord2", value["$type"].as_str().unwrap());
    json!({"uri": uri, "cid": Cid::of_record(&value).unwrap(), "value": value})
}

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let mut bare = GENUINE.clone();
    bare["records"]
        .as_object_mut()
        .unwrap()
        .retain(|name, _| ["receipt", "job", "attestation"].contains(&&**name));
    [&*GENUINE, &bare, &*EXCHANGES].map(bytes).into()
}

/// An exchange's records: as they are, and under their true CIDs, so that a change reaches the rules.
fn judge_exchange(mut file: Value) -> bool {
    let judge = |file: &Value| {
        let Ok(set) = RecordSet::from_json(file) else { return false };
        let report = VERIFIER.verify_set(&set, NOW);
        for check in [
            Check::RefundSignature,
            Check::DisputeSignature,
            Check::TermsSignature,
            Check::ExchangeRepository,
        ] {
            assert_ne!(report.outcome(check), Outcome::Pass, "no DID document is trusted");
        }
        if report.outcome(Check::Refund) == Outcome::Pass {
            let amount = |name: &str| {
                file["records"][name]["value"]["amountCharged"]["amount"].as_u64().unwrap()
            };
            assert!(amount("refund") <= amount("settlement"));
        }
        report.is_valid()
    };
    let valid = judge(&file);
    let records = file.get_mut("records").and_then(Value::as_object_mut);
    for record in records.into_iter().flat_map(|all| all.values_mut()).filter(|it| it.is_object()) {
        record["cid"] = json!(Cid::of_record(&record["value"]).ok());
    }
    judge(&file);
    valid
}

pub(crate) fn run(input: &[u8]) -> bool {
    let Ok(file) = vin_core::json::parse(input) else { return false };
    let Ok(mut evidence) = Evidence::from_json(&file) else { return judge_exchange(file) };
    let valid = judge(&evidence).is_valid();
    let key = &evidence.records.attestation.value["publicKey"];
    if valid && *key == STANDARD.encode(SIGNER.coordinates()) {
        for name in ["job", "attestation"] {
            assert_eq!(json!(evidence.records)[name]["cid"], GENUINE["records"][name]["cid"]);
        }
        assert!(evidence.output.as_ref().is_none_or(|text| text == "Hello"));
    }
    if !valid && seal(&mut evidence).is_some() {
        judge(&evidence);
    }
    valid
}

/// Signs and links the records again, so that a change gets past the hashes to the rules behind them.
fn seal(Evidence { records, .. }: &mut Evidence) -> Option<()> {
    let sign = |value: &mut Value, field| {
        value.is_object().then(|| *value = SIGNER.sign(value.take(), field))
    };
    sign(&mut records.attestation.value, "selfSignature")?;
    for (name, record) in [("attestation", &mut records.attestation), ("job", &mut records.job)] {
        record.cid = Cid::of_record(&record.value).ok()?;
        *records.receipt.value.get_mut(name)? = json!({"uri": record.uri, "cid": record.cid});
    }
    sign(&mut records.receipt.value, "enclaveSignature")?;
    records.receipt.cid = Cid::of_record(&records.receipt.value).ok()?;
    if let Some(link) =
        records.settlement.as_mut().and_then(|record| record.value.pointer_mut("/receipt/cid"))
    {
        *link = json!(records.receipt.cid);
    }
    for record in [&mut records.provider, &mut records.settlement, &mut records.exchange_policy]
        .into_iter()
        .flatten()
    {
        record.cid = Cid::of_record(&record.value).ok()?;
    }
    Some(())
}

/// Verifies, and checks what must hold whoever signed.
fn judge(evidence: &Evidence) -> Report {
    let report = VERIFIER.verify(evidence, NOW);
    assert_ne!(
        report.outcome(Check::ProviderIdentity),
        Outcome::Pass,
        "no DID document is trusted"
    );
    if report.is_valid() {
        let (receipt, job) = (&evidence.records.receipt.value, &evidence.records.job.value);
        assert_eq!(report.work.as_ref().unwrap().appraisal.trust_level, TrustLevel::SelfAttested);
        assert!(
            receipt["price"]["amount"].as_f64().unwrap()
                <= job["priceCeiling"]["amount"].as_f64().unwrap()
        );
        for (check, text, field) in [
            (Check::Input, &evidence.input, "inputCommitment"),
            (Check::Output, &evidence.output, "outputCommitment"),
        ] {
            let committed = text.as_ref().is_some_and(|text| receipt[field] == hash(text));
            assert!(
                committed || report.outcome(check) != Outcome::Pass,
                "{field} passes for another text"
            );
        }
    }
    report
}
