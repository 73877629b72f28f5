//! `vin cocore verify` on each kind of record, as a real PDS stores it.

use serde_json::{Value, json};
use vin_tests::cocore::signer::{self, Signer, link};
use vin_tests::cocore::{Cocore, Owner};
use vin_tests::pds::Pds;

use crate::cocore_verify;

const BROKERAGE: &str = "did:web:brokerage.test";

/// Publishes one record of each kind, each naming the ones before it.
struct Publisher<'a> {
    cocore: &'a Cocore,
    /// The kind at fault, and its fault, which is made before it is signed.
    fault: Option<(&'a str, Edit)>,
    stored: Value,
}

type Edit = fn(&mut Value);

impl Publisher<'_> {
    async fn all(cocore: &Cocore, fault: Option<(&str, Edit)>) -> Value {
        let mut it = Publisher { cocore, fault, stored: json!({}) };
        let (now, machine, key) = (vin_support::now(), Signer::new(1), cocore.exchange_key());
        let (exchange, member) = (cocore.did(Owner::Exchange), cocore.did(Owner::Requester));
        let plain = |value| value;
        let typed = |value| key.sign_typed(value);

        let attestation = it
            .put("attestation", Owner::Provider, machine.attestation(now), |value| {
                machine.sign(value, "selfSignature")
            })
            .await;
        it.put("provider", Owner::Provider, machine.listing(now), plain).await;
        let mut authorization = signer::authorization(now);
        authorization["exchange"] = exchange.into();
        let authorization = it.put("authorization", Owner::Requester, authorization, plain).await;
        let mut job = signer::job(&authorization, "user: Hi", now);
        job["acceptedExchanges"] = json!([exchange]);
        let job = it.put("job", Owner::Requester, job, plain).await;
        let receipt = signer::receipt(&job, &attestation, "Hello", now);
        let receipt = it
            .put("receipt", Owner::Provider, receipt, |value| {
                machine.sign(value, "enclaveSignature")
            })
            .await;

        let policy =
            it.put("policy", Owner::Exchange, signer::exchange_policy(exchange, now), plain).await;
        let posture =
            it.put("posture", Owner::Exchange, key.exchange_attestation(&policy, now), plain).await;
        let mut settlement = signer::settlement(&receipt, &authorization, &policy, now);
        settlement["exchangeAttestation"] = link(&posture);
        let settlement =
            it.put("settlement", Owner::Exchange, settlement, |value| key.sign(value, "sig")).await;
        let refund =
            it.put("refund", Owner::Exchange, signer::refund(&settlement, 15, now), typed).await;
        it.put("dispute", Owner::Exchange, signer::dispute(&settlement, Some(&refund), now), typed)
            .await;
        it.put("terms", Owner::Requester, signer::terms_acceptance(&policy, &posture, now), typed)
            .await;
        it.put("grant", Owner::Exchange, signer::token_grant(&policy, member, now), plain).await;
        it.put("rebate", Owner::Exchange, signer::token_patronage(&policy, member, now), plain)
            .await;
        it.stored
    }

    async fn put(
        &mut self,
        kind: &str,
        owner: Owner,
        mut value: Value,
        sign: impl Fn(Value) -> Value,
    ) -> Value {
        self.fault
            .iter()
            .filter(|(at_fault, _)| *at_fault == kind)
            .for_each(|(_, edit)| edit(&mut value));
        self.stored[kind] = self.cocore.put(owner, sign(value)).await;
        self.stored[kind].clone()
    }
}

fn uri(stored: &Value) -> &str {
    stored["uri"].as_str().unwrap()
}

#[tokio::test]
#[ignore = "needs the PDS rig"]
async fn each_kind_of_record_passes_when_sound_and_fails_for_its_own_fault() {
    let (pds, home) = (Pds::start().await, tempfile::tempdir().unwrap());
    let (cocore, home) = (Cocore::on(&pds).await, home.path());
    let exchange = cocore.did(Owner::Exchange);
    let mut document = json!(pds.network().resolve(&exchange.parse().unwrap()).await.unwrap());
    let key = cocore.exchange_key().document(exchange)["verificationMethod"][0].take();
    document["verificationMethod"].as_array_mut().unwrap().push(key);
    std::fs::write(home.join("exchange.json"), document.to_string()).unwrap();
    let verify = |source: &str, flags: &[&str]| {
        cocore_verify(home, &[&[source, "--json"], &pds.flags()[..], flags].concat(), &Value::Null)
            .json()
    };
    let pinned = ["--did-document", "exchange.json"];

    // Each kind, the record that is asked for, the checks that pass, a fault, and its code.
    let kinds: [(&str, &str, &str, Edit, &str); 12] = [
        (
            "receipt",
            "receipt",
            "receipt_signature",
            |it| it["model"] = "other".into(),
            "model-mismatch",
        ),
        ("job", "receipt", "job", |it| it["maxTokensOut"] = 1.into(), "tokens-over-job-ceiling"),
        (
            "attestation",
            "receipt",
            "attestation provider_identity",
            |it| it["expiresAt"] = signer::time(0).into(),
            "attestation-stale",
        ),
        (
            "authorization",
            "receipt",
            "authorization",
            |it| it["ceiling"]["amount"] = 50.into(),
            "job-over-auth-ceiling",
        ),
        (
            "settlement",
            "settlement",
            "settlement settlement_signature",
            |it| it["exchangeFee"]["amount"] = 3.into(),
            "split-mismatch",
        ),
        (
            "policy",
            "settlement",
            "settlement_fee exchange_repository",
            |it| it["fee"]["bps"] = 100.into(),
            "fee-mismatch",
        ),
        (
            "refund",
            "refund",
            "refund refund_signature settlement",
            |it| it["amountCharged"]["amount"] = 41.into(),
            "refund-over-charge",
        ),
        (
            "dispute",
            "dispute",
            "dispute dispute_signature refund job",
            |it| it["outcome"]["verdict"] = "refund-full".into(),
            "dispute-refund-amount",
        ),
        (
            "posture",
            "posture",
            "exchange_attestation exchange_repository",
            |it| it["exchange"] = BROKERAGE.into(),
            "exchange-attestation-owner-mismatch",
        ),
        (
            "terms",
            "terms",
            "terms_acceptance terms_signature",
            |it| it["termsVersion"] = "1".into(),
            "terms-mismatch",
        ),
        (
            "grant",
            "grant",
            "token_grant exchange_repository",
            |it| it["amount"] = 5.into(),
            "grant-amount-mismatch",
        ),
        (
            "rebate",
            "rebate",
            "token_patronage exchange_repository",
            |it| it["tokensCredited"] = 700.into(),
            "patronage-over-share",
        ),
    ];
    let sound = Publisher::all(&cocore, None).await;
    for (kind, asked, checks, fault, code) in kinds {
        let file = format!("{kind}.json");
        let verdict =
            verify(uri(&sound[asked]), &[&pinned[..], &["--save-evidence", &file]].concat());
        assert_eq!(verdict["valid"], true, "{kind}: {verdict}");
        for check in checks.split(' ') {
            assert_eq!(verdict["checks"][check], "pass", "{check}: {verdict}");
        }
        let broken = Publisher::all(&cocore, Some((kind, fault))).await;
        let verdict = verify(uri(&broken[asked]), &pinned);
        assert_eq!(verdict["reason"], code, "{kind}: {verdict}");
    }

    // Only a file can hold a provider record from another repository, or a grant that the exchange never published.
    let saved = |kind: &str| -> Value {
        serde_json::from_slice(&std::fs::read(home.join(format!("{kind}.json"))).unwrap()).unwrap()
    };
    let offline =
        |file: &Value| cocore_verify(home, &[&["-", "--json"], &pinned[..]].concat(), file).json();
    let mut file = saved("receipt");
    assert_eq!(offline(&file)["checks"]["provider_record"], "pass");
    file["records"]["provider"] =
        cocore.put(Owner::Requester, sound["provider"]["value"].clone()).await;
    assert_eq!(offline(&file)["reason"], "provider-owner-mismatch");
    let mut file = saved("grant");
    assert_eq!(offline(&file)["checks"]["exchange_repository"], "pass");
    let grant = &mut file["records"]["token_grant"];
    grant["value"]["recipient"] = BROKERAGE.into();
    grant["cid"] = json!(vin_atproto::Cid::of_record(&grant["value"]).unwrap());
    assert_eq!(offline(&file)["reason"], "repo-proof-invalid");

    // As in production, the exchange's own document has no P-256 key.
    let verdict = verify(uri(&sound["receipt"]), &["--settlement", uri(&sound["dispute"])]);
    assert_eq!(verdict["valid"], true, "{verdict}");
    for check in ["settlement_signature", "refund_signature", "dispute_signature"] {
        assert!(verdict["not_checked"][check].as_str().unwrap().contains("has no "), "{verdict}");
    }

    // Owners retire and delete records.
    let mut retired = sound["policy"]["value"].clone();
    retired["active"] = false.into();
    cocore.replace(Owner::Exchange, &sound["policy"], retired).await;
    assert_eq!(verify(uri(&sound["settlement"]), &pinned)["checks"]["settlement_fee"], "pass");
    for (owner, kind) in [
        (Owner::Exchange, "policy"),
        (Owner::Requester, "authorization"),
        (Owner::Provider, "receipt"),
    ] {
        cocore.delete(owner, &sound[kind]).await;
        let verdict = verify(uri(&sound["dispute"]), &pinned);
        assert_eq!(verdict["valid"], true, "without the {kind}: {verdict}");
        assert_eq!(verdict["checks"]["settlement_fee"], "not_checked");
    }

    let dearer: Edit = |it| {
        (it["amountCharged"], it["providerPayout"]) = (signer::credits(41), signer::credits(39))
    };
    let broken = Publisher::all(&cocore, Some(("settlement", dearer))).await;
    cocore.delete(Owner::Requester, &broken["job"]).await;
    assert_eq!(verify(uri(&broken["settlement"]), &pinned)["reason"], "amount-vs-price");

    // A file's repository proof can show the attestation that a brokerage countersigned before a renewal.
    let (machine, brokerage, now) = (Signer::new(1), Signer::new(4), vin_support::now());
    std::fs::write(home.join("brokerage.json"), brokerage.document(BROKERAGE).to_string()).unwrap();
    let earlier = Publisher::all(&cocore, None).await;
    let renewed =
        cocore.put(Owner::Provider, machine.sign(machine.attestation(now), "selfSignature")).await;
    let mut receipt =
        machine.sign(signer::receipt(&earlier["job"], &renewed, "Hello", now), "enclaveSignature");
    brokerage.countersign_for(earlier["attestation"]["uri"].clone(), &mut receipt, BROKERAGE);
    let receipt = cocore.put(Owner::Provider, receipt).await;
    verify(uri(&receipt), &["--save-evidence", "renewed.json"]);
    let verdict = verify("renewed.json", &["--did-document", "brokerage.json"]);
    let reason = verdict["not_checked"]["countersignature"].as_str().unwrap_or_default();
    assert!(reason.ends_with(uri(&earlier["attestation"])), "{verdict}");
}
