//! The co/core bridge and `vin cocore verify`, through the real binaries.

use std::path::Path;
use std::time::Duration;

use serde_json::{Value, json};
use vin_tests::binaries::{Ran, binary, vectors, vin_verify};
use vin_tests::chain::Rig;
use vin_tests::cocore::{ANSWER, Act, Cocore, PdsFault};
use vin_tests::facilitator::{FacilitatorDouble, PAY_TO, PAYER_KEY, Step, payer, sign};
use vin_tests::node::{Answer, Node, NodeSetup, post_request, request};
use vin_tests::pds::Pds;

const LINKS: [&str; 4] = ["provider", "provider_prompt", "provider_answer", "provider_identity"];
const OTHER: &str = "did:web:other.test";

/// A node that takes payment.
struct Shop {
    node: Node,
    facilitator: FacilitatorDouble,
}

impl Shop {
    fn open(setup: NodeSetup) -> Self {
        let facilitator = FacilitatorDouble::start();
        Self { node: setup.flags(facilitator.node_flags()).start(), facilitator }
    }

    async fn buy(&self) -> Answer {
        let request = request("Say hello in French");
        let offer = self.node.post("/v1/generate", &request).await;
        let payment = sign(&payer(1), &offer.headers, offer.text.as_bytes(), Duration::from_secs(3600));
        let (name, value) = (payment.header_name, payment.header_value);
        Answer::to(self.node.request("/v1/generate").json(&request).header(name, value)).await
    }

    async fn sells(&self) -> Value {
        let (before, answer) = (self.facilitator.charges().len(), self.buy().await);
        assert_eq!((answer.status, self.facilitator.charges().len()), (200, before + 1), "{}", answer.text);
        answer.json
    }

    /// The purchase fails for this cause, with nothing charged and no text given away.
    async fn fails(&self, cause: &str) {
        let (before, answer) = (self.facilitator.calls(Step::Settle), self.buy().await);
        assert_eq!(answer.refusal().1, "generation_failed", "{cause}: {}", answer.text);
        assert!(answer.text.contains(cause) && !answer.text.contains("Bonjo"), "{cause}: {}", answer.text);
        assert_eq!(self.facilitator.calls(Step::Settle), before, "{cause}");
    }
}

fn links(verdict: &Value) -> [&str; 4] {
    LINKS.map(|link| verdict["checks"][link].as_str().unwrap())
}

fn cocore_verify(home: &Path, args: &[&str], input: &Value) -> Ran {
    Ran::fed(binary("vin", home).args(["cocore", "verify"]).args(args), input.to_string().as_bytes())
}

/// Every way of swapping a part of `bundle` for that of `other` fails, and names the link.
fn no_part_can_be_swapped(bundle: &Value, other: &Value) {
    let fails = |changed: Value, what: &str, link: &str| {
        let verdict = vin_verify(&changed, &[]);
        assert_eq!((&verdict["valid"], &verdict["checks"][link]), (&json!(false), &json!("fail")), "{what}: {verdict}");
        assert!(!links(&verdict).contains(&"pass"), "{what}: {verdict}");
    };
    let with = |path: &str, value: Option<Value>| {
        let (mut changed, path) = (bundle.clone(), format!("/proof_bundle/{path}"));
        let (parent, key) = path.rsplit_once('/').unwrap();
        let parent = changed.pointer_mut(parent).unwrap().as_object_mut().unwrap();
        parent.remove(key);
        parent.extend(value.map(|value| (key.to_owned(), value)));
        assert_ne!(changed, *bundle, "{path}");
        changed
    };
    let swaps = [
        ("cocore/output", "provider_answer"),
        ("cocore/input", "provider_prompt"),
        ("cocore", "provider_prompt"),
        ("cocore/records", "provider_prompt"),
        ("cocore/records/receipt", "provider"),
        ("cocore/records/job", "provider"),
        ("cocore/records/authorization", "provider"),
    ];
    for (path, link) in swaps {
        fails(with(path, other["proof_bundle"].pointer(&format!("/{path}")).cloned()), path, link);
    }
    for name in ["receipt", "job", "attestation", "authorization", "provider"] {
        let path = format!("cocore/records/{name}");
        fails(with(&path, None), &path, "provider");
        fails(with(&format!("{path}/value/extra"), Some(1.into())), &path, "provider");
    }
    for path in ["cocore", "cocore/input", "cocore/output", "cocore/did_documents", "provenance"] {
        fails(with(path, None), path, "provider");
    }
}

#[tokio::test]
#[ignore = "needs the PDS rig and the x402 rig"]
async fn a_paid_call_through_a_real_pds_verifies_with_every_server_stopped() {
    let (mut pds, rig, home) = (Pds::start().await, Rig::start().unwrap(), tempfile::tempdir().unwrap());
    let (cocore, home) = (Cocore::on(&pds).await, home.path());
    let node = cocore.node().flags(rig.node_flags()).flags(["--cocore-provider", cocore.provider()]).start();
    let buy = |prompt: &str, file: &str| -> Value {
        let flags = ["generate", &node.url, "--prompt", prompt, "--out", file, "--node-key", &node.key];
        Ran::of(binary("vin", home).args(flags).env("VIN_PAYER_KEY", PAYER_KEY)).ok();
        serde_json::from_slice(&std::fs::read(home.join(file)).unwrap()).unwrap()
    };
    let before = rig.balance(PAY_TO).await.unwrap();
    cocore.next(Act::Answer("Hallo".into()));
    let (other, bundle) = (buy("Say hello in German", "other.json"), buy("Say hello in French", "bundle.json"));
    assert_eq!(rig.balance(PAY_TO).await.unwrap(), before + 2_000);

    let evidence = &bundle["proof_bundle"]["cocore"];
    let (uri, settlement) = (evidence["records"]["receipt"]["uri"].as_str().unwrap(), cocore.settle().await);
    std::fs::write(home.join("answer.txt"), ANSWER).unwrap();
    let args =
        [uri, "--json", "--settlement", &settlement, "--answer-file", "answer.txt", "--save-evidence", "kept.json"];
    let live = cocore_verify(home, &[&args[..], &pds.flags()].concat(), &Value::Null).ok().json();
    for check in ["provider_identity", "provider_record", "output", "settlement", "settlement_fee"] {
        assert_eq!(live["checks"][check], "pass", "{check}: {live}");
    }
    let pinned = pds.network().resolve(&cocore.provider().parse().unwrap()).await.unwrap();
    let (mut impostor, key) = (json!(pinned), node.key.clone());
    std::fs::write(home.join("did.json"), impostor.to_string()).unwrap();
    let exchange = pds.network().resolve(settlement.parse::<vin_atproto::AtUri>().unwrap().did()).await.unwrap();
    impostor["verificationMethod"] = json!(exchange)["verificationMethod"].take();
    std::fs::write(home.join("impostor.json"), impostor.to_string()).unwrap();

    drop((node, cocore, rig));
    pds.stop().await;
    let verdict = vin_verify(&bundle, &["--node-key", &key, "--require", "payment"]);
    assert_eq!((&verdict["valid"], links(&verdict)), (&json!(true), ["pass", "pass", "pass", "not_checked"]));
    assert!(verdict["notes"].to_string().contains("the node's word, not proof"), "{verdict}");
    let under = |file: &str| vin_verify(&bundle, &["--did-document", home.join(file).to_str().unwrap()]);
    assert_eq!(links(&under("did.json")), ["pass"; 4]);
    assert_eq!(under("impostor.json")["checks"]["provider_identity"], "fail");
    let kept = cocore_verify(home, &["kept.json", "--json"], &Value::Null).ok().json();
    assert_eq!([&kept["checks"]["settlement_fee"], &kept["checks"]["provider_identity"]], ["pass", "not_checked"]);
    no_part_can_be_swapped(&bundle, &other);
}

#[tokio::test]
async fn a_bundle_carries_the_providers_signature_on_its_prompt_and_text() {
    let cocore = Cocore::start().await;
    let node = cocore.node().start();
    let mut post = post_request("tides");
    post["constraints"] = json!({"max_chars": 9});
    let bundle = node.bundle(&post).await;
    assert_eq!([&bundle["output"]["clean_text"], &bundle["proof_bundle"]["cocore"]["output"]], ["Bonjour,", ANSWER]);
    assert!(cocore.calls()[0].1["messages"].to_string().contains(bundle["receipt"]["nonce"].as_str().unwrap()));
    for verdict in [vin_verify(&bundle, &[]), node.post("/v1/verify", &bundle).await.json] {
        assert_eq!((&verdict["valid"], links(&verdict)), (&json!(true), ["pass", "pass", "pass", "not_checked"]));
    }
    // The same request again: only the salt tells the two prompts apart.
    cocore.next(Act::Answer("Hallo".into()));
    post["request_id"] = "second".into();
    no_part_can_be_swapped(&bundle, &node.bundle(&post).await);

    let reads = |of: &str| cocore.pds_reads().iter().filter(|read| read.contains(of)).count();
    assert_eq!([reads("compute.receipt"), reads("/did:plc:")], [2, 2]);
    assert_eq!(reads("compute.attestation") - reads("sync.getRecord"), 1, "the attestation is read once");
    assert!(!node.log().contains("Bonjour") && !node.log().contains("tides"));
}

/// A node that holds its own key can sign anything, but cannot make the provider's records say it.
#[tokio::test]
async fn a_node_that_signs_a_lie_about_the_providers_work_is_caught() {
    use vin_core::{Bundle, Nonce, Output, Provenance, ReceiptDraft, SecretKey};
    let cocore = Cocore::start().await;
    let honest = Bundle::from_value(cocore.node().start().bundle(&request("Say hello")).await).unwrap();
    let resigned = |text: &str, nonce: Nonce, edit: fn(&mut Provenance)| {
        let (mut bundle, key, now) = (honest.clone(), SecretKey::generate().unwrap(), vin_support::now());
        let mut provenance = Provenance::verify(&honest.proof_bundle["provenance"], &honest.receipt).unwrap();
        edit(&mut provenance);
        bundle.output = Output::plain(text);
        bundle.receipt = ReceiptDraft::new(&bundle.request, &bundle.output, nonce).sign(&key, now, now + 600);
        bundle.proof_bundle["provenance"] = provenance.sign(&bundle.receipt, &key);
        let verdict = vin_verify(&json!(bundle), &[]);
        LINKS.into_iter().filter(|link| verdict["checks"][link] == "fail").collect::<Vec<_>>().join(" ")
    };
    let (text, nonce) = (&honest.output.clean_text, honest.receipt.nonce());
    assert_eq!(resigned(text, nonce, |_| {}), "");
    assert_eq!(resigned("Bonjour", nonce, |_| {}), "provider_answer");
    assert_eq!(resigned(text, Nonce::random().unwrap(), |_| {}), "provider_prompt");
    assert_eq!(resigned(text, nonce, |stated| stated.model = "larger/model".into()), "provider");
    assert_eq!(resigned(text, nonce, |stated| stated.params["max_tokens"] = 5.into()), "provider");
    assert_eq!(resigned(text, nonce, |stated| stated.usage = Some(vin_core::Usage::new(37, 900))), "provider");
}

/// cocore issue 201.
#[tokio::test]
async fn an_answer_cut_short_is_not_charged_or_sent_again() {
    let cocore = Cocore::start().await;
    let shop = Shop::open(cocore.node());
    cocore.next(Act::Garble(|stream| stream.split_inclusive("\n\n").take(2).collect()));
    shop.fails("cut short").await;
    cocore.next(Act::Garble(|stream| stream.replace("va ", "")));
    shop.fails("output-commitment-mismatch").await;
    assert_eq!(cocore.calls().len(), 2);
}

#[tokio::test]
async fn a_long_silence_is_waited_out_up_to_the_operators_deadline() {
    let cocore = Cocore::start().await;
    cocore.next(Act::Silence(Duration::from_secs(2)));
    Shop::open(cocore.node()).sells().await;
    cocore.next(Act::Silence(Duration::from_secs(3600)));
    Shop::open(cocore.node().flags(["--backend-timeout", "1s"])).fails("no answer within").await;
}

/// cocore pull 24, where a 30 s idle timer killed healthy jobs.
#[tokio::test]
#[ignore = "needs 35 seconds"]
async fn a_provider_silent_for_over_half_a_minute_is_still_heard() {
    let cocore = Cocore::start().await;
    cocore.next(Act::Silence(Duration::from_secs(33)));
    Shop::open(cocore.node()).sells().await;
}

/// cocore pull 139.
#[tokio::test]
async fn a_tool_call_that_ends_in_stop_is_not_sold_as_text() {
    let cocore = Cocore::start().await;
    cocore.next(Act::Garble(|stream| stream.replace(r#""delta":{}"#, r#""delta":{"tool_calls":[{"id":"1"}]}"#)));
    Shop::open(cocore.node()).fails("tool call").await;
}

/// cocore pulls 145 and 147. The double's attestation is always in the older form.
#[tokio::test]
async fn records_stored_in_another_form_than_was_signed_still_sell() {
    let cocore = Cocore::start().await;
    let reply = Shop::open(cocore.node()).sells().await;
    let records = &reply["proof_bundle"]["cocore"]["records"];
    assert!(
        records["receipt"]["value"]["$type"].is_string() && records["attestation"]["value"]["mdaCertChain"].is_null()
    );
}

/// cocore issue 103, and the other ways in which a 200 is a failure.
#[tokio::test]
async fn a_200_that_is_really_a_failure_costs_the_agent_nothing() {
    let cocore = Cocore::start().await;
    let shop = Shop::open(cocore.node());
    shop.sells().await;
    let unsigned_refusal =
        |stream: String| stream.replace("Bonjour,", "[cocore provider] busy").replace("receiptUri", "x");
    let cases = [
        (Act::ReuseReceipt, "input-commitment-mismatch"),
        (Act::Garble(unsigned_refusal), "refusal or an engine error"),
        (Act::Answer("[cocore provider] engine error: out of memory".into()), "refusal or an engine error"),
        (Act::FailPartWay, "tokens-estimated"),
        (Act::Garble(|stream| stream.replace("receiptUri", "x")), "no receipt"),
        (Act::Missign(|receipt| receipt["price"]["amount"] = 100_001.into()), "price-over-ceiling"),
        (Act::Substitute(|job| job["model"] = "smaller/model".into()), "another model"),
        (Act::Substitute(|job| job["max_tokens"] = 5.into()), "another max_tokens"),
        (Act::Answer(" ".into()), "wrote nothing"),
        (Act::Refuse(502, "advisor_transport"), "advisor_transport"),
    ];
    for (sent, (act, cause)) in (2..).zip(cases) {
        cocore.next(act);
        shop.fails(cause).await;
        assert_eq!(cocore.calls().len(), sent, "{cause} was sent again");
    }
    cocore.next(Act::Refuse(503, "no_providers_connected"));
    shop.sells().await;
    cocore.next(Act::FailPartWay);
    Shop::open(cocore.node().flags(["--cocore-allow-estimated-tokens"])).sells().await;
}

#[tokio::test]
async fn a_pds_that_is_down_missing_the_record_or_sending_too_much_costs_the_agent_nothing() {
    let cocore = Cocore::start().await;
    let shop = Shop::open(cocore.node());
    let cases = [
        (PdsFault::Missing("attestation"), "could not read the attestation"),
        (PdsFault::Missing("receipt"), "could not read the receipt"),
        (PdsFault::Missing("job"), "could not read the job"),
        (PdsFault::Missing("paymentAuthorization"), "could not read the authorization"),
        (PdsFault::Down, "502"),
        (PdsFault::Flood, "larger than"),
        (PdsFault::BadProof, "repo-proof-invalid"),
    ];
    for (fault, cause) in cases {
        cocore.set_pds_fault(Some(fault));
        shop.fails(cause).await;
    }
    for harmless in [PdsFault::Lag, PdsFault::Missing("provider")] {
        cocore.set_pds_fault(Some(harmless));
        shop.sells().await;
    }
    assert_eq!(cocore.calls().len(), cases.len() + 2, "reading again must not run the job again");
    cocore.set_pds_fault(Some(PdsFault::HugeNumber));
    Shop::open(cocore.node()).fails("too odd for a bundle").await;
}

#[tokio::test]
async fn a_slow_pds_is_given_up_on() {
    let cocore = Cocore::start().await;
    cocore.set_pds_fault(Some(PdsFault::Hang));
    Shop::open(cocore.node().flags(["--pds-timeout", "500ms"])).fails("timed out").await;
}

#[tokio::test]
async fn a_did_document_cannot_lead_the_node_to_a_private_address() {
    let cocore = Cocore::start().await;
    Shop::open(cocore.guarded_node()).fails("--allow-private-network").await;
    assert_eq!(cocore.pds_reads(), [format!("/{}", cocore.provider())]);
}

#[tokio::test]
async fn the_operator_chooses_the_pool_the_providers_and_the_trust_level() {
    let cocore = Cocore::start().await;
    let shop = |flags: &[&str]| Shop::open(cocore.node().flags(flags));
    shop(&["--cocore-pool", "private", "--cocore-provider", &format!("{OTHER},{}", cocore.provider())]).sells().await;
    shop(&["--cocore-provider", OTHER]).fails("provider-not-allowed").await;
    shop(&["--cocore-min-trust", "hardware-attested"]).fails("trust-level-too-low").await;
    shop(&["--cocore-pool", "verified"]).fails("trust-level-too-low").await;
    cocore.next(Act::Missign(|receipt| {
        (receipt["proBono"], receipt["tokens"]) = (true.into(), json!({"in": 0, "out": 0}));
        receipt["price"]["amount"] = 0.into();
    }));
    assert_eq!(shop(&["--cocore-pool", "probono"]).sells().await["proof_bundle"]["provenance"].get("usage"), None);
    let pools: Vec<_> = cocore.calls().into_iter().map(|(path, _)| path.replace("/chat/completions", "")).collect();
    assert_eq!(pools, ["/v1/private", "/v1", "/v1", "/v1/verified", "/v1/probono"]);
}

#[tokio::test]
async fn a_countersignature_must_be_genuine_and_from_a_trusted_brokerage() {
    let cocore = Cocore::start().await;
    cocore.next(Act::Countersign { genuine: true });
    Shop::open(cocore.node()).fails("brokerage-countersignature-invalid").await;

    let (brokerage, plc_url) = (cocore.brokerage(), cocore.plc_url());
    let shop = Shop::open(cocore.node().flags(["--cocore-brokerage", &brokerage]));
    cocore.next(Act::Countersign { genuine: false });
    shop.fails("brokerage-countersignature-invalid").await;
    cocore.next(Act::Countersign { genuine: true });
    let evidence = shop.sells().await["proof_bundle"]["cocore"].take();
    let check = |source: &str| {
        let args = [source, "--json", "--brokerage", &brokerage, "--plc-url", plc_url, "--allow-private-network"];
        cocore_verify(shop.node.home(), &args, &evidence).ok().json()["checks"]["countersignature"].take()
    };
    assert_eq!([check(evidence["records"]["receipt"]["uri"].as_str().unwrap()), check("-")], ["pass", "not_checked"]);
}

#[tokio::test]
async fn what_cocore_would_ignore_is_refused_and_a_bad_setup_says_what_to_do() {
    let cocore = Cocore::start().await;
    let node = cocore.node().start();
    let mut asked = request("Hi");
    for params in [json!({"temperature": 0.2}), json!({"top_p": 0.5}), json!({"seed": 1}), json!({"stop": "x"})] {
        asked["llm"] = json!({"params": params});
        assert_eq!(node.post("/v1/generate", &asked).await.refusal(), (400, "invalid_request"));
    }
    asked["llm"] = json!({"params": {"max_tokens": 3}});
    let provenance = node.bundle(&asked).await["proof_bundle"]["provenance"].take();
    assert_eq!([&provenance["params"], &provenance["truncated"]], [&json!({"max_tokens": 3}), &json!(true)]);
    assert_eq!(cocore.calls().len(), 1);

    cocore.node().run("check").ok();
    let unlisted = cocore.node().flags(["--model", "absent"]).run("check");
    assert!(unlisted.code != Some(0) && format!("{unlisted:?}").contains("does not list the model"), "{unlisted:?}");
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
    assert!(shown.contains("self-attested, best-effort") && shown.contains("records cannot show"), "{shown}");

    let uri = evidence["records"]["receipt"]["uri"].as_str().unwrap().to_owned();
    let fetch =
        |uri: &str| cocore_verify(home, &[uri, "--plc-url", cocore.plc_url(), "--allow-private-network"], &json!(0));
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
    evidence["records"]["receipt"]["value"]["model"] = "\u{1b}[2J".into();
    assert_eq!(reason(&[], &evidence), "signature-invalid");
    assert!(!cocore_verify(home, &["-"], &evidence).stdout.contains('\u{1b}'));
}

#[tokio::test]
#[ignore = "needs the co/core vectors"]
async fn of_cocores_recorded_replies_only_the_signed_answers_are_sold() {
    let cases: Vec<Value> =
        serde_json::from_slice(&std::fs::read(vectors("cocore/generated/chat-responses.json")).unwrap()).unwrap();
    assert_eq!(cases.len(), 7);
    let cocore = Cocore::start().await;
    let shop = Shop::open(cocore.node());
    for (case, form) in cases.iter().flat_map(|case| [(case, "buffered"), (case, "streamed")]) {
        let (name, answer) = (case["name"].as_str().unwrap(), "Bonjour, ça va ?");
        let reasoning = (name == "reasoning").then(|| "Think.".to_owned());
        cocore.next(Act::Replay { reply: case[form].clone(), answer: answer.to_owned(), reasoning });
        match name {
            "ok" | "reasoning" => assert_eq!(shop.sells().await["output"]["clean_text"], answer),
            "tool-call" => shop.fails("tool call").await,
            "no-receipt" => shop.fails("no receipt").await,
            "provider-refusal" => shop.fails("refusal").await,
            "unknown-model" => shop.fails("model_not_found").await,
            _ => shop.fails("advisor_transport").await,
        }
    }
}
