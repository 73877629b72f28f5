//! What a request is quoted, what it is charged, and where that is stated.

use serde::Deserialize;
use serde_json::{Value, json};
use vin_core::{Provenance, Receipt, SecretKey};
use vin_tests::binaries::{verify_in_javascript, vin_verify};
use vin_tests::facilitator::market::{Layout, Market, sales};
use vin_tests::facilitator::{FacilitatorDouble, payer};
use vin_tests::metered::{Buyer, CLAIM_KEY, SCHEMES, USED, chat_request, counted};
use vin_tests::node::{Node, request};
use vin_tests::upstream::{Act, Upstream};
use vin_x402::Scheme;

use crate::{bundle, buyer, charge, header};

fn limited(prompt: &str, max_tokens: u32) -> Value {
    let mut request = request(prompt);
    request["llm"] = json!({"params": {"max_tokens": max_tokens}});
    request
}

async fn quoted(node: &Node, request: &Value) -> u128 {
    Buyer::new(node, payer(0), Scheme::Exact).quote(request).await.amount().units()
}

#[tokio::test]
async fn a_quote_follows_the_prompt_and_the_limit_and_exact_comes_first() {
    let market = Market::metered(Layout::Single, &[]);
    let node = &market.nodes[0];
    assert_eq!(quoted(node, &limited("hi", 10)).await, 1_000 + 2 * 67 + 10 * 10);
    assert_eq!(quoted(node, &limited(&"x".repeat(2_994), 10)).await, 1_000 + 2 * 1_064 + 100);

    let challenge = node.post("/v1/generate", &request("hi")).await;
    let tariff = json!({"price": "1000", "input_price": "2000000", "output_price": "10000000"});
    let stated =
        json!({"tariff": tariff, "input_estimate": 67, "max_tokens": 1024, "ceiling": "11374"});
    assert_eq!(challenge.json["quote"], stated);
    let offers = header(&challenge, "payment-required")["accepts"].take();
    let offers = offers.as_array().unwrap().iter().map(|it| json!([it["scheme"], it["amount"]]));
    assert_eq!(Vec::from_iter(offers), SCHEMES.map(|scheme| json!([scheme, "11374"])));
    assert_eq!(challenge.json["accepts"].as_array().unwrap().len(), 1);
    assert!(challenge.headers["payment-required"].len() < 3_700, "nginx buffers 4 kB of headers");
}

#[tokio::test]
async fn exact_charges_the_quote_and_the_others_what_was_used() {
    let market = Market::metered(Layout::Single, &["--default-max-tokens", "50"]);
    let ceiling = 1_000 + 2 * 74 + 10 * 50;
    for (scheme, due) in SCHEMES.into_iter().zip([ceiling, USED, USED]) {
        let request = chat_request("hello");
        let bundle = bundle(&request, &buyer(&market, scheme).buy(&request).await);
        assert_eq!(charge(&bundle), due, "{scheme}");
        assert_eq!(market.upstream.last_call().1["max_tokens"], 50);
        verify_in_javascript(&bundle.to_string(), &[]).ok();
        let listed = sales(&market.nodes[0]).into_iter().find(|sale| sale.scheme == scheme);
        assert_eq!(listed.unwrap().transfer.amount.units(), due);
    }
    assert_eq!(market.double.gained(), ceiling + USED);
}

#[tokio::test]
async fn no_count_takes_a_charge_past_the_ceiling_and_none_is_estimated() {
    let market = Market::metered(Layout::Single, &[]);
    let uncounted =
        json!({"choices": [{"message": {"content": "123456"}, "finish_reason": "stop"}]});
    for scheme in [Scheme::Upto, Scheme::BatchSettlement] {
        for (act, due) in [
            (counted("x", 9_000_000, 9_000_000), 1_000 + 2 * 67 + 100),
            (Act::Raw(200, uncounted.to_string()), 1_000 + 2 * 67 + 10 * 2),
        ] {
            market.upstream.always(act);
            let request = limited("hi", 10);
            assert_eq!(charge(&bundle(&request, &buyer(&market, scheme).buy(&request).await)), due);
        }
    }
}

#[tokio::test]
async fn a_charge_of_nothing_moves_nothing_and_its_payment_buys_no_second_answer() {
    let (upstream, double) = (Upstream::start(), FacilitatorDouble::start());
    upstream.always(counted("", 5, 0));
    let mut flags = double.node_flags();
    flags[3] = "0";
    let more = ["--output-price", "10", "--scheme", "upto,batch-settlement"];
    let setup = upstream.node().flags(flags).flags(more).env("VIN_CLAIM_KEY", CLAIM_KEY);
    let node = setup.flags(["--rpc-url", &double.rpc_url()]).start();
    for (scheme, status) in [(Scheme::Upto, 409), (Scheme::BatchSettlement, 402)] {
        let mut buyer = Buyer::new(&node, payer(0), scheme);
        let request = chat_request("hello");
        let payment = buyer.sign(&request).await;
        assert_eq!(charge(&bundle(&request, &buyer.send(&request, &payment).await)), 0);
        assert_eq!(buyer.send(&chat_request("hello"), &payment).await.status, status);
        assert_eq!(buyer.buy(&chat_request("hello")).await.status, 200);
    }
    assert_eq!((double.gained(), double.charges().len()), (0, 0));
}

#[tokio::test]
async fn a_signed_charge_that_does_not_follow_from_its_tariff_fails() {
    let market = Market::metered(Layout::Single, &[]);
    let key =
        SecretKey::load_or_create(&market.nodes[0].data_dir().join("node.key"), None).unwrap();
    let request = limited("hi", 10);
    let honest = bundle(&request, &buyer(&market, Scheme::Upto).buy(&request).await);
    for (changes, cause) in [
        (vec![("/charge/tariff/input_price", json!("1000000"))], "the tariff gives 1167"),
        (
            vec![("/charge/input_estimate", json!(68)), ("/charge/ceiling", json!("1236"))],
            "request's 67",
        ),
        (vec![("/charge/max_tokens", json!(11)), ("/charge/ceiling", json!("1244"))], "allowed"),
        (vec![("/usage/completion_tokens", json!(2))], "more tokens are billed"),
        (vec![("/charge/output_tokens", json!(2))], "the tariff gives 1034"),
        (
            vec![("/charge/output_tokens", json!(2)), ("/charge/amount", json!("1034"))],
            "payment is not",
        ),
    ] {
        let mut forged = honest.clone();
        let stated = &mut forged["proof_bundle"]["provenance"];
        changes.into_iter().for_each(|(at, value)| *stated.pointer_mut(at).unwrap() = value);
        let receipt = Receipt::from_value(honest["receipt"].clone()).unwrap();
        *stated = Provenance::deserialize(&*stated).unwrap().sign(&receipt, &key);
        let verdict = vin_verify(&forged, &[]);
        assert_eq!(verdict["reason"], "charge_mismatch", "{verdict}");
        assert!(verdict["detail"].as_str().unwrap().contains(cause), "{verdict}");
    }
    let mut stripped = honest;
    stripped["proof_bundle"]["provenance"].take();
    assert_eq!(vin_verify(&stripped, &[])["checks"]["charge"], "not_checked");
}

#[tokio::test]
async fn each_model_has_its_own_tariff_wherever_prices_are_shown() {
    let (upstream, double) = (Upstream::start(), FacilitatorDouble::start());
    let file = tempfile::NamedTempFile::new().unwrap();
    let row = |id: &str, prices: &str| {
        let url = upstream.url();
        format!("[[models]]\nid = '{id}'\nbackend = 'openai'\nbackend-url = '{url}'\n{prices}\n")
    };
    let large =
        row("large", "price = 0\ninput-price = 0.5\noutput_price = '3'\ndefault-max-tokens = 10");
    std::fs::write(&file, row("small", "") + &large).unwrap();
    let setup = Node::setup().flags(double.node_flags()).flags(["--input-price", "0.10"]);
    let node = setup.flags(["--config", file.path().to_str().unwrap()]).start();

    let models = node.get("/v1/models").await.json["data"].take();
    let shown = |price: &Value| {
        json!(["decimal", "input_price", "output_price", "default_max_tokens"].map(|it| &price[it]))
    };
    assert_eq!(shown(&models[0]["price"]), json!(["0.001", "0.1", "0", null]));
    assert_eq!(shown(&models[1]["price"]), json!(["0", "0.5", "3", 10]));
    assert_eq!(node.get("/v1/policies").await.json["price"], models[0]["price"]);
    let words = "large: 0 USDC a call + 0.5 a million tokens read + 3 a million written";
    assert!(node.get("/").await.text.contains(words));

    let mut request = request("hi");
    assert_eq!(quoted(&node, &request).await, 1_007);
    request["llm"] = json!({"model_id": "large"});
    assert_eq!(quoted(&node, &request).await, 64);
}

#[test]
fn settings_that_cannot_work_are_refused_by_name() {
    let (upstream, double) = (Upstream::start(), FacilitatorDouble::start());
    let paid = || upstream.node().flags(double.node_flags());
    let batches = || paid().flags(["--scheme", "batch-settlement", "--rpc-url", &double.rpc_url()]);
    let keyed = || batches().env("VIN_CLAIM_KEY", CLAIM_KEY);
    for (setup, cause) in [
        (upstream.node().flags(["--output-price", "1"]), "nobody would be paid"),
        (upstream.node().flags(["--scheme", "upto"]), "nobody would be paid"),
        (paid().flags(["--input-price", "0.0000001"]), "--input-price"),
        (paid().flags(["--scheme", "batch-setlement"]), "\"batch-settlement\"?"),
        (paid().flags(["--scheme", "batch-settlement"]), "needs --rpc-url"),
        (batches(), "needs VIN_CLAIM_KEY"),
        (batches().env("VIN_CLAIM_KEY", "secret"), "64 hex digits"),
        (keyed().flags(["--withdraw-delay", "10m"]), "15m to 7d"),
        (keyed().flags(["--withdraw-delay", "15m", "--backend-timeout", "15m"]), "at least 1201 s"),
    ] {
        let error = setup.try_start().err().unwrap().to_string();
        assert!(error.contains(cause), "{cause} is not in {error}");
    }
}
