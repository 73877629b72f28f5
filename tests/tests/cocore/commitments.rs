//! Schemas and images: what is sold, what is refused before payment, and what a verifier holds them to.

use serde_json::{Value, json};
use vin_chat::Dialect;
use vin_core::{ActionRequest, Bundle, Provenance, ReceiptDraft, SecretKey};
use vin_policies::Policies;
use vin_tests::binaries::vin_verify;
use vin_tests::chat::{body, every_form, verified, with};
use vin_tests::cocore::{Act, Cocore};

use crate::Shop;

const CHAT: &str = "/v1/chat/completions";
const PIXEL: &str = "data:image/png;base64,AAEC";
const REQUIRED: [&str; 6] =
    ["--require", "provider", "--require", "provider_prompt", "--require", "provider_answer"];

fn schema() -> Value {
    json!({"type": "object", "properties": {"😀": {}, "ﬁ": {"minimum": 1.0}, "a": {}}})
}

fn with_schema(dialect: Dialect, is_streamed: bool, schema: Value) -> Value {
    let more = match dialect {
        Dialect::Chat => {
            json!({"response_format": {"type": "json_schema", "json_schema": {"name": "n", "schema": schema}}})
        }
        Dialect::Responses => {
            json!({"text": {"format": {"type": "json_schema", "name": "n", "strict": true, "schema": schema}}})
        }
        _ => json!({"output_config": {"format": {"type": "json_schema", "schema": schema}}}),
    };
    with(body(dialect, "Hi", is_streamed), more)
}

fn with_image(dialect: Dialect, is_streamed: bool, data: &str) -> Value {
    let url = format!("data:image/png;base64,{data}");
    let parts = match dialect {
        Dialect::Chat => json!([{"type": "text", "text": "What?"}, image(json!({"url": url}))]),
        Dialect::Responses => json!([{"type": "input_image", "image_url": url, "detail": "auto"}]),
        _ => {
            json!([{"type": "image", "source": {"type": "base64", "media_type": "image/png", "data": data}}])
        }
    };
    let key = if dialect == Dialect::Responses { "input" } else { "messages" };
    json!({key: [{"role": "user", "content": parts}], "stream": is_streamed})
}

fn image(source: Value) -> Value {
    json!({"type": "image_url", "image_url": source})
}

fn nested(levels: usize) -> Value {
    (1..levels).fold(json!({}), |inner, _| json!({"not": inner}))
}

#[track_caller]
fn fully_verified(reply: &str) -> Value {
    let bundle = verified(reply);
    let verdict = vin_verify(&bundle, &REQUIRED);
    assert_eq!(verdict["valid"], true, "{verdict}");
    bundle
}

#[tokio::test]
async fn a_schema_is_sold_in_every_dialect_in_the_order_given() {
    let cocore = Cocore::start().await;
    let node = cocore.node().start();
    for (dialect, is_streamed) in every_form() {
        let reply = node.post(dialect.route(), &with_schema(dialect, is_streamed, schema())).await;
        let records = fully_verified(&reply.text)["proof_bundle"]["cocore"]["records"].take();
        assert!(records["receipt"]["value"]["params"]["outputSchemaHash"].is_string());
        assert_eq!(
            cocore.calls().pop().unwrap().1["response_format"]["json_schema"]["schema"].to_string(),
            r#"{"type":"object","properties":{"😀":{},"ﬁ":{"minimum":1},"a":{}}}"#
        );
        let deepest = with_schema(dialect, is_streamed, nested(48));
        fully_verified(&node.post(dialect.route(), &deepest).await.text);
    }
    let plain =
        with(body(Dialect::Chat, "Hi", false), json!({"response_format": {"type": "text"}}));
    fully_verified(&node.post(CHAT, &plain).await.text);
    assert_eq!(cocore.calls().pop().unwrap().1.get("response_format"), None);
}

#[tokio::test]
async fn an_image_is_sold_in_every_dialect_and_carried_once() {
    let cocore = Cocore::start().await;
    let node = cocore.node().start();
    for (dialect, is_streamed) in every_form() {
        let reply = node.post(dialect.route(), &with_image(dialect, is_streamed, "PiXeL+/0")).await;
        assert_eq!(fully_verified(&reply.text).to_string().matches("PiXeL+/0").count(), 1);
    }
}

#[tokio::test]
async fn a_request_larger_than_evidence_may_be_is_not_billed_and_then_refused() {
    let cocore = Cocore::start().await;
    let shop = Shop::open(cocore.node());
    let large = [
        with_image(Dialect::Chat, false, &"AAEC".repeat(300_000)),
        body(Dialect::Chat, &"a".repeat(900_000), false),
        body(Dialect::Chat, &"\u{1}".repeat(200_000), false),
    ];
    for asked in large {
        let bundle = fully_verified(&shop.pay(CHAT, &asked).await.text);
        assert_eq!(shop.node.post("/v1/verify", &bundle).await.json["valid"], true);
    }
}

#[tokio::test]
async fn what_cocore_would_drop_or_not_commit_to_is_refused_by_name_before_payment() {
    let cocore = Cocore::start().await;
    let shop = Shop::open(cocore.node());
    let hi = || body(Dialect::Chat, "Hi", false);
    let format = |format: Value| with(hi(), json!({"response_format": format}));
    let named = |named: Value| format(json!({"type": "json_schema", "json_schema": named}));
    let schema = |schema: Value| with_schema(Dialect::Chat, false, schema);
    let shown = |source: Value| json!({"messages": [{"role": "user", "content": [image(source)]}]});
    let after = |turn: Value| json!({"messages": [turn, {"role": "user", "content": "Hi"}]});
    let call = json!({"id": "1", "function": {"name": "f", "arguments": "{}"}});
    let no_tools = "no co/core receipt commits to tool calls";
    let cases = [
        (format(json!({"type": "json_object"})), "response_format.type"),
        (schema(json!({"anyOf": [{"minimum": 0.5}]})), "schema.anyOf[0].minimum"),
        (schema(json!({"maximum": u64::MAX})), "schema.maximum"),
        (schema(json!({"maximum": 1e300})), "schema.maximum"),
        (schema(json!({"properties": {"$type": {}}})), "properties.$type"),
        (schema(json!({"const": {"$bytes": "AA"}})), "const.$bytes"),
        (schema(json!({"title": "a".repeat(70_000)})), "64 KiB"),
        (schema(nested(49)), "48 levels"),
        (schema(json!(true)), "json_schema.schema must"),
        (named(json!({"name": "n", "description": "d", "schema": {}})), "json_schema.description"),
        (named(json!({"name": "n", "strict": "yes", "schema": {}})), "json_schema.strict"),
        (named(json!({"schema": {}})), "json_schema.name"),
        (named(json!({"name": "n".repeat(257), "schema": {}})), "json_schema.name"),
        (shown(json!({"url": PIXEL, "detail": "low"})), "messages[0].content[0].image_url.detail"),
        (shown(json!({"url": "https://images.test/a.png"})), "image_url.url"),
        (shown(json!({"url": "data:image/png;name=a;base64,AAEC"})), "no other parameter"),
        (shown(json!({"url": "data:image/png;base64,AA\nEC"})), "padded base64"),
        (shown(json!({"url": "data:image/png;base64,"})), "padded base64"),
        (with_image(Dialect::Chat, false, &"AAEC".repeat(7_000_000)), "20 MiB"),
        (body(Dialect::Chat, &"é".repeat(600_000), false), "1 MiB"),
        (json!({"messages": vec![hi()["messages"][0].take(); 256]}), "256 messages"),
        (after(json!({"role": "assistant", "refusal": "No."})), "messages[0].refusal"),
        (with(hi(), json!({"tools": [{"type": "function", "function": {"name": "f"}}]})), no_tools),
        (after(json!({"role": "assistant", "tool_calls": [call]})), no_tools),
        (after(json!({"role": "tool", "tool_call_id": "1", "content": "2"})), no_tools),
    ];
    for (asked, named) in cases {
        let answer = shop.node.post(CHAT, &asked).await;
        assert_eq!(answer.status, 400, "{named}");
        assert!(answer.text.contains(named), "{named}: {}", answer.text);
    }
    let pro_bono = Shop::open(cocore.node().flags(["--cocore-pool", "probono"]));
    let answer = pro_bono.node.post(CHAT, &schema(json!({}))).await;
    assert_eq!((answer.status, &answer.json["error"]["param"]), (400, &json!("response_format")));
    assert_eq!(cocore.calls(), []);
    assert!(pro_bono.node.get("/v1/models").await.text.contains(r#""response_format":false"#));
}

#[tokio::test]
async fn work_under_another_schema_or_image_is_not_sold() {
    let cocore = Cocore::start().await;
    let shop = Shop::open(cocore.node());
    let plain = body(Dialect::Chat, "Hi", false);
    let shaped = with_schema(Dialect::Chat, false, schema());
    let shown = with_image(Dialect::Chat, false, "AAEC");
    let other_schema = || {
        Act::Substitute(|job| {
            job["response_format"] = json!({"json_schema": {"name": "n", "schema": {}}})
        })
    };
    let cases = [
        (&shaped, other_schema(), "another outputSchema"),
        (&plain, other_schema(), "another outputSchema"),
        (
            &shaped,
            Act::Substitute(|job| job["response_format"] = json!({})),
            "another outputSchema",
        ),
        (&shaped, Act::Missign(|receipt| receipt["params"] = json!({})), "output-schema-hash"),
        (&shown, Act::Misfile(|job| job["inputFormat"] = "text".into()), "another inputFormat"),
        (
            &shown,
            Act::Substitute(|job| {
                job["messages"][1]["content"][1] =
                    image(json!({"url": "data:image/png;base64,AAAA"}))
            }),
            "input-commitment-mismatch",
        ),
    ];
    for (asked, act, cause) in cases {
        cocore.next(act);
        let answer = shop.pay(CHAT, asked).await;
        assert_eq!(answer.status, 500, "{cause}");
        assert!(answer.text.contains(cause), "{cause}: {}", answer.text);
    }
    assert_eq!(shop.facilitator.charges().len(), 0);
    cocore.next(Act::Misfile(|job| job["tools"] = json!([])));
    shop.sells().await;
}

/// The verdict on `honest` if a node signs that its records answer the `inputs` of `claimed`.
fn passed_off(honest: &Value, claimed: &Value) -> Value {
    let mut bundle = Bundle::from_value(honest.clone()).unwrap();
    let mut stated =
        Provenance::verify(&bundle.proof_bundle["provenance"], &bundle.receipt).unwrap();
    bundle.request = ActionRequest::from_value(claimed["request"].clone()).unwrap();
    stated.prompt_hash =
        Policies::built_in().unwrap().admit(&bundle.request).unwrap().prompt.hash();
    let (key, now) = (SecretKey::generate().unwrap(), vin_support::now());
    let draft = ReceiptDraft::new(&bundle.request, &bundle.output, bundle.receipt.nonce());
    bundle.receipt = draft.sign(&key, now, now + 600);
    bundle.proof_bundle["provenance"] = stated.sign(&bundle.receipt, &key);
    vin_verify(&json!(bundle), &[])
}

#[tokio::test]
async fn a_node_that_sent_another_schema_or_image_than_it_signs_for_is_caught() {
    let cocore = Cocore::start().await;
    let node = cocore.node().start();
    let asked = [
        body(Dialect::Chat, "Hi", false),
        with_schema(Dialect::Chat, false, schema()),
        with_schema(Dialect::Chat, false, json!({})),
        with_image(Dialect::Chat, false, "AAEC"),
        with_image(Dialect::Chat, false, "AAAA"),
        body(Dialect::Chat, "What?", false),
    ];
    let mut bundles = Vec::new();
    for asked in asked {
        bundles.push(node.post(CHAT, &asked).await.json["x_vin"].take());
    }
    for (honest, claimed) in [(0, 1), (1, 0), (1, 2), (3, 4), (3, 5), (5, 3), (1, 1), (3, 3)] {
        let checks = passed_off(&bundles[honest], &bundles[claimed])["checks"].take();
        let expected = if honest == claimed { "pass" } else { "fail" };
        assert_eq!(checks["prompt"], "pass");
        assert_eq!(checks["provider_prompt"], expected, "{honest} as {claimed}");
    }
}

#[tokio::test]
async fn a_bundle_of_a_release_that_dropped_a_turns_refusal_still_verifies() {
    let cocore = Cocore::start().await;
    let turns = json!([{"role": "assistant", "content": null}, {"role": "user", "content": "Hi"}]);
    let honest =
        cocore.node().start().post(CHAT, &json!({"messages": turns})).await.json["x_vin"].take();
    let mut earlier = honest.clone();
    earlier["request"]["inputs"]["messages"][0]["refusal"] = "No.".into();
    assert_eq!(passed_off(&honest, &earlier)["checks"]["provider_prompt"], "pass");
}
