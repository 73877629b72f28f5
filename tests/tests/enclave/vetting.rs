//! Nothing goes to a node before it has shown what the buyer requires.

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64URL;
use serde_json::{Value, json};
use vin_client::{At, Check, Error, NodeKey, Scheme, Verifier};
use vin_core::{Digest, Nonce, Output, ReceiptDraft, SecretKey};
use vin_support::now;
use vin_tests::binaries::{Ran, binary};
use vin_tests::dstack::{APP_COMPOSE, genuine_report, trust_file};
use vin_tests::facilitator::PAYER_KEY;
use vin_tests::facilitator::market::Layout;

use crate::shop::{ANSWER, DAY, PROMPT, Shop, assert_says};
use crate::wiretap::Reply;

const REQUIRING: &str = "--trust trust.toml --require attestation";

/// The library, `vin generate` and the proxy each refuse for this cause, and send nothing.
async fn assert_gets_nothing(shop: &Shop, cause: &str) {
    let error = shop.careful_client(Scheme::Exact).generate(shop.order()).await.unwrap_err();
    assert!(matches!(error, Error::Unattested(_)), "{error:?}");
    assert_says(error, cause);

    let ran = shop.generate(REQUIRING);
    assert_eq!(ran.code, Some(1), "{ran:?}");
    assert_says(ran.stderr, cause);

    let proxy = shop.proxy(&["--trust", &shop.trust_path(), "--require", "attestation"]);
    let answer = proxy.ask(PROMPT).await;
    assert!(answer.status >= 500, "{answer:?}");
    assert_says(&answer.json["error"]["message"], cause);

    assert_eq!(shop.tap.orders().len(), 0);
    assert_eq!(shop.journal().ids().unwrap().len() + proxy.files("pending").len(), 0);
}

fn report_in(reply: &Value) -> Vec<u8> {
    BASE64URL.decode(reply["report"].as_str().unwrap()).unwrap()
}

fn serve_report(reply: &mut Reply, report: &[u8]) {
    reply.forge(200, &json!({"type": "dstack", "report": BASE64URL.encode(report)}));
}

fn change_fresh_reports(shop: &Shop, change: impl Fn(&mut Value) + Send + 'static) {
    shop.tap.change_replies(move |call, reply| {
        if call.route.contains("nonce=") {
            let mut report = serde_json::from_slice(&report_in(&reply.json())).unwrap();
            change(&mut report);
            serve_report(reply, report.to_string().as_bytes());
        }
    });
}

/// Has the CVM quote as a release does that has no encryption.
fn quote_without_encryption(shop: &Shop) {
    let agent = vin_tee::Agent::new(shop.agent().flags()[3], Duration::from_secs(60));
    let key: NodeKey = shop.market.nodes[0].key.parse().unwrap();
    shop.tap.change_replies(move |call, reply| {
        let Some((_, nonce)) = call.route.split_once("nonce=") else { return };
        let data =
            vin_tee::report_data(key.as_bytes(), Some(&hex::FromHex::from_hex(nonce).unwrap()));
        let quote =
            || tokio::runtime::Runtime::new().unwrap().block_on(agent.report(&data, APP_COMPOSE));
        let report = std::thread::scope(|scope| scope.spawn(quote).join().unwrap()).unwrap();
        let own = vin_tee::Report::parse(&report_in(&reply.json())).unwrap();
        serve_report(reply, &report.with_collateral(own.collateral().cloned()).to_bytes());
    });
}

#[tokio::test]
async fn a_node_without_a_report_gets_nothing() {
    assert_gets_nothing(&Shop::unattested(), "it has no attestation report").await;
}

#[tokio::test]
async fn a_node_with_another_machines_quote_gets_nothing() {
    let (shop, other) = (Shop::unattested(), Shop::attested());
    let genuine = other.node_url();
    shop.tap.change_calls(move |call| {
        if call.is_for_report() {
            call.node.clone_from(&genuine);
        }
    });
    assert_gets_nothing(&shop, "key_binding: the quote does not bind this node key").await;
}

#[tokio::test]
async fn a_node_that_takes_another_machines_key_with_its_quote_reads_nothing_and_is_not_paid() {
    let (shop, other) = (Shop::unattested(), Shop::attested());
    let genuine = other.node_url();
    shop.tap.change_calls(move |call| {
        if call.body.is_empty() {
            call.node.clone_from(&genuine);
        }
    });
    let error = shop.careful_client(Scheme::Exact).generate(shop.order()).await.unwrap_err();
    assert_says(error, "does not hold the key");
    shop.assert_no_word_was_seen();
    assert!(shop.tap.orders().iter().all(|(call, _)| !call.is_paid()));
}

#[tokio::test]
#[ignore = "needs the vectors in $VIN_VECTORS"]
async fn a_node_with_a_quote_of_real_hardware_gets_nothing_from_the_shipped_vin() {
    let report = genuine_report().to_string();
    let shop = Shop::unattested();
    let vin = || binary("vin", shop.home.path());
    let draft = Ran::fed(vin().args(["tee", "trust", "-", "--at", "issued"]), report.as_bytes());
    std::fs::write(shop.trust_path(), draft.ok().stdout).unwrap();
    shop.tap.change_replies(move |call, reply| {
        if call.is_for_report() {
            serve_report(reply, report.as_bytes());
        }
    });
    let args = ["generate", &shop.tap.url, "--prompt", PROMPT];
    let ran = Ran::of(vin().env("VIN_PAYER_KEY", PAYER_KEY).args(args).args(REQUIRING.split(' ')));
    assert_eq!(ran.code, Some(1), "{ran:?}");
    assert_eq!(shop.tap.orders().len(), 0);
}

#[tokio::test]
async fn a_node_with_a_swapped_encryption_key_gets_nothing() {
    let shop = Shop::attested();
    let theirs = vin_ehbp::SecretKey::derive(&[6; 32]).public();
    change_fresh_reports(&shop, move |report| report["encryption_key"] = json!(theirs));
    assert_gets_nothing(&shop, "with the report's encryption key").await;
}

#[tokio::test]
async fn encryption_cannot_be_stripped_from_the_report_or_from_the_request_for_it() {
    let shop = Shop::attested();
    change_fresh_reports(&shop, |report| report["encryption_key"] = Value::Null);
    assert_gets_nothing(&shop, "the quote does not bind this node key").await;

    shop.tap.change_replies(|_, _| {});
    shop.tap.change_calls(|call| call.route = call.route.replace(&hex::encode("vin."), "00000000"));
    assert_gets_nothing(&shop, "but not this nonce").await;
}

#[tokio::test]
async fn a_report_that_was_made_earlier_is_not_fresh() {
    let shop = Shop::attested();
    let earlier =
        format!("/v1/attestation?nonce={}", hex::encode(vin_tee::encryption_nonce(&[1; 16])));
    for route in [earlier, "/v1/attestation".to_owned()] {
        shop.tap.change_calls(move |call| {
            if call.route.contains("nonce=") {
                call.route.clone_from(&route);
            }
        });
        assert_gets_nothing(&shop, "but not this nonce").await;
    }
}

#[tokio::test]
async fn an_app_that_is_not_trusted_gets_nothing_even_if_attestation_is_not_required() {
    let shop = Shop::attested();
    let other_app = trust_file().replace(&Digest::of(APP_COMPOSE).to_string(), &"11".repeat(32));
    std::fs::write(shop.trust_path(), other_app).unwrap();
    assert_eq!(shop.generate("--trust trust.toml").code, Some(1));
    assert_gets_nothing(&shop, "app_trusted").await;
}

#[tokio::test]
async fn a_check_that_cannot_be_made_is_no_pass() {
    let shop = Shop::attested();
    let untrusting = Verifier::new().unwrap().requiring("attestation");
    let client = shop.client(Scheme::Exact).with_verifier(untrusting);
    assert!(matches!(client.generate(shop.order()).await, Err(Error::NoTrust)));

    change_fresh_reports(&shop, |report| report["collateral"] = Value::Null);
    assert_gets_nothing(&shop, "no collateral").await;
    shop.tap.change_replies(|call, reply| {
        if call.route.contains("nonce=") {
            reply.forge(404, &json!({}));
        }
    });
    assert_gets_nothing(&shop, "it gave no report").await;
}

#[tokio::test]
async fn a_report_that_is_required_is_not_left_out_of_the_reply() {
    let shop = Shop::attested();
    let lean = vin_client::transport::Transport::new().unwrap().omit_attestation(true);
    let client = shop.careful_client(Scheme::Exact).with_transport(lean);
    let generation = client.generate(shop.order()).await.unwrap();
    assert_eq!(generation.verdict().check("attestation"), Check::Pass);
}

#[test]
fn a_node_that_is_out_of_quotes_is_waited_for() {
    let shop = Shop::attested();
    for flags in [REQUIRING, "--trust trust.toml"] {
        let mut is_first = true;
        shop.tap.change_replies(move |call, reply| {
            if call.is_for_report() && std::mem::take(&mut is_first) {
                reply.forge(429, &json!({"error": "rate_limited"}));
                reply.headers.insert("retry-after", 0.into());
            }
        });
        assert_says(shop.generate(flags).ok().stderr, "rate_limited");
        shop.assert_no_word_was_seen();
    }
}

#[tokio::test]
async fn calls_that_come_together_share_one_quote_and_another_verifier_does_not() {
    let shop = Shop::attested();
    let (client, before) = (shop.careful_client(Scheme::Exact), shop.agent().quotes());
    futures::future::try_join_all((0..12).map(|_| client.generate(shop.order()))).await.unwrap();
    assert_eq!(shop.agent().quotes(), before + 1);

    let other_os = trust_file().replace("d0d0", "0d0d");
    let verifier = Verifier::new().unwrap().with_trust(vin_tee::Trust::parse(&other_os).unwrap());
    let error = client.with_verifier(verifier).generate(shop.order()).await.unwrap_err();
    assert_says(error, "os_trusted");
}

#[tokio::test]
async fn trust_alone_buys_from_an_unattested_node_and_says_so_first_even_when_quiet() {
    let shop = Shop::unattested();
    let told = shop.generate("--trust trust.toml").ok().stderr;
    assert!(told.starts_with("warning: the node is NOT ATTESTED"), "{told}");
    assert_says(told, "gets the prompt UNENCRYPTED");
    assert_says(shop.generate("--trust trust.toml --quiet").ok().stderr, "NOT ATTESTED");

    let proxy = shop.proxy(&["--trust", &shop.trust_path()]);
    assert_eq!(proxy.ask(PROMPT).await.status, 200);
    assert_says(proxy.log(), "NOT ATTESTED");
    assert_eq!(shop.market.tally(), (3, 3));
    assert_eq!(Shop::attested().generate("--trust trust.toml --quiet").ok().stderr, "");
}

#[test]
fn attested_code_without_encryption_is_used_with_a_word_unless_encryption_is_asked_for() {
    let shop = Shop::attested();
    quote_without_encryption(&shop);
    let refused = shop.generate(&format!("{REQUIRING} --encrypt"));
    assert_says(refused.stderr, "the node's attested code offers no encryption");
    assert_eq!(shop.tap.orders().len(), 0);

    let ran = shop.generate(REQUIRING).ok();
    assert_says(ran.stderr, "its code offers no encryption");
    assert_says(ran.stdout, ANSWER);
}

#[tokio::test]
async fn the_receipt_must_be_signed_by_the_enclave_that_was_checked() {
    let (shop, other) = (Shop::attested(), Shop::in_cvm("another app", Layout::Single, &[]));
    quote_without_encryption(&shop);
    let elsewhere = other.node_url();
    shop.tap.change_calls(move |call| {
        if !call.body.is_empty() {
            call.node.clone_from(&elsewhere);
        }
    });
    let outcome = shop.careful_client(Scheme::Exact).generate(shop.order()).await;
    let Err(Error::Rejected(rejected)) = outcome else { panic!("{outcome:?}") };
    assert_eq!(rejected.verdict.check("attestation"), Check::Pass);
    assert_eq!(rejected.verdict.check("signer"), Check::Fail);
}

#[tokio::test]
async fn a_backdated_receipt_does_not_revive_collateral_that_had_expired_when_it_was_paid_for() {
    let shop = Shop::attested();
    let report = report_in(&shop.market.nodes[0].get("/v1/attestation").await.json);
    let (request, output) = (shop.order().request().clone(), Output::plain(ANSWER));
    let receipt = ReceiptDraft::new(&request, &output, Nonce::random().unwrap())
        .attested("dstack", Digest::of(&report), &Digest::of(APP_COMPOSE).to_string())
        .sign(
            &SecretKey::from_seed(&shop.agent().seed("vin/node/receipt-key/v0")),
            now(),
            now() + 600,
        );
    let proof = json!({"attestation_report": BASE64URL.encode(report)});
    let bundle =
        json!({"request": request, "output": output, "receipt": receipt, "proof_bundle": proof});
    let verifier =
        Verifier::new().unwrap().with_trust(vin_tee::Trust::parse(&trust_file()).unwrap());
    let paid_at =
        |time| verifier.verify(bundle.clone(), None, At::IssuedSince(time)).check("attestation");
    assert_eq!(paid_at(now()), Check::Pass);
    assert_eq!(paid_at(now() + 30 * DAY), Check::Fail);
}
