//! The chat routes of a paid node.

use serde_json::json;
use vin_chat::Dialect;
use vin_tests::binaries::{Ran, binary};
use vin_tests::chat::{ask, body, every_form, verified};
use vin_tests::facilitator::market::{Layout, Market, authorize, paid};
use vin_tests::facilitator::{PAYER_KEY, payer};
use vin_tests::node::Answer;
use vin_tests::upstream::Act;

use crate::rich_message;

#[tokio::test]
async fn every_form_is_sold_once_and_can_be_fetched_again() {
    let market = Market::start(Layout::Single, &[]);
    let node = &market.nodes[0];
    market.upstream.always(Act::Answer(rich_message(), "tool_calls"));
    for (dialect, is_streamed) in every_form() {
        let unpaid = ask(node, dialect, "Go.", is_streamed).await;
        assert_eq!(
            (unpaid.status, &unpaid.json["error"]["code"]),
            (402, &json!("payment_required"))
        );
        assert!(unpaid.json["accepts"][0]["resource"].as_str().unwrap().ends_with(dialect.route()));

        let payment = authorize(node, &payer(1)).await;
        let buy = || {
            Answer::to(paid(
                &format!("{}{}", node.url, dialect.route()),
                &body(dialect, "Go.", is_streamed),
                &payment,
            ))
        };
        let bought = buy().await;
        assert!(bought.headers.contains_key("payment-response"));
        assert_eq!(verified(&bought.text)["receipt"]["payment"]["type"], "x402");
        assert_eq!(market.upstream.last_call().1["stream"], false);
        assert_eq!(buy().await.text, bought.text);
    }
    assert_eq!(market.tally(), (6, 6));
}

#[tokio::test]
async fn what_the_backend_refuses_or_withholds_is_not_charged() {
    let market = Market::start(Layout::Single, &[]);
    let url = format!("{}{}", market.nodes[0].url, Dialect::Chat.route());
    let payment = authorize(&market.nodes[0], &payer(1)).await;
    for (act, status) in [
        (Act::Later(429, "7".to_owned()), 429),
        (Act::Raw(400, "the prompt is too long".to_owned()), 400),
        (Act::Answer(json!({"content": "Half"}), "content_filter"), 500),
        (Act::echo("Go."), 200),
    ] {
        assert!(market.double.charges().is_empty());
        market.upstream.always(act);
        assert_eq!(
            Answer::to(paid(&url, &body(Dialect::Chat, "Go.", true), &payment)).await.status,
            status
        );
    }
    assert_eq!(market.tally(), (4, 1));
}

#[test]
fn vin_generate_with_stream_pays_and_prints_the_text_once() {
    let market = Market::start(Layout::Single, &[]);
    let node = &market.nodes[0];
    let mut command = binary("vin", node.home());
    command
        .args(["generate", &node.url, "--prompt", "Go.", "--stream"])
        .env("VIN_PAYER_KEY", PAYER_KEY);
    assert_eq!(Ran::of(&mut command).ok().stdout, "You said: Go.\n");
    assert_eq!(market.tally(), (1, 1));
}
