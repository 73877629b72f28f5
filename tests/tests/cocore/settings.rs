//! The flags of the node and of `vin cocore verify`.

use serde_json::{Value, json};
use vin_tests::cocore::signer::Signer;
use vin_tests::cocore::{Act, Cocore, Owner};
use vin_tests::node::request;

use crate::{Shop, cocore_verify, pro_bono};

const OTHER: &str = "did:web:other.test";

#[tokio::test]
async fn the_operator_chooses_the_pool_the_providers_and_the_trust_level() {
    let cocore = Cocore::start().await;
    let shop = |flags: &[&str]| Shop::open(cocore.node().flags(flags));
    shop(&[
        "--cocore-pool",
        "private",
        "--cocore-provider",
        &format!("{OTHER},{}", cocore.provider()),
    ])
    .sells()
    .await;
    shop(&["--cocore-provider", OTHER]).fails("provider-not-allowed").await;
    shop(&["--cocore-min-trust", "hardware-attested"]).fails("trust-level-too-low").await;
    shop(&["--cocore-pool", "verified"]).fails("trust-level-too-low").await;
    cocore.next(pro_bono());
    assert_eq!(
        shop(&["--cocore-pool", "probono"]).sells().await["proof_bundle"]["provenance"]
            .get("usage"),
        None
    );
    let pools: Vec<_> =
        cocore.calls().into_iter().map(|(path, _)| path.replace("/chat/completions", "")).collect();
    assert_eq!(pools, ["/v1/private", "/v1", "/v1", "/v1/verified", "/v1/probono"]);
}

#[tokio::test]
async fn a_provider_that_has_renewed_its_attestation_goes_on_selling() {
    let (cocore, now) = (Cocore::start().await, vin_support::now());
    let attestation =
        |seed| Signer::new(seed).sign(Signer::new(seed).attestation(now - 86_400), "selfSignature");
    let registered = cocore.put(Owner::Provider, attestation(1)).await;
    let of_another_machine = cocore.put(Owner::Provider, attestation(9)).await;
    cocore.put_all(Owner::Provider, vec![attestation(1); 150]).await;
    let brokerage = cocore.brokerage();
    let shop = Shop::open(cocore.node().flags(["--cocore-brokerage", &brokerage]));
    let listings = || {
        let is_listing =
            |read: &&String| read.contains("listRecords") && read.contains("attestation");
        cocore.pds_reads().iter().filter(is_listing).count()
    };
    for _ in 0..2 {
        cocore.next(Act::CountersignFor(registered["uri"].clone()));
        let bundle = shop.sells().await;
        let evidence = &bundle["proof_bundle"]["cocore"];
        assert_eq!(evidence["countersigned_attestation"], registered);
        assert_eq!(evidence["did_documents"].get(&brokerage), None);
        assert_eq!(listings(), 2, "it is looked for once");
        let verdict = cocore_verify(shop.node.home(), &["-", "--json"], &bundle).ok().json();
        assert_eq!(verdict["checks"]["countersignature"], "not_checked");
    }
    cocore.next(Act::CountersignFor(of_another_machine["uri"].clone()));
    shop.fails("brokerage-countersignature-invalid").await;
}

#[tokio::test]
async fn a_countersignature_must_be_genuine_for_an_operator_who_names_a_brokerage() {
    let cocore = Cocore::start().await;
    cocore.next(Act::Countersign { genuine: true });
    Shop::open(cocore.node()).sells().await;

    let (brokerage, plc_url) = (cocore.brokerage(), cocore.plc_url());
    let shop = Shop::open(cocore.node().flags(["--cocore-brokerage", &brokerage]));
    cocore.next(Act::Countersign { genuine: false });
    shop.fails("brokerage-countersignature-invalid").await;
    cocore.next(Act::Countersign { genuine: true });
    let evidence = shop.sells().await["proof_bundle"]["cocore"].take();
    let check = |source: &str| {
        let args = [
            source,
            "--json",
            "--brokerage",
            &brokerage,
            "--plc-url",
            plc_url,
            "--allow-private-network",
        ];
        cocore_verify(shop.node.home(), &args, &evidence).ok().json()["checks"]["countersignature"]
            .take()
    };
    assert_eq!(
        [check(evidence["records"]["receipt"]["uri"].as_str().unwrap()), check("-")],
        ["pass", "not_checked"]
    );
}

#[tokio::test]
async fn what_cocore_would_ignore_is_refused_and_a_bad_setup_says_what_to_do() {
    let cocore = Cocore::start().await;
    let node = cocore.node().start();
    let mut asked = request("Hi");
    for params in [
        json!({"temperature": 0.2}),
        json!({"top_p": 0.5}),
        json!({"seed": 1}),
        json!({"stop": "x"}),
    ] {
        asked["llm"] = json!({"params": params});
        assert_eq!(node.post("/v1/generate", &asked).await.refusal(), (400, "invalid_request"));
    }
    asked["llm"] = json!({"params": {"max_tokens": 3}});
    let provenance = node.bundle(&asked).await["proof_bundle"]["provenance"].take();
    assert_eq!(
        [&provenance["params"], &provenance["truncated"]],
        [&json!({"max_tokens": 3}), &json!(true)]
    );
    assert_eq!(cocore.calls().len(), 1);

    assert!(cocore.node().run("check").ok().stdout.contains("is not tried"));
    assert_eq!(cocore.calls().len(), 1);
    assert!(cocore.node().flags(["--allow-billed"]).run("check").ok().stdout.contains("answers"));
    assert_eq!(cocore.calls().len(), 2);
    let unlisted = cocore.node().flags(["--model", "absent"]).run("check");
    assert!(unlisted.code != Some(0), "{unlisted:?}");
    assert!(format!("{unlisted:?}").contains("does not list the model"), "{unlisted:?}");
    let keyless = cocore.node().env("VIN_BACKEND_API_KEY", "").try_start().unwrap_err();
    assert!(keyless.to_string().contains("needs an API key"), "{keyless}");
    Shop::open(cocore.node().env("VIN_BACKEND_API_KEY", "lapsed")).fails("sign in again").await;
}

#[tokio::test]
async fn cocore_verify_tells_valid_from_invalid_from_unreadable() {
    let cocore = Cocore::start().await;
    let node = cocore.node().start();
    let bundle = node.bundle(&request("Hi")).await;
    let (mut evidence, home) = (bundle["proof_bundle"]["cocore"].clone(), node.home());
    let shown = cocore_verify(home, &["-"], &bundle).ok().stdout;
    assert!(shown.contains("self-attested, best-effort"), "{shown}");
    assert!(shown.contains("records cannot show"), "{shown}");

    let uri = evidence["records"]["receipt"]["uri"].as_str().unwrap().to_owned();
    let fetch = |uri: &str| {
        cocore_verify(
            home,
            &[uri, "--plc-url", cocore.plc_url(), "--allow-private-network"],
            &json!(0),
        )
    };
    assert_eq!([fetch(&uri).code, fetch(&format!("{uri}x")).code], [Some(0), Some(2)]);
    assert_eq!(cocore_verify(home, &["absent.json"], &json!(0)).code, Some(2));

    let reason = |flags: &[&str], evidence: &Value| {
        let ran = cocore_verify(home, &[&["-", "--json"], flags].concat(), evidence);
        assert_eq!(ran.code, Some(1), "{ran:?}");
        ran.json()["reason"].take()
    };
    assert_eq!(reason(&["--at", "4000000000"], &evidence), "auth-expired");
    assert_eq!(reason(&["--require", "hardware"], &evidence), "required-check");
    assert_eq!(reason(&["--provider", cocore.provider()], &evidence), "required-check");
    assert_eq!(reason(&[], &json!({"records": {}})), "schema_invalid");
    std::fs::write(home.join("answer.txt"), format!("{}\n", evidence["output"].as_str().unwrap()))
        .unwrap();
    let shown = cocore_verify(home, &["-", "--answer-file", "answer.txt"], &evidence).stdout;
    assert!(shown.contains("INVALID"), "{shown}");
    assert!(shown.contains("without its final newline"), "{shown}");
    let plain = cocore_verify(
        home,
        &["-"],
        &json!({"receipt": bundle["receipt"], "output": bundle["output"]}),
    );
    assert!(plain.stdout.contains("holds no co/core records"), "{plain:?}");
    evidence["records"]["receipt"]["value"]["model"] = "\u{1b}[2J".into();
    assert_eq!(reason(&[], &evidence), "signature-invalid");
    assert!(!cocore_verify(home, &["-"], &evidence).stdout.contains('\u{1b}'));
}
